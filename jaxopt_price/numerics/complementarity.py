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
    """The solution `x`, and the largest `residual` of any row, in the units of `x`."""

    x: Array
    residual: Array


def residual(matrix: Tridiagonal, rhs: Array, obstacle: Array, x: Array) -> Array:
    return jnp.max(
        abs(jnp.minimum((matrix.times(x) - rhs) / matrix.diagonal, x - obstacle)), axis=0
    )


def _rounding(x: Array) -> Array:
    # The factor is a heuristic allowance for the rounding that builds up along a solve.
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
    """The share of the next row's change that the last row in contact follows; zero elsewhere.

    A perturbation falls linearly to zero at the true edge of contact, which is up to half a cell to
    either side of that row. The next row's gap above the obstacle tells where the edge lies.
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
    """Return `x`, with the derivatives of the exact solution."""
    return x


@_solved.defjvp
def _solved_slope(sampled: bool, primals: Any, tangents: Any) -> Any:
    (_, matrix, rhs, floor, curve), (_, d_matrix, d_rhs, d_floor, d_curve) = primals, tangents
    x = _solved(sampled, *primals)
    free = is_positive(x - floor - _rounding(floor) / 64)
    # First derivatives can treat the edge of contact as fixed, but second derivatives must see it
    # move between nodes. So the last row in contact is coupled to its free neighbour, by a
    # coefficient whose value is zero but whose derivative is not.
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
        # With the edge fixed at a row, a derivative would be only of first order in the cell.
        rest = (1 - share) * previous(d_floor - d_curve) + d_curve - share * following(d_curve)
        upper, held = upper - share, jnp.where(share != 0, held - d_floor + rest, held)
        moving = free | (share > 0)
    in_contact: tuple[Any, ...] = lower, 1, upper
    bands = (jnp.where(free, a, b) for a, b in zip(matrix, in_contact, strict=True))
    source = jnp.where(free, d_rhs - d_matrix.times(x, beside), held)
    dx = tridiagonal.solve_linear(Tridiagonal(*bands), source)
    return x, jnp.where(moving, dx, d_floor)


def project(x: Array, obstacle: Array) -> Array:
    """max(x, obstacle), with the second derivative of a crossing that lies between two nodes."""
    gap = x - obstacle
    fixed = lax.stop_gradient(gap)
    noise = _rounding(obstacle)
    across = jnp.maximum(previous(fixed), following(fixed))
    edge = (fixed < -noise) & (across > 0)
    return at_least(x, obstacle) + slopes_only(gap) ** 2 / jnp.where(
        edge, 2 * (across - fixed), jnp.inf
    )


def project_smooth_fit(x: Array, obstacle: Array) -> Array:
    """Like `project`, for steps so short that `x` leaves the obstacle as a parabola."""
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
        """Find x with x ≥ obstacle and A x ≥ rhs, where each row has one of the two as an equality.

        The arguments broadcast, with the rows on the first axis and independent problems on any
        others. The solution is differentiable in the matrix, the right-hand side and the obstacle.

        Args:
            lower: the band of A below the diagonal. Its first entry is ignored.
            diagonal: the diagonal of A.
            upper: the band of A above the diagonal. Its last entry is ignored.
            rhs: the right-hand side.
            obstacle: the lower bound on x.
            guess: where an iterative solver starts. By default, at the obstacle.

        Returns:
            An object with the solution `.x`, and the largest `.residual` of any row.
        """
        given = (lower, diagonal, upper, rhs, obstacle, obstacle if guess is None else guess)
        arrays = jnp.broadcast_arrays(*map(jnp.asarray, given))
        *bands, rhs, obstacle, guess = (x.astype(jnp.result_type(float, *arrays)) for x in arrays)
        matrix = Tridiagonal(bands[0].at[0].set(0), bands[1], bands[2].at[-1].set(0))
        x = self.step(matrix, rhs, Obstacle(obstacle, obstacle, True), guess)
        return ObstacleSolution(x=x, residual=residual(matrix, rhs, obstacle, x))

    def limits(self) -> Iterable[Limit]:
        """The rules on the solver's own settings, as `Limit`s."""
        return ()

    @abstractmethod
    def step(self, matrix: Tridiagonal, rhs: Array, obstacle: Obstacle, guess: Array) -> Array:
        """Solve one time step of a grid. Unlike `solve`, this does not broadcast.

        Args:
            matrix: the three bands of A, each in the shape of `rhs`.
            rhs: the right-hand side, with the rows on the first axis.
            obstacle: the lower bound, and what is known of where the solution touches it.
            guess: where an iterative solver starts.

        Returns:
            The solution, in the shape of `rhs`.
        """


@pytree()
class BrennanSchwartz(ComplementaritySolver):
    """The direct solver of Brennan and Schwartz (1977), and the default of `FiniteDifference`.

    It has no settings, and is exact if the exercise region is one interval. A sweep is exact from
    that interval onwards and too low before it, so the larger of two opposite sweeps is exact
    everywhere.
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
    """Solve the linear system (Thomas), then take the larger of that and the obstacle.

    It has no settings. As the `solver` of `FiniteDifference`, it is of first order in the time
    step.
    """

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

    As the `solver` of `FiniteDifference`, it starts from the previous time level, and
    `evaluate(...).residual` shows how far it has converged.

    Attributes:
        iterations: the fixed number of sweeps.
        omega: the relaxation factor, between 0 and 2, where 1 is Gauss-Seidel. By default it is
            chosen from the matrix.

    Raises:
        ValueError: if `iterations` is below 1.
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
