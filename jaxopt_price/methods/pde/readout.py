"""Prices and exercise boundaries from today's values on a grid."""

import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, payoff, sign
from ...market.curves import accrued
from ...numerics.safe import at_least, lifted
from .events import SAME_DATE, certain_value, is_escrowed, may_exercise_now
from .grid import Grid, newton_form, position, smallest_spot
from .march import Problem, proceeds


def _escrow_today(problem: Problem) -> Array:
    owed = problem.dates.later[-1][None]
    return owed if is_escrowed(problem.market) else jnp.zeros_like(owed)


def _taylor(grid: Grid, values: Array, x: Array) -> Array:
    """Value, slope and half the curvature at `x` of the parabola through the nearest nodes."""
    nodes, (value, slope, bend) = newton_form(grid, values, position(grid, x), 3)
    a, b = (lax.stop_gradient(x) - node for node in nodes)
    return jnp.stack([value + a * (slope + b * bend), slope + (a + b) * bend, bend])


def read_prices(problem: Problem, solved: list[tuple[Grid, Array]], spots: Array) -> Array:
    """Prices at `spots` (rung, contract), extrapolated if a coarse solution follows the fine."""
    option, market, dates, grid, _, _ = problem
    escrow = _escrow_today(problem)
    x = spots - escrow
    value, slope, bend = fine = _taylor(*solved[0], x)
    if len(solved) > 1:
        value, slope, bend = fine + (fine - _taylor(*solved[1], x)) / 3
        # Next to the boundary and in the far tails the two grids are not comparable.
        bend = jnp.where(bend * fine[2] > 0, bend, fine[2])
    offset = x - lax.stop_gradient(x)
    price = value + offset * (slope + offset * bend)

    certain = certain_value(option, market, dates, dates.last, spots - dates.later[-1][None])
    # That is a lower bound wherever the payoff is convex in spot. A put's is not if a dividend
    # can wipe out the stock.
    convex = option.is_call | (dates.later[-1] == 0) | is_escrowed(market)
    price = lifted(price, jnp.where(convex[None], certain, 0))
    off_grid = (x < smallest_spot(option)[None]) | (option.expiry == 0)[None]
    price, now = jnp.where(off_grid, certain, price), payoff(option, spots)
    if not isinstance(option.exercise, American):
        return jnp.where(may_exercise_now(option)[None], at_least(price, now), price)
    nearest = jnp.round(position(grid, x)).astype(jnp.int32)
    contact = _contact(problem, solved[0][1])
    stopped = jnp.take_along_axis(contact, jnp.clip(nearest, 0, len(contact) - 1), axis=0)
    return jnp.where(jnp.where(off_grid, price <= now, stopped), now, lifted(price, now))


def _excess(problem: Problem, values: Array) -> tuple[Array, Array]:
    spots = problem.grid.points + _escrow_today(problem)
    return spots, values - proceeds(problem.option, spots)


def _goes_ex_now(problem: Problem) -> Array:
    """Calls whose holder must decide this instant whether to take a dividend."""
    dates = problem.dates
    drops = (dates.dividend > 0) | (dates.kept < 1)
    return problem.option.is_call & (drops & (dates.bottom <= SAME_DATE)).any(axis=0)


def _contact(problem: Problem, values: Array) -> Array:
    """The nodes at which exercise is optimal today."""
    option, market = problem.option, problem.market
    spots, excess = _excess(problem, values)
    noise = 8 * float(jnp.finfo(values.dtype).eps) * (spots + option.strike[None])
    if not isinstance(option.exercise, American):
        return (excess < -100 * noise) & may_exercise_now(option)[None]
    # Waiting an instant must cost something, or deep in the money rounding would decide.
    instant = jnp.full_like(option.strike, 1e-4)
    interest, income = (accrued(x, instant)[None] for x in (market.rate, market.dividend_yield))
    cost = sign(option)[None] * (income * spots - interest * option.strike[None])
    return (
        (excess <= noise)
        & ((cost > 0) | _goes_ex_now(problem)[None])
        & (proceeds(option, spots) > 0)
    )


def read_boundary(problem: Problem, values: Array) -> tuple[Array, Array]:
    """The edges of the exercise region nearest the strike and furthest from it; NaN for none."""
    spots, excess = _excess(problem, values)
    contact, last = _contact(problem, values), len(values) - 1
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
