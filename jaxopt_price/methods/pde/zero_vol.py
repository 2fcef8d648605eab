"""What an option is worth at zero vol."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...contracts import American, Option, payoff
from ...market import Market
from ...market.curves import accrued
from ...market.state import carry, coordinate
from ...numerics.safe import at_least
from .segments import Segments


class ExerciseCandidates(NamedTuple):
    """The dates on which exercise may be best at zero vol: (date, ..., contract)."""

    since: Array  # the first segment, counted from expiry, that has the date ahead of it
    later: Array  # today's value of the dividends after it
    growth: Array
    discount: Array


def exercise_candidates(option: Option, market: Market, dates: Segments) -> ExerciseCandidates:
    count = len(dates.top)
    since = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32)[:, None], dates.top.shape)
    times, later, retained_share = dates.top, dates.later, dates.retained_share
    if isinstance(option.exercise, American):
        times, since = jnp.concatenate([times, dates.bottom]), jnp.concatenate([since, since + 1])
        later, retained_share = (
            jnp.concatenate([later, later]),
            jnp.concatenate([retained_share, retained_share]),
        )
    else:
        listed = jnp.concatenate([jnp.ones_like(dates.exercise[:1]), dates.exercise[:-1]])
        since = jnp.where(listed, since, count)
    growth, discount = (
        jnp.exp(carry(market, times)) * retained_share,
        jnp.exp(-accrued(market.rate, times)),
    )
    return ExerciseCandidates(since, later, growth, discount)


def exercise_value(
    option: Option, market: Market, candidate: ExerciseCandidates, net_spot: Array
) -> Array:
    """The present value of exercising at zero vol. See `zero_vol_value` for `net_spot`."""
    stock = net_spot + candidate.later
    stock = at_least(stock, coordinate(market).lowest)
    return candidate.discount * payoff(option, stock * candidate.growth)


def _open_values(
    option: Option, market: Market, candidates: ExerciseCandidates, segment: Array, net_spot: Array
) -> Array:
    candidates = ExerciseCandidates(
        *(jnp.expand_dims(x, range(1, net_spot.ndim)) for x in candidates)
    )
    values = exercise_value(option, market, candidates, net_spot[None])
    return jnp.where(candidates.since <= jnp.expand_dims(segment, range(net_spot.ndim)), values, 0)


def best_candidate(
    option: Option, market: Market, candidates: ExerciseCandidates, segment: Array, net_spot: Array
) -> ExerciseCandidates:
    """For each of `net_spot` (spot, contract), the date that `zero_vol_value` would choose."""
    best = jnp.argmax(_open_values(option, market, candidates, segment, net_spot), axis=0)
    return ExerciseCandidates(*(jnp.take_along_axis(x, best, axis=0) for x in candidates))


def zero_vol_value(
    option: Option, market: Market, dates: Segments, segment: Array, net_spot: Array
) -> Array:
    """The present value, at zero vol, of the best exercise on any date after `segment`.

    The price tends to this far from the strike. `net_spot` (..., contract) is the stock less its
    remaining cash dividends, both discounted to today at the stock's growth rate.
    """
    values = _open_values(
        option, market, exercise_candidates(option, market, dates), segment, net_spot
    )
    # This avoids `max`, whose derivative finds the largest by equality, which rounding can defeat.
    while len(values) > 1:
        half = (len(values) + 1) // 2
        values = at_least(values[:half], values[-half:])
    return values[0]
