"""Backward induction through cash dividends and Bermudan dates.

Each date is moved to its nearest step. In the spot model the value before a dividend is
interpolated from the values after it (Vellekoop and Nieuwenhuis, 2006), so the tree recombines;
rows keep their full width, and follow the forward down, so that there are always nodes to use.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, Option
from ...market import Market
from ...numerics import safe
from ...numerics.surrogate import slopes_only
from .. import schedule
from .lattice import Lattice, max_with_smooth_slope, sharpness


class Dates(NamedTuple):
    """Dates as (date, contract)."""

    at: Array  # in steps from now
    step: Array  # the nearest, or -1 for a date that does not count


def _on_steps(events: schedule.Events, expiry: Array, steps: int, last: int) -> Dates:
    counts = events.counts
    at = events.parked(0).times.T * (steps / jnp.where(expiry > 0, expiry, 1))[None]
    return Dates(at, jnp.where(counts.T, jnp.minimum(jnp.round(at), last), -1).astype(jnp.int32))


def _total(x: Array, where: Array) -> Array:
    return jnp.sum(jnp.where(where, x, 0), axis=0, keepdims=True)


def _extended(lattice: Lattice, values: Array) -> Array:
    """One more node at each end, on a straight line in the spot."""
    ratio = jnp.exp(lattice.branching.spacing)
    low = values[:1] + (values[:1] - values[1:2]) / ratio
    high = values[-1:] + (values[-1:] - values[-2:-1]) * ratio
    # At the top of the clipped range the nodes coincide, and a line would grow without bound.
    return jnp.concatenate([low, values, jnp.minimum(high, values[-1:] * ratio**2 + 1)])


def _diffused(lattice: Lattice, values: Array, steps: Array) -> Array:
    """The values a small number of `steps` earlier, to first order, at the same forwards."""
    ratio, wide = jnp.exp(lattice.branching.spacing), _extended(lattice, values)
    bend = (wide[2:] - values - ratio * (values - wide[:-2])) / (1 + ratio)
    # The step's variance over the squared spacing.
    return values + steps * (1 / 4 if lattice.spread == 1 else 1 / 3) * bend


def _interpolated(lattice: Lattice, values: Array, nodes: Array, spots: Array) -> Array:
    """The values at `spots`: cubic between the nodes, linear beyond them."""
    spacing, centre = lattice.branching.spacing, len(nodes) // 2
    eps = float(jnp.finfo(spacing.dtype).eps)
    # Without diffusion the nodes coincide, and have followed the one path there is.
    degenerate = (spacing < 100 * eps) | (nodes[centre : centre + 1] < eps)
    spacing, nodes = jnp.where(degenerate, 1, spacing), jnp.where(degenerate, 1, nodes)
    place = lax.stop_gradient(jnp.log(spots / nodes[centre : centre + 1]) / spacing + centre)
    below = jnp.clip(jnp.floor(place), 0, len(nodes) - 2).astype(jnp.int32)
    wide = _extended(lattice, values)
    a, b, c, d = (jnp.take_along_axis(wide, below + i, axis=0, mode="clip") for i in range(4))
    unit = jnp.expm1(spacing)
    # In these units b lies at 0 and c at 1.
    x = (spots / jnp.take_along_axis(nodes, below, axis=0, mode="clip") - 1) / unit
    at_a, at_d = -1 / (1 + unit), 2 + unit
    left, right = (c - b - (a - b) / at_a) / (1 - at_a), ((d - c) / (at_d - 1) - c + b) / at_d
    inside = jnp.where((x > -0.01) & (x < 1.01), x, 0)
    bend = inside * (inside - 1) * (left + (right - left) * (inside - at_a) / (at_d - at_a))
    return jnp.where(degenerate, values, safe.at_least(b + x * (c - b) + bend, 0))


def roll_back_through_events(
    lattice: Lattice, root: Array, steps: int, smoothing: bool, option: Option, market: Market
) -> Array:
    """Today's three values. With escrowed dividends the nodes hold the stock's risky part."""
    last, expiry = steps - smoothing, option.expiry
    american = isinstance(option.exercise, American)
    growth = lattice.rate - lattice.dividend_yield
    none = schedule.dates_only(jnp.zeros_like(expiry)[:, None], False)
    paid_on = schedule.ex_dates(market.dividends, expiry) or none
    amounts = paid_on.parked(0).amounts
    amounts = amounts if market.dividends is None else amounts / option.strike[:, None]
    ex_dates = _on_steps(paid_on, expiry, steps, last)
    today = amounts.T * jnp.exp(-growth * ex_dates.at)
    drops = market.dividends is not None and market.dividends.model == "spot"
    dates = _on_steps(schedule.exercise_dates(option) or none, expiry, steps, last)

    width = lattice.width(last) | 1
    ratios = lattice.ratios(width)
    least = root * jnp.minimum(0.5 * safe.sqrt(lattice.variance * steps), 0.5)

    def forward(step: Array) -> Array:
        return jnp.exp(growth * step.astype(growth.dtype))

    def nodes(step: Array, paid: Array) -> Array:
        """A step's row after the dividends `paid`. A binomial's odd rows sit half a node up."""
        level = safe.at_least(root - _total(today, paid), least) if drops else root
        odd = (step * lattice.spread % 2).astype(root.dtype)
        return ratios * (
            level * lattice.growth(step) * jnp.exp(odd * lattice.branching.spacing / 2)
        )

    def stock(step: Array, paid: Array) -> Array:
        return nodes(step, paid) + (0 if drops else _total(today, ~paid) * forward(step))

    def without_events(values: Array, step: Array) -> Array:
        return lattice.exercise(values, stock(step, ex_dates.step <= step)) if american else values

    def with_events(values: Array, step: Array) -> Array:
        due, open_now = ex_dates.step == step, dates.step == step
        after, before = ex_dates.step <= step, ex_dates.step < step
        pays = jnp.any(due, axis=0, keepdims=True)
        at = jnp.where(
            pays,
            _total(ex_dates.at, due) / jnp.maximum(_total(jnp.ones_like(today), due), 1),
            _total(dates.at, open_now) / jnp.maximum(_total(jnp.ones_like(dates.at), open_now), 1),
        )
        # How far the events lie past this step. Only its derivative is kept, so that theta sees the
        # dates come nearer although the price rounds them to a step.
        late = slopes_only(jnp.where(pays | jnp.any(open_now, axis=0, keepdims=True), at, 0))

        def choose(values: Array, spots: Array, allowed: Array) -> Array:
            asset, cash = jnp.exp(-lattice.dividend_yield * late), jnp.exp(-lattice.rate * late)
            worth = lattice.side * (spots * asset - cash)
            sharp = sharpness(jnp.abs(jnp.asarray(jnp.gradient(worth - values, axis=0))))
            return jnp.where(allowed, max_with_smooth_slope(values, worth, sharp), values)

        # On an exercise date that is also an ex-date, exercise is allowed before and after the
        # drop.
        first = jnp.min(jnp.where(due, ex_dates.at, jnp.inf), axis=0, keepdims=True)
        final = jnp.max(jnp.where(due, ex_dates.at, -jnp.inf), axis=0, keepdims=True)
        open_after = jnp.any(open_now & (dates.at >= final), axis=0, keepdims=True)
        open_before = pays & jnp.any(open_now & (dates.at <= first), axis=0, keepdims=True)

        values, spots = _diffused(lattice, values, -late), stock(step, after)
        values = jnp.where(
            pays | (not american),
            choose(values, spots, open_after | american),
            without_events(values, step),
        )
        if drops:
            fallen = safe.at_least(nodes(step, before) - _total(today, due) * forward(step), 0)
            values = jnp.where(
                pays, _interpolated(lattice, values, nodes(step, after), fallen), values
            )
        if market.dividends is not None:
            values = choose(values, stock(step, before), pays if american else open_before)
        return _diffused(lattice, values, late)

    def back(i: Array, values: Array) -> Array:
        step = (last - i).astype(jnp.int32)
        hold = lattice.expect(_extended(lattice, values))
        if lattice.spread == 1:
            hold = lax.dynamic_slice_in_dim(hold, step % 2, width)
        eventful = jnp.any(ex_dates.step == step) | jnp.any(dates.step == step)
        values = jnp.where(i == 0, values, hold)
        return lax.cond(eventful, with_events, without_events, values, step)

    end = jnp.int32(last)
    values = lattice.last_values(nodes(end, ex_dates.step <= end), smoothing)
    return lax.fori_loop(0, last + 1, back, values)[width // 2 - 1 : width // 2 + 2]
