"""Tridiagonal systems, with the row on the first axis and independent systems on the others."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .loops import as_one_kernel


def previous(x: Array) -> Array:
    """Row i holds x[i - 1], and the first row zero."""
    return jnp.pad(x[:-1], [(1, 0)] + [(0, 0)] * (x.ndim - 1))


def following(x: Array) -> Array:
    """Row i holds x[i + 1], and the last row zero."""
    return jnp.pad(x[1:], [(0, 1)] + [(0, 0)] * (x.ndim - 1))


class Tridiagonal(NamedTuple):
    """Row i is lower[i] x[i-1] + diagonal[i] x[i] + upper[i] x[i+1]."""

    lower: Array
    diagonal: Array
    upper: Array

    def times(self, x: Array) -> Array:
        return self.lower * previous(x) + self.diagonal * x + self.upper * following(x)

    def transposed(self) -> "Tridiagonal":
        return Tridiagonal(previous(self.upper), self.diagonal, following(self.lower))


def sweep(matrix: Tridiagonal, rhs: Array, floor: Array | None = None, flip: bool = False) -> Array:
    """The Thomas algorithm: eliminate from the last row, then substitute from the first.

    With a `floor`, each value is raised to it as it is found. `flip` exchanges first and last.
    """
    return as_one_kernel(functools.partial(_sweep, flip=flip), matrix, rhs, floor)


def _sweep(matrix: Tridiagonal, rhs: Array, floor: Array | None, flip: bool) -> Array:
    behind, diagonal, ahead = matrix[::-1] if flip else matrix
    zero = jnp.zeros_like(rhs[0])

    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple:
        behind, diagonal, ahead, rhs = row
        scale = 1 / (diagonal - ahead * last[0])
        reduced = behind * scale, (rhs - ahead * last[1]) * scale
        return reduced, reduced

    def substitute(x: Array, row: tuple) -> tuple[Array, Array]:
        (behind, rhs), floor = row
        x = rhs - behind * x
        x = x if floor is None else jnp.maximum(x, floor)
        return x, x

    reduced: tuple[Array, Array]
    _, reduced = lax.scan(eliminate, (zero, zero), (behind, diagonal, ahead, rhs), reverse=not flip)
    return lax.scan(substitute, zero, (reduced, floor), reverse=flip)[1]


def solve(matrix: Tridiagonal, rhs: Array) -> Array:
    """Solve without pivoting. A derivative costs one more solve, and stores no sweep."""
    return lax.custom_linear_solve(
        matrix.times, rhs, lambda _, b: sweep(matrix, b), lambda _, b: sweep(matrix.transposed(), b)
    )
