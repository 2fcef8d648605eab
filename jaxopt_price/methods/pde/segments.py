"""The stretches of time between a contract's events."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...contracts import American, Option
from ...market import Market
from ...market.curves import forward_range
from ...market.dividends import retained
from ...market.state import carry, is_flat
from ...models.interfaces import LocalVarianceModel
from ..schedule import (
    SAME_DATE,
    Events,
    dates_only,
    ex_dates,
    exercise_dates,
    is_exercise_date,
    joined,
)

# A kink still gets graded steps in a segment if it has diffused for less than this share of the
# segment's length.
_SHARP = 0.02


class Segments(NamedTuple):
    """The stretches between ex-dates, exercise dates and knots, latest first: (segment, contract).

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


def distinct_before_expiry(listed: Events | None, expiry: Array) -> Events | None:
    """Those of the `listed` dates that start a segment."""
    if listed is None:
        return None
    times = listed.parked(0).in_order().times
    fresh = jnp.diff(times, axis=-1, prepend=0) > SAME_DATE
    return dates_only(times, fresh & (times < expiry[:, None] - SAME_DATE))


def vol_knots(option: Option, market: Market) -> Events | None:
    """The times at which a local vol is known to jump or bend, apart from exercise dates."""
    if not isinstance(market.vol, LocalVarianceModel) or (times := market.vol._knots()) is None:
        return None
    inside = (times > SAME_DATE) & (times < option.expiry[:, None] - SAME_DATE)
    return dates_only(times, inside & ~is_exercise_date(option, times.T).T)


def segments(option: Option, market: Market) -> Segments:
    expiry = option.expiry
    none = jnp.zeros_like(expiry)[None]
    # In this order, the march meets an exercise date before a dividend of the same day.
    knots = vol_knots(option, market)
    lists = (
        knots,
        distinct_before_expiry(exercise_dates(option), expiry),
        ex_dates(market.dividends, expiry),
    )
    events = joined(*lists, dates_only(none.T, False)).parked(0).in_order(latest_first=True)
    bottom, dividend, counts = events.times.T, events.amounts.T, events.counts.T
    retained_share = retained(market.dividends, bottom)
    today = dividend * jnp.exp(-carry(market, bottom)) / retained_share
    exercise = (bottom > 0) & is_exercise_date(option, bottom)
    top = jnp.concatenate([expiry[None], bottom[:-1]])
    # The payoff's kink is still sharp after a date on or just before expiry.
    sharp = expiry[None] - top < _SHARP * (top - bottom)
    # A knot may come just before any kink, and itself sets the exercise boundary moving fast.
    sharp |= knots is not None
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
