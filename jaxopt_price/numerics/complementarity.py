"""Tridiagonal linear complementarity: x ≥ obstacle and A x ≥ rhs, with one of them tight."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..limits import Limit
from . import tridiagonal
from .pytrees import Numbers, pytree, static
from .safe import at_least, is_positive
from .tridiagonal import Tridiagonal, following, previous, sweep


@pytree(kw_only=True)
class ObstacleSolution:
    """The solution, and the most that any row still asks its own unknown to move."""

    x: Array
    residual: Array


def residual(matrix: Tridiagonal, rhs: Array, obstacle: Array, x: Array) -> Array:
    return jnp.max(
        abs(jnp.minimum((matrix.times(x) - rhs) / matrix.diagonal, x - obstacle)), axis=0
    )


@jax.custom_jvp
def _solved(x: Array, matrix: Tridiagonal, rhs: Array, obstacle: Array) -> Array:
    """`x`, with the derivative that the solution has: its contact set held still."""
    return x


@_solved.defjvp
def _solved_slope(primals: Any, tangents: Any) -> Any:
    (_, matrix, _, obstacle), (_, d_matrix, d_rhs, d_obstacle) = primals, tangents
    x = _solved(*primals)
    free = is_positive(x - obstacle - 16 * float(jnp.finfo(x.dtype).eps) * abs(obstacle))
    reduced = Tridiagonal(*(jnp.where(free, a, b) for a, b in zip(matrix, (0, 1, 0), strict=True)))
    return x, tridiagonal.solve(reduced, jnp.where(free, d_rhs - d_matrix.times(x), d_obstacle))


class ComplementaritySolver(ABC):
    def solve(
        self,
        lower: Numbers,
        diagonal: Numbers,
        upper: Numbers,
        rhs: Numbers,
        obstacle: Numbers,
        guess: Numbers = None,
    ) -> ObstacleSolution:
        """Solve with rows on the first axis; `lower[0]` and `upper[-1]` lie outside the matrix.

        The arguments broadcast, and the solution is differentiable in all of them.
        """
        given = (lower, diagonal, upper, rhs, obstacle, obstacle if guess is None else guess)
        arrays = jnp.broadcast_arrays(*map(jnp.asarray, given))
        *bands, rhs, obstacle, guess = (x.astype(jnp.result_type(float, *arrays)) for x in arrays)
        matrix = Tridiagonal(bands[0].at[0].set(0), bands[1], bands[2].at[-1].set(0))
        x = self.step(matrix, rhs, obstacle, guess, True)
        return ObstacleSolution(x=x, residual=residual(matrix, rhs, obstacle, x))

    def limits(self) -> Iterable[Limit]:
        return ()

    @abstractmethod
    def step(
        self, matrix: Tridiagonal, rhs: Array, obstacle: Array, guess: Array, inside: Array | bool
    ) -> Array:
        """The solution alone. `inside` is False if any contact is known to start at row 0."""


@pytree()
class BrennanSchwartz(ComplementaritySolver):
    """The direct solver of Brennan and Schwartz (1977): exact if contact is one interval.

    A sweep is exact from the contact interval onwards and too low before it, so the larger of
    the two opposite sweeps is exact everywhere.
    """

    def step(
        self, matrix: Tridiagonal, rhs: Array, obstacle: Array, guess: Array, inside: Array | bool
    ) -> Array:
        problem = lax.stop_gradient((matrix, rhs, obstacle))

        def both(x: Array) -> Array:
            return jnp.maximum(x, sweep(*problem, flip=True))

        x = sweep(*problem)
        if inside is not False:
            x = both(x) if inside is True else lax.cond(inside, both, lambda x: x, x)
        return _solved(x, matrix, rhs, obstacle)


@pytree()
class SolveThenProject(ComplementaritySolver):
    """Solve by LU (Thomas), then lift onto the obstacle: first order in the time step."""

    def step(
        self, matrix: Tridiagonal, rhs: Array, obstacle: Array, guess: Array, inside: Array | bool
    ) -> Array:
        return at_least(tridiagonal.solve(matrix, rhs), obstacle)


def _best_omega(matrix: Tridiagonal) -> Array:
    """Young's optimum, from the Jacobi radius of a matrix whose rows are all like the worst."""
    coupling = ((abs(matrix.lower) + abs(matrix.upper)) / abs(matrix.diagonal))[1:-1]
    radius = jnp.minimum(jnp.max(coupling, axis=0), 1) * jnp.cos(jnp.pi / (len(coupling) + 3))
    return 2 / (1 + jnp.sqrt(1 - radius**2))


@pytree()
class PSOR(ComplementaritySolver):
    """Projected successive over-relaxation (Cryer, 1971), in red-black order.

    It runs `iterations` sweeps from the guess, which in a grid is the previous time level.
    `omega` is chosen from the matrix unless given; 1 is Gauss-Seidel.
    """

    iterations: int = static(default=60)
    omega: Numbers = None

    def __post_init__(self) -> None:
        if self.iterations < 1:
            raise ValueError(f"iterations must be at least 1, not {self.iterations}")

    def limits(self) -> Iterator[Limit]:
        if self.omega is not None:
            broken = (self.omega <= 0) | (self.omega >= 2)
            yield Limit("omega", self.omega, broken, "must lie between 0 and 2")

    def step(
        self, matrix: Tridiagonal, rhs: Array, obstacle: Array, guess: Array, inside: Array | bool
    ) -> Array:
        fixed, b, floor, x, omega = lax.stop_gradient((matrix, rhs, obstacle, guess, self.omega))
        omega = jnp.broadcast_to(_best_omega(fixed) if omega is None else omega, x.shape)
        n = len(x)

        def colours(a: Array) -> Array:
            even = jnp.pad(a, [(0, n % 2)] + [(0, 0)] * (a.ndim - 1))
            return even.reshape(-1, 2, *a.shape[1:]).swapaxes(0, 1)

        scaled = (omega * a / fixed.diagonal for a in (fixed.lower, fixed.upper, b))
        red_rows, black_rows = zip(*map(colours, (*scaled, 1 - omega, floor)), strict=True)

        def relax(rows: tuple[Array, ...], own: Array, left: Array, right: Array) -> Array:
            lower, upper, b, keep, floor = rows
            return jnp.maximum(keep * own + b - lower * left - upper * right, floor)

        def iterate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            red = relax(red_rows, state[0], previous(state[1]), state[1])
            return red, relax(black_rows, state[1], red, following(red))

        halves = lax.fori_loop(0, self.iterations, iterate, tuple(colours(x)))
        x = jnp.stack(halves, axis=1).reshape(-1, *x.shape[1:])[:n]
        return _solved(x, matrix, rhs, obstacle)
