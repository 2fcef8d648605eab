"""The dates on which something happens, and what an option is worth at zero vol."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...contracts import American, Option, payoff
from ...market import Market
from ...market.curves import accrued, forward_range
from ...market.dividends import retained
from ...market.state import carry, is_flat, is_normal
from ...numerics.safe import at_least
from ..schedule import SAME_DATE, ex_dates, exercise_dates, is_exercise_date

# A kink still gets graded steps in a segment if it has diffused for less than this share of the
# segment's length.
_SHARP = 0.02


class Segments(NamedTuple):
    """The stretches between ex-dates and exercise dates, latest first: (segment, contract).

    Stretches that a contract does not have come last, and are empty.
    """

    top: Array
    bottom: Array
    dividend: Array  # paid at the bottom
    retained_share: Array  # the share of the stock that earlier proportional dividends leave
    exercise: Array  # whether the bottom is a Bermudan date
    kinked: Array  # whether the value at the top has a kink from exercise
    later: Array  # today's value of the dividends after the segment
    held: Array  # (contract): whether exercise never pays between the events
    last: Array  # (contract): the index of the segment that ends today


def has_negative_yield(market: Market) -> Array:
    """Whether the yield is ever negative, which |delta| > 1 and a second boundary both need."""
    return forward_range(market.dividend_yield)[0] < 0


def may_stop(option: Option, listed: Array) -> Array:
    """Whether exercise may pay just before each event, of which some are `listed` Bermudan dates.

    An American put is never exercised just before the stock drops.
    """
    return listed | (option.is_call & isinstance(option.exercise, American))[None]


def _held_between_events(option: Option, market: Market) -> Array:
    if not is_flat(market):
        return jnp.zeros_like(option.is_call)
    return option.is_call & (market.dividend_yield == 0) & (market.rate >= 0)


def segments(option: Option, market: Market) -> Segments:
    expiry = option.expiry
    none = jnp.zeros_like(expiry)[None]
    # Each part is (times, amounts, counts). The stable sort meets an exercise date before a
    # dividend of the same day.
    parts = []
    if (listed := exercise_dates(option)) is not None:
        times = jnp.sort(jnp.where(listed.counts, listed.times, 0).T, axis=0)
        fresh = jnp.diff(times, axis=0, prepend=none) > SAME_DATE
        parts.append((times, jnp.zeros_like(times), fresh & (times < expiry[None] - SAME_DATE)))
    if market.dividends is not None:
        paid = ex_dates(market.dividends, expiry)
        parts.append((paid.times.T, market.dividends.amounts.T, paid.counts.T))
    parts.append((none, none, none != 0))
    times, amounts, counts = (jnp.concatenate(column) for column in zip(*parts, strict=True))

    bottom, dividend = jnp.where(counts, times, 0), jnp.where(counts, amounts, 0)
    if len(bottom) > 1:
        order = jnp.argsort(-bottom, axis=0, stable=True)
        bottom, dividend = (jnp.take_along_axis(x, order, axis=0) for x in (bottom, dividend))
    retained_share = retained(market.dividends, bottom)
    today = dividend * jnp.exp(-carry(market, bottom)) / retained_share
    exercise = (bottom > 0) & is_exercise_date(option, bottom)
    top = jnp.concatenate([expiry[None], bottom[:-1]])
    # The payoff's kink is still sharp after a date on or just before expiry.
    sharp = expiry[None] - top < _SHARP * (top - bottom)
    return Segments(
        top=top,
        bottom=bottom,
        dividend=dividend,
        retained_share=retained_share,
        exercise=exercise,
        kinked=jnp.concatenate([none == 0, may_stop(option, exercise)[:-1]]) | sharp,
        later=jnp.cumsum(today, axis=0) - today,
        held=_held_between_events(option, market),
        last=jnp.sum(counts, axis=0, dtype=jnp.int32),
    )


def pick(x: Array, segment: Array) -> Array:
    """Each contract's own row of a (segment, contract) array."""
    return x[0] if len(x) == 1 else jnp.take_along_axis(x, segment[None], axis=0)[0]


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
    stock = stock if is_normal(market) else at_least(stock, 0)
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
