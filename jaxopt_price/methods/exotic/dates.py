"""The dates of an option with a barrier. Each event does one thing, even if they share a date."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...contracts import Option
from ...market import Market
from ..pde.segments import Segments, distinct_before_expiry, vol_knots
from ..schedule import (
    Events,
    dates_only,
    ex_dates,
    exercise_dates,
    is_exercise_date,
    joined,
    watch_dates,
)


class Dates(NamedTuple):
    """What happens at the bottom of each segment: (segment, contract)."""

    segments: Segments
    fraction: Array  # the proportional dividend
    watch: Array


def has_events(option: Option, market: Market) -> bool:
    return any(
        x is not None for x in (market.dividends, exercise_dates(option), watch_dates(option))
    )


def dates_of(option: Option, market: Market) -> Dates:
    expiry = option.expiry
    none = jnp.zeros_like(expiry)[:, None]

    def marked(events: Events | None, mark: int) -> Events | None:
        return events and events._replace(exercise=jnp.full_like(events.times, mark))

    # On one date the stock drops, then it is watched, and then the holder decides.
    lists = (
        vol_knots(option, market),
        marked(distinct_before_expiry(exercise_dates(option), expiry), 1),
        marked(distinct_before_expiry(watch_dates(option), expiry), 2),
        ex_dates(market.dividends, expiry),
        dates_only(none, False)._replace(fractions=none, exercise=none),
    )
    events = joined(*lists).parked(0).in_order(latest_first=True)
    assert events.fractions is not None and events.exercise is not None
    bottom, cash, fraction, mark = (
        x.T for x in (events.times, events.amounts, events.fractions, events.exercise)
    )
    pays, every = (cash != 0) | (fraction != 0), jnp.ones(bottom.shape, bool)
    segments = Segments(
        top=jnp.concatenate([expiry[None], bottom[:-1]]),
        bottom=bottom,
        dividend=cash,
        retained_share=1 - fraction,
        exercise=(mark == 1) | (pays & is_exercise_date(option, bottom)),
        kinked=every,
        later=cash,
        held=~every[0],
        last=events.counts.sum(axis=1, dtype=jnp.int32),
    )
    return Dates(segments, fraction, mark == 2)
