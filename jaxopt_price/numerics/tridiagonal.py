"""Tridiagonal systems, with the row on the first axis and independent systems on the others."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from .loops import as_one_kernel
from .materialise import materialised
from .reverse_mode import saved_for_backward


def previous(x: Array) -> Array:
    """Row i holds x[i - 1], and the first row zero."""
    return jnp.pad(x[:-1], [(1, 0)] + [(0, 0)] * (x.ndim - 1))


def following(x: Array) -> Array:
    """Row i holds x[i + 1], and the last row zero."""
    return jnp.pad(x[1:], [(0, 1)] + [(0, 0)] * (x.ndim - 1))


def neighbours(x: Array) -> tuple[Array, Array]:
    """`previous` and `following`, materialised, since XLA would not vectorise a fused pad."""
    padded = materialised(jnp.pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1)))
    return padded[:-2], padded[2:]


class Tridiagonal(NamedTuple):
    """Row i is lower[i] x[i-1] + diagonal[i] x[i] + upper[i] x[i+1]."""

    lower: Array
    diagonal: Array
    upper: Array

    def times(self, x: Array, beside: tuple[Array, Array] | None = None) -> Array:
        """The product with `x`. Pass its `neighbours` as `beside` if they are already known."""
        before, after = beside or (previous(x), following(x))
        return self.lower * before + self.diagonal * x + self.upper * after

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


@jax.custom_jvp
def _solved(x: Array, matrix: Tridiagonal, rhs: Array) -> Array:
    """Return `x`, with the derivatives of the exact solution."""
    return x


@_solved.defjvp
def _solved_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, (_, d_matrix, d_rhs) = _solved(*primals), tangents
    return x, solve_linear(primals[1], d_rhs - d_matrix.times(x, neighbours(x)))


def solve(matrix: Tridiagonal, rhs: Array) -> Array:
    """Solve without pivoting. A derivative costs one more solve, and stores no sweep."""
    return _solved(saved_for_backward(sweep(*lax.stop_gradient((matrix, rhs)))), matrix, rhs)


def solve_linear(matrix: Tridiagonal, rhs: Array) -> Array:
    """Like `solve`, but linear in `rhs`, so that reverse mode can transpose it."""
    return lax.custom_linear_solve(
        matrix.times, rhs, lambda _, b: sweep(matrix, b), lambda _, b: sweep(matrix.transposed(), b)
    )


class Factors(NamedTuple):
    """A matrix after elimination, for solving with many right-hand sides and no division."""

    scale: Array
    lower: Array
    upper: Array


def _recur(rule: Callable[..., Array], x: Array, terms: Array, backwards: bool) -> Array:
    """Replace each row of `x` but the first, in place, by `rule(row, terms, the row before)`."""

    def step(i: Array, x: Array) -> Array:
        i, before = (len(x) - 1 - i, len(x) - i) if backwards else (i, i - 1)
        rows = (
            lax.dynamic_index_in_dim(a, k, allow_negative_indices=False)
            for a, k in ((x, i), (terms, i), (x, before))
        )
        return lax.dynamic_update_index_in_dim(x, rule(*rows), i, 0, allow_negative_indices=False)

    return lax.fori_loop(1, len(x), step, x)


def _flat(x: Array) -> Array:
    """Merge all axes but the first, since XLA vectorises only a loop over one long axis."""
    return x.reshape(len(x), -1)


def _pivots(diagonal: Array, products: Array) -> Array:
    return _recur(lambda x, product, last: x - product / last, diagonal, products, True)


def factor(matrix: Tridiagonal) -> Factors:
    """Eliminate without pivoting. The matrix counts as a constant under differentiation."""
    lower, diagonal, upper = lax.stop_gradient(matrix)
    pivots = as_one_kernel(_pivots, _flat(diagonal), _flat(upper * following(lower)))
    scale = 1 / pivots.reshape(diagonal.shape)
    return Factors(scale, _flat(lower * scale), _flat(upper * scale))


def _substitute(rhs: Array, lower: Array, upper: Array) -> Array:
    x = _flat(rhs)
    for terms, backwards in ((upper, True), (lower, False)):
        x = _recur(lambda x, term, last: x - term * last, x, terms, backwards)
    return x.reshape(rhs.shape)


@sequential_vmap  # batched, each update of a row would copy the whole array
def _substituted(rhs: Array, lower: Array, upper: Array) -> Array:
    return as_one_kernel(_substitute, rhs, lower, upper)


@jax.custom_jvp
def solve_factored(factors: Factors, rhs: Array) -> Array:
    """Solve with a factored matrix. It has only forward-mode derivatives, and only in `rhs`."""
    scale, lower, upper = factors
    return _substituted(rhs * scale, lower, upper)


@solve_factored.defjvp
def _solve_factored_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return solve_factored(*primals), solve_factored(primals[0], tangents[1])
