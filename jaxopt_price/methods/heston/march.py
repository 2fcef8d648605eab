"""From expiry back to today, by alternating directions. Values are (stock, variance, contract)."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, Option, sign
from ...market import Market
from ...market.curves import accrued
from ...market.heston import Heston
from ...market.state import carry
from ...numerics import dense, tridiagonal
from ...numerics.safe import at_least
from ...numerics.stored import stored
from ...numerics.tridiagonal import Tridiagonal, previous
from ..pde.events import Segments, is_escrowed, pick
from ..pde.schedule import Timing, block, block_counts
from .axes import StockAxis, VarianceAxis, along, variance_terms

# The most steps that `steps_a_year` may ask for.
MOST_STEPS = 4000
# Values in today's money, and the Lagrange multiplier of early exercise: what waiting costs a year.
State = tuple[Array, Array]


class Problem(NamedTuple):
    option: Option
    market: Market
    dates: Segments
    stock: StockAxis
    variance: VarianceAxis


def steps_a_year(model: Heston, expiry: Any, xp: Any = jnp) -> Any:
    """A longer step would be unstable under fast reversion, or miss much of the skew."""
    skew = model.sigma * abs(model.rho) / xp.sqrt(1 + model.kappa * expiry)
    return xp.maximum(model.kappa, 40 * skew)


def _risky(problem: Problem, segment: Array) -> Array:
    """The part of each node that has a vol, which is what spot-model dividends have left of it."""
    option, market, dates, stock, _ = problem
    if market.dividends is None or is_escrowed(market):
        return stock.nodes
    paid = (dates.later[-1] - pick(dates.later, segment)) / option.strike
    return at_least(stock.nodes - paid[None], 0)


def _proceeds(problem: Problem, segment: Array, t: Array) -> Array:
    """Today's worth of exercising at `t`, which may be negative: (stock, 1, contract)."""
    option, market, dates, _, _ = problem
    stock = _risky(problem, segment)
    if is_escrowed(market):
        stock += (pick(dates.later, segment) / option.strike)[None]
    growth = jnp.exp(carry(market, t)) * pick(dates.kept, segment)
    discount = sign(option) * jnp.exp(-accrued(market.rate, t))
    return stored(discount[None] * (stock * growth[None] - 1))[:, None]


def _larger(held: Array, exercised: Array) -> Array:
    """The maximum, with what sampling a kink loses put back on the two nodes beside it.

    By the Euler-Maclaurin formula this keeps the fourth order wherever the kink falls.
    """
    gain = exercised - held
    left, right = gain[1:-1], gain[2:]
    jump = abs(right - left)
    crosses = ((left > 0) != (right > 0)) & (jump > 100 * float(jnp.finfo(gain.dtype).eps))
    s = left / jnp.where(crosses, left - right, 1)
    below, above = (jnp.where(crosses, jump * x * (2 * x * x - 1) / 12, 0) for x in (1 - s, s))
    inner = below + previous(above)
    return at_least(held, exercised) + jnp.pad(inner, ((1, 1), (0, 0), (0, 0)))


def _across(matrix: Array, values: Array) -> Array:
    """Each contract's matrix, applied along the variance."""
    terms = (matrix[None, :, j] * values[:, j : j + 1] for j in range(len(matrix)))
    return functools.reduce(operator.add, terms)


def _implicit_solver(generator: Array, diffusion: Array, weight: Array) -> Callable[[Array], Array]:
    """Solves (1 - `weight` V)(1 - `weight` S) x = b, for the variance's terms V and the stock's S.

    The scheme is of second order whatever these matrices are: they only make it stable. So one
    pair serves a block of steps, S has three nodes and not five, and neither is differentiated.
    """
    weight = lax.stop_gradient(weight)[None, None]
    eye = jnp.eye(len(generator), dtype=weight.dtype)[..., None]
    inverse = dense.inverse(eye - weight * lax.stop_gradient(generator))
    lower, middle, upper = -weight[None] * diffusion
    factors = tridiagonal.factor(Tridiagonal(lower, 1 + middle, upper))
    return lambda rhs: tridiagonal.solve_factored(factors, _across(inverse, rhs))


def _step(
    state: State,
    dt: Array,
    floor: Array | None,
    flow: Callable[[Array], Array],
    solve: Callable[[Array], Array],
) -> State:
    """Hundsdorfer and Verwer's step, as two corrections towards Crank and Nicolson's.

    `free` is the value less what exercise adds to it within the step, so the multiplier is
    renewed after each correction.
    """
    values, multiplier = state

    def raised(free: Array) -> Array:
        return free if floor is None else jnp.where(free < floor, floor, free)

    def correct(i: Array, free: Array) -> Array:
        middle = stored(jnp.where(i == 0, values, (values + raised(free)) / 2))
        return free + solve(stored(values + dt * flow(middle) - free))

    if floor is None:
        return lax.fori_loop(0, 2, correct, values), multiplier
    free = lax.fori_loop(0, 2, correct, values - dt * multiplier)
    added = (raised(free) - free) * (1 / jnp.where(dt > 0, dt, 1))
    return raised(free), jnp.where(dt > 0, added, multiplier)


def march(problem: Problem, timing: Timing) -> State:
    """Today's values, per unit of strike, and their multipliers."""
    option, market, dates, stock, variance = problem
    american = isinstance(option.exercise, American)
    generator, mixed = stored(variance_terms(variance, market.vol))
    half = variance.nodes[None] / 2
    pace = steps_a_year(market.vol, option.expiry)
    wanted = lax.stop_gradient(pace[None] * (dates.top - dates.bottom))
    needed = jnp.ceil(jnp.where(wanted <= MOST_STEPS, wanted, 0) / timing.size)
    counts = jnp.maximum(block_counts(timing, dates), needed.astype(jnp.int32))
    # The mixed derivative is explicit, so the stronger it is, the more implicit the rest must be.
    implicit = 0.5 + 0.3 * market.vol.rho**2

    def run(index: Array, state: State) -> State:
        steps = block(timing, dates, counts, index)
        lengths, ends = steps.times[:-1:2] - steps.times[2::2], steps.times[2::2]
        risky = _risky(problem, steps.segment)[None]
        slope, curvature, near = (
            stored(x)[:, :, None]
            for x in (
                stock.slope * risky,
                stock.curvature * risky**2,
                stock.near_curvature * risky**2,
            )
        )
        solve = _implicit_solver(generator, near * half[None], implicit * lengths.max(axis=0))

        def flow(values: Array) -> Array:
            crossed = along(slope, stored(_across(mixed, values)))
            return half * along(curvature, values) + crossed + _across(generator, values)

        def step(state: State, span: tuple[Array, Array]) -> tuple[State, None]:
            floor = _proceeds(problem, steps.segment, span[1]) if american else None
            return _step(state, span[0][None, None], floor, flow, solve), None

        values, multiplier = lax.scan(step, state, (lengths, ends))[0]
        if len(dates.top) == 1:
            return values, multiplier
        earlier = jnp.minimum(steps.segment + 1, dates.last)
        may_stop = (steps.closes & pick(dates.kinked, earlier))[None, None]
        best = _larger(values, _proceeds(problem, earlier, ends[-1]))
        return jnp.where(may_stop, best, values), jnp.where(steps.closes[None, None], 0, multiplier)

    last = _proceeds(problem, jnp.zeros_like(dates.last), option.expiry)
    values = stored(_larger(jnp.zeros_like(last), last)) + jnp.zeros_like(half)
    return lax.fori_loop(0, counts.sum(axis=0).max(), run, (values, jnp.zeros_like(values)))
