"""Prices and exercise boundaries from today's values on a grid."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, payoff, sign
from ...market.curves import accrued
from ...market.state import is_normal
from ...numerics.safe import at_least, floor_value_only, is_positive
from ...numerics.surrogate import slopes_only
from ..schedule import SAME_DATE, is_escrowed, may_exercise_now
from .grid import newton_form, position, smallest_spot
from .march import Problem, Solution, proceeds
from .segments import has_negative_yield
from .zero_vol import zero_vol_value


def _escrow_today(problem: Problem) -> Array:
    owed = problem.dates.later[-1][None]
    return owed if is_escrowed(problem.market) else jnp.zeros_like(owed)


class _Reading(NamedTuple):
    taylor: Array  # value, slope and half the curvature
    exercised: Array
    at_boundary: Array


def _read(problem: Problem, solved: Solution, x: Array) -> _Reading:
    """The parabola through the nodes nearest `x`.

    Gamma jumps at an American's boundary, so next to it the nodes are taken from the holding side.
    """
    at = position(solved.grid, x)
    within = beside = close = jnp.zeros(at.shape, bool)
    if isinstance(problem.option.exercise, American):
        contact = _contact(problem, solved)
        nearest = jnp.clip(jnp.round(at).astype(jnp.int32), 0, len(contact) - 1)
        index = jnp.arange(len(contact), dtype=jnp.int32)[:, None]
        edge = jnp.max(jnp.where(contact, index, -2), axis=0)[None]
        within, beside = jnp.take_along_axis(contact, nearest, axis=0), nearest == edge
        close = beside | (nearest == edge + 1)
        at = jnp.where(close, edge + 2, at)
    nodes, (value, slope, bend) = newton_form(solved.grid, solved.values, at, 3)
    a, b = (lax.stop_gradient(x) - node for node in nodes)
    value, slope = value + a * (slope + b * bend), slope + (a + b) * bend
    # The boundary is where the parabola's slope reaches the payoff's, if that is within a cell.
    spare = lax.stop_gradient(1 - sign(problem.option)[None] * slope)
    held = beside & is_positive(spare) & (spare < 2 * bend * abs(a))
    return _Reading(jnp.stack([value, slope, bend]), within & ~held, close)


def read_prices(problem: Problem, solved: list[Solution], spots: Array) -> Array:
    """Prices at `spots` (spot, contract), extrapolated if a coarse solution follows the fine."""
    option, market, dates = problem[:3]
    escrow = _escrow_today(problem)
    x = spots - escrow
    fine, stopped, _ = _read(problem, solved[0], x)
    value, slope, bend = fine
    if len(solved) > 1:
        coarse = _read(problem, solved[1], x)
        value, slope, bend = fine + (fine - coarse.taylor) / 3
        # Next to the boundary and in the far tails the two grids are not comparable.
        bend = jnp.where(bend * fine[2] > 0, bend, fine[2])
        value = lax.stop_gradient(value) + slopes_only(
            jnp.where(coarse.at_boundary, fine[0], value)
        )
    # Extrapolation can overshoot the payoff's slope, which only a negative yield lets delta pass.
    capped = lax.stop_gradient(jnp.clip(slope, -1, 1)) + slopes_only(slope)
    slope = jnp.where(has_negative_yield(market)[None], slope, capped)
    offset = x - lax.stop_gradient(x)
    price = value + offset * (slope + offset * bend)

    at_zero_vol = zero_vol_value(option, market, dates, dates.last, spots - dates.later[-1][None])
    # That is a lower bound wherever the payoff is convex in spot. A put's is not if a dividend
    # can wipe out the stock.
    convex = option.is_call | (dates.later[-1] == 0) | is_escrowed(market)
    price = floor_value_only(price, jnp.where(convex[None], at_zero_vol, 0))
    linear = (x < smallest_spot(option)[None]) & (not is_normal(market))
    off_grid = linear | (option.expiry == 0)[None]
    price, now = jnp.where(off_grid, at_zero_vol, price), payoff(option, spots)
    if not isinstance(option.exercise, American):
        return jnp.where(may_exercise_now(option)[None], at_least(price, now), price)
    return jnp.where(jnp.where(off_grid, price <= now, stopped), now, floor_value_only(price, now))


def _excess(problem: Problem, solved: Solution) -> tuple[Array, Array]:
    spots = solved.grid.points + _escrow_today(problem)
    return spots, solved.values - proceeds(problem.option, spots)


def _goes_ex_now(problem: Problem) -> Array:
    """Calls whose holder must decide this instant whether to take a dividend."""
    dates = problem.dates
    drops = (dates.dividend > 0) | (dates.retained_share < 1)
    return problem.option.is_call & (drops & (dates.bottom <= SAME_DATE)).any(axis=0)


def _contact(problem: Problem, solved: Solution) -> Array:
    """The nodes at which exercise is optimal today."""
    option, market = problem.option, problem.market
    spots, excess = _excess(problem, solved)
    noise = 8 * float(jnp.finfo(spots.dtype).eps) * (abs(spots) + abs(option.strike)[None])
    if not isinstance(option.exercise, American):
        return (excess < -100 * noise) & may_exercise_now(option)[None]
    # Require that waiting costs something. Otherwise, deep in the money, rounding would decide.
    # Only the sign of the cost matters, so any short time serves. This one is about an hour.
    instant = jnp.full_like(option.strike, 1e-4)
    interest, income = (accrued(x, instant)[None] for x in (market.rate, market.dividend_yield))
    cost = sign(option)[None] * (income * spots - interest * option.strike[None])
    return (
        (excess <= noise)
        & ((cost > 0) | _goes_ex_now(problem)[None])
        & (proceeds(option, spots) > 0)
    )


def read_boundary(problem: Problem, solved: Solution) -> tuple[Array, Array]:
    """The edges of the exercise region nearest the strike and furthest from it; NaN for none."""
    spots, excess = _excess(problem, solved)
    contact, last = _contact(problem, solved), len(spots) - 1
    american = isinstance(problem.option.exercise, American)

    def edge(index: Array, outward: int) -> Array:
        def node(a: Array, k: int) -> Array:
            return jnp.take_along_axis(a, jnp.clip(index + outward * k, 0, last)[None], axis=0)[0]

        # The excess is quadratic next to an American boundary and linear on a single date.
        i, j = (2, 3) if american else (0, 1)
        a, b = node(excess, i), node(excess, j)
        if american:
            a, b = (
                jnp.where(_goes_ex_now(problem), x, jnp.sqrt(at_least(x, 1e-30))) for x in (a, b)
            )
        zero = node(spots, i) - a * (node(spots, j) - node(spots, i)) / jnp.where(b > a, b - a, 1)
        # A kink is averaged over its cell, which leaves the last node in contact further off.
        within = node(spots, -1), jnp.where(_goes_ex_now(problem), node(spots, 2), node(spots, 1))
        return jnp.clip(zero, jnp.minimum(*within), jnp.maximum(*within))

    first, found = jnp.argmax(contact, axis=0), contact.any(axis=0)
    near = edge(last - jnp.argmax(contact[::-1], axis=0), 1)
    return jnp.where(found, near, jnp.nan), jnp.where(found & (first > 1), edge(first, -1), jnp.nan)
