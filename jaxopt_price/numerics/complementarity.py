"""Tridiagonal linear complementarity: x ≥ obstacle and A x ≥ rhs, with one of them tight."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..limits import Limit
from . import tridiagonal
from .materialise import materialised
from .pytrees import Numbers, pytree, static
from .reverse_mode import saved_for_backward
from .safe import at_least, is_positive
from .surrogate import slopes_only
from .tridiagonal import Tridiagonal, following, neighbours, previous, sweep


@pytree(kw_only=True)
class ObstacleSolution:
    """The solution, and the most that any row still asks its own unknown to move."""

    x: Array
    residual: Array


def residual(matrix: Tridiagonal, rhs: Array, obstacle: Array, x: Array) -> Array:
    return jnp.max(
        abs(jnp.minimum((matrix.times(x) - rhs) / matrix.diagonal, x - obstacle)), axis=0
    )


def _rounding(x: Array) -> Array:
    return 1024 * float(jnp.finfo(x.dtype).eps) * lax.stop_gradient(abs(x))


class Obstacle(NamedTuple):
    floor: Array
    # The smooth curve that the solution leaves tangentially. Mostly it is the floor itself.
    curve: Array
    # False if any contact is known to start at row 0.
    inside: Array | bool
    # Whether the rows sample a continuum, so that the edge of contact lies between two of them.
    sampled: bool = False


def _overhang(matrix: Tridiagonal, force: Array, x: Array, floor: Array, curve: Array) -> Array:
    """For the last row in contact, its share in a movement of the next row; elsewhere zero.

    Movements die out linearly towards the true edge, which is up to half a cell to either side.
    The next row's gap places it: it takes over none of the force at one end and all at the other.
    """
    offset = floor - curve
    pull = -matrix.upper * (neighbours(x - curve)[1] - 2 * offset + neighbours(offset)[0])
    before, after = neighbours(force)
    last = (force > abs(matrix.diagonal) * _rounding(floor)) & (after == 0)
    last &= (matrix.upper < 0) & (before > 0)
    pull = jnp.maximum(pull, 0)
    return jnp.where(last, (pull - force) / jnp.where(last, 3 * pull + force, 1), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(
    sampled: bool, x: Array, matrix: Tridiagonal, rhs: Array, floor: Array, curve: Array
) -> Array:
    """`x`, with the derivatives that the solution has."""
    return x


@_solved.defjvp
def _solved_slope(sampled: bool, primals: Any, tangents: Any) -> Any:
    (_, matrix, rhs, floor, curve), (_, d_matrix, d_rhs, d_floor, d_curve) = primals, tangents
    x = _solved(sampled, *primals)
    free = is_positive(x - floor - _rounding(floor) / 64)
    # First derivatives hold the edge of contact still, but second ones must see it move between
    # nodes. So the last row in contact leans on its free neighbour, by a share that is zero but
    # grows as the neighbour's gap takes over the force on the row.
    beside = neighbours(x)
    fixed, force = lax.stop_gradient((matrix, jnp.where(free, 0, matrix.times(x, beside) - rhs)))
    force = materialised(force)
    share = _overhang(fixed, force, *lax.stop_gradient((x, floor, curve)))
    force = jnp.maximum(force, jnp.maximum(previous(force), following(force)))
    force = jnp.where(~free & (force > abs(fixed.diagonal) * _rounding(floor)), force, jnp.inf)
    gap = jnp.where(free, x - curve, 0)
    lower, upper = fixed.lower * previous(gap) / force, fixed.upper * following(gap) / force
    if sampled:
        upper *= (1 - share) ** 3  # the same movement of the edge, seen from nearer or further
    lower, upper = slopes_only(lower), slopes_only(upper)
    held, moving = d_floor + lower * previous(d_curve) + upper * following(d_curve), free
    if sampled:
        # Held at a row instead, a derivative is off by the order of a cell, not of its square.
        rest = (1 - share) * previous(d_floor - d_curve) + d_curve - share * following(d_curve)
        upper, held = upper - share, jnp.where(share != 0, held - d_floor + rest, held)
        moving = free | (share > 0)
    in_contact: tuple[Any, ...] = lower, 1, upper
    bands = (jnp.where(free, a, b) for a, b in zip(matrix, in_contact, strict=True))
    source = jnp.where(free, d_rhs - d_matrix.times(x, beside), held)
    dx = tridiagonal.solve_linear(Tridiagonal(*bands), source)
    return x, jnp.where(moving, dx, d_floor)


def project(x: Array, obstacle: Array) -> Array:
    """The larger of the two, with the second derivative that a crossing between nodes has."""
    gap = x - obstacle
    fixed = lax.stop_gradient(gap)
    noise = _rounding(obstacle)
    across = jnp.maximum(previous(fixed), following(fixed))
    edge = (fixed < -noise) & (across > 0)
    return at_least(x, obstacle) + slopes_only(gap) ** 2 / jnp.where(
        edge, 2 * (across - fixed), jnp.inf
    )


def project_smooth_fit(x: Array, obstacle: Array) -> Array:
    """As `project`, for steps so short that `x` leaves the obstacle as a parabola."""
    gap = at_least(x - obstacle, 0)
    fixed = lax.stop_gradient(gap)
    noise = _rounding(obstacle)
    result = at_least(x, obstacle)
    for shift in (previous, following):
        bend = shift(shift(fixed)) - 2 * shift(fixed)
        edge = (fixed == 0) & (shift(fixed) > 0) & (bend > noise) & (noise > 0)
        result += shift(slopes_only(gap)) ** 2 / jnp.where(edge, 2 * bend, jnp.inf)
    return result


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
        x = self.step(matrix, rhs, Obstacle(obstacle, obstacle, True), guess)
        return ObstacleSolution(x=x, residual=residual(matrix, rhs, obstacle, x))

    def limits(self) -> Iterable[Limit]:
        return ()

    @abstractmethod
    def step(self, matrix: Tridiagonal, rhs: Array, obstacle: Obstacle, guess: Array) -> Array:
        """The solution alone, from arrays of one shape."""


@pytree()
class BrennanSchwartz(ComplementaritySolver):
    """The direct solver of Brennan and Schwartz (1977): exact if contact is one interval.

    A sweep is exact from the contact interval onwards and too low before it, so the larger of
    the two opposite sweeps is exact everywhere.
    """

    def step(self, matrix: Tridiagonal, rhs: Array, obstacle: Obstacle, guess: Array) -> Array:
        problem, inside = lax.stop_gradient((matrix, rhs, obstacle.floor)), obstacle.inside

        def both(x: Array) -> Array:
            return jnp.maximum(x, sweep(*problem, flip=True))

        x = sweep(*problem)
        if inside is not False:
            x = both(x) if inside is True else lax.cond(inside, both, lambda x: x, x)
        return _solved(
            obstacle.sampled, saved_for_backward(x), matrix, rhs, obstacle.floor, obstacle.curve
        )


@pytree()
class SolveThenProject(ComplementaritySolver):
    """Solve by LU (Thomas), then lift onto the obstacle: first order in the time step."""

    def step(self, matrix: Tridiagonal, rhs: Array, obstacle: Obstacle, guess: Array) -> Array:
        return project(tridiagonal.solve(matrix, rhs), obstacle.floor)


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

    def step(self, matrix: Tridiagonal, rhs: Array, obstacle: Obstacle, guess: Array) -> Array:
        fixed, b, floor, x, omega = lax.stop_gradient(
            (matrix, rhs, obstacle.floor, guess, self.omega)
        )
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
        return _solved(
            obstacle.sampled, saved_for_backward(x), matrix, rhs, obstacle.floor, obstacle.curve
        )
