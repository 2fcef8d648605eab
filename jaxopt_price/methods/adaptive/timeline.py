"""The dates at which a contract's pricing equation changes: ex-dates, exercise dates, pillars.

Rates and forward variance are constant between two dates. Each date is described twice. Its
`EventInfo` is used to plan the grids, and its `Date` is used to compute the values. Only the `Date`
carries derivatives, so differentiation does not move the grids.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, Option, sign
from ...market import Market, RateCurve
from ...market.clock import is_on_clock
from ...market.curves import VarianceCurve, accrued, forward_range, variance
from ...numerics.loops import element, larger, smaller, with_element
from ..schedule import SAME_DATE, Queue, all_events

# An option that expires now is given this many years, so that its Greeks take their limits.
_INSTANT = 1e-12


class Date(NamedTuple):
    """The market at one date, as accrued from today."""

    t: Array
    interest: Array  # accrued from today
    income: Array  # the same for the yield and proportional dividends, up to just before the date
    income_after: Array
    variance: Array
    cash: Array  # the fall in x
    paid: Array  # the sum of the falls, this one included

    @property
    def drops(self) -> Array:
        return (self.cash > 0) | (self.income_after > self.income)


class EventInfo(NamedTuple):
    """What the planning of the grids needs to know about one date."""

    variance: Array
    paid: Array
    rates: Array  # the size of the interest and the income since the previous date
    before: Array  # 1 if exercise is allowed just before a drop, and may pay there
    kinked: Array  # 1 if exercise on the date leaves a kink in the value
    last_event: Array  # the variance at the previous kinked date or ex-date, or below zero


class TimelineSummary(NamedTuple):
    """What the planning of the grids needs to know about the contract's whole life."""

    first_event: Array  # the variance up to the first ex-date, exercise date or expiry
    layer: Array  # variance over drift, which is the width of the boundary layer; negative if none
    break_even: Array  # in log spot, how far into the money exercise today can first pay
    forgone: Array  # the interest (for a call, the income) that waiting gives up, on one unit
    dividends: Array  # the number of ex-dates
    min_carry: Array
    max_carry: Array
    depth: Array  # in log spot, how far into the money the value can be curved at zero vol


class Timeline(NamedTuple):
    dates: Array  # (row, field), from today to expiry
    event_infos: Array
    last: Array  # the row of expiry
    summary: TimelineSummary

    def date(self, row: Array | int) -> Date:
        return Date(*jnp.unstack(element(self.dates, row)))

    def event_info(self, row: Array | int) -> EventInfo:
        return EventInfo(*jnp.unstack(element(self.event_infos, row)))


class _Walk(NamedTuple):
    line: Timeline
    # The last row of each table. XLA would copy a table that is both read and written in a turn.
    previous: tuple[Date, EventInfo]
    upcoming: Array  # the index of the next event
    income: Array  # from the yield so far
    taken: Array  # the income from proportional dividends so far


def _due(listed: Queue | None, index: Array, t: Array) -> tuple[Array, ...]:
    """Merge the events at `t` into the next index, the cash, the income and an exercise flag."""
    zero = jnp.zeros_like(t)
    if listed is None:
        return index, zero, zero, zero

    def merge(sums: tuple[Array, ...]) -> tuple[Array, ...]:
        index, cash, income, exercise = sums
        event = listed.event(index)
        income -= 0 if event.fractions is None else jnp.log1p(-event.fractions)
        exercise += 0 if event.exercise is None else event.exercise
        return index + 1, cash + event.amounts, income, exercise

    def more(sums: tuple[Array, ...]) -> Array:
        event = listed.event(sums[0])
        return event.counts & (event.times <= t + SAME_DATE)

    return lax.while_loop(more, merge, (index, zero, zero, zero))


def _updated_summary(
    summary: TimelineSummary,
    side: Array,
    info: EventInfo,
    steps: Any,
    carry: Array,
    drops: Array,
    waits: Array,
) -> TimelineSummary:
    """Add one date to the summary. `steps` are the interest and yield since the previous date."""
    interest, income = steps
    lost, earned = jnp.where(side > 0, income, interest), jnp.where(side > 0, interest, income)
    layer = info.variance / larger(abs(lost - earned), 1e-15)
    # Waiting breaks even at the spot where what is lost equals what is earned.
    depth = jnp.log(larger(earned, lost) / larger(lost, 1e-30))
    break_even = jnp.where(lost > 0, depth, jnp.where(earned < lost, 0, jnp.inf))
    break_even = jnp.where(summary.layer < 0, break_even, summary.break_even)
    depth = jnp.where(lost > 0, depth, jnp.where(earned < lost, jnp.inf, 0))
    is_first_event = (summary.first_event < 0) & (drops | (info.kinked > 0))
    return TimelineSummary(
        jnp.where(is_first_event, info.variance, summary.first_event),
        jnp.where((summary.layer < 0) & (layer > 0), layer, summary.layer),
        jnp.where(is_first_event & waits, jnp.inf, break_even),
        summary.forgone + larger(larger(lost, lost - earned), 0),
        summary.dividends + drops,
        smaller(summary.min_carry, carry),
        larger(summary.max_carry, carry),
        jnp.where(drops, jnp.inf, larger(summary.depth, depth)),
    )


def _pillars(curve: RateCurve | VarianceCurve, option: Option, market: Market) -> Array:
    """A curve's pillars. A trading clock's hundreds are dropped unless early exercise can pay."""
    times = curve.times[:-1] - curve.start
    if not is_on_clock(curve):
        return times
    row = jax.tree.map(lambda x: x[None], market)
    interest, income = (forward_range(x) for x in (row.rate, row.dividend_yield))
    held = (option.is_call & (interest[0] >= 0) & (income[1] <= 0))[0]
    return jnp.where(held | (not isinstance(option.exercise, American)), jnp.inf, times)


def pillar_times(option: Option, market: Market) -> list[Array]:
    return [
        _pillars(x, option, market)
        for x in (market.rate, market.dividend_yield, market.vol)
        if isinstance(x, RateCurve | VarianceCurve) and len(x.times) > 1
    ]


def end_time(option: Option) -> Array:
    return (option.expiry + jnp.where(option.expiry > 0, 0, _INSTANT)).astype(option.strike.dtype)


def date_at(market: Market, t: Array, cash: Array, taken: Array, drop: Array, paid: Any) -> Date:
    """`taken` and `drop` are the income from proportional dividends before `t` and at it."""
    curves = market.rate, market.dividend_yield, market.vol
    rate, dividend_yield, vol = jax.tree.map(lambda x: x[None], curves)
    interest, income = accrued(rate, t[None])[0], accrued(dividend_yield, t[None])[0] + taken
    fall = cash * jnp.exp(income + drop - interest)
    return Date(t, interest, income, income + drop, variance(vol, t[None])[0], fall, paid + fall)


def timeline(option: Option, market: Market, zeros: bool = False) -> Timeline:
    """List one contract's dates in order. With `zeros`, dividends of zero get dates too."""
    expiry, events = end_time(option), all_events(option, market, zeros)
    listed = None if events is None else Queue.of(events)
    pillars = pillar_times(option, market)
    rows = 2 + sum(map(len, pillars)) + (0 if listed is None else len(listed.order))

    def next_time(previous: Array, index: Array) -> Array:
        t = expiry
        if listed is not None:
            event = listed.event(index).times
            t = jnp.where(event < t - SAME_DATE, event, t)
        for times in pillars:
            passed = jnp.sum(times <= previous + SAME_DATE, dtype=jnp.int32)
            pillar = element(times, passed)
            t = jnp.where((passed < len(times)) & (pillar < t - SAME_DATE), pillar, t)
        return t

    def add(walk: _Walk) -> _Walk:
        line, (previous, previous_info) = walk.line, walk.previous
        t = next_time(previous.t, walk.upcoming)
        index, cash, drop, exercise = _due(listed, walk.upcoming, t)
        date = date_at(market, t, cash, walk.taken, drop, previous.paid)
        interest, income = date.interest, date.income - walk.taken
        steps, drops = (interest - previous.interest, income - walk.income), cash + drop > 0
        carry = interest - date.income_after
        before = option.is_call & drops & ((exercise > 0) | isinstance(option.exercise, American))
        was_event = (previous_info.kinked > 0) | previous.drops
        info = EventInfo(
            larger(date.variance, previous_info.variance),
            date.paid,
            abs(steps[0]) + abs(steps[1]),
            before.astype(t.dtype),
            (before | (exercise > 0) | (t >= expiry)).astype(t.dtype),
            jnp.where(was_event, previous_info.variance, previous_info.last_event),
        )
        info, steps, carry = lax.stop_gradient((info, steps, carry))
        dates, event_infos = (
            with_element(table, line.last + 1, jnp.stack(row))
            for table, row in ((line.dates, date), (line.event_infos, info))
        )
        # Nobody exercises a put while the next dividend is worth more than the interest until then.
        waits = ~option.is_call & (cash > option.strike * jnp.expm1(interest)) & drops
        summary = _updated_summary(line.summary, sign(option), info, steps, carry, drops, waits)
        line = Timeline(dates, event_infos, line.last + 1, summary)
        return _Walk(line, (date, info), index, income, walk.taken + drop)

    def unfinished(walk: _Walk) -> Array:
        return (walk.previous[0].t < expiry) & (walk.line.last < rows - 1)

    start, none = jnp.zeros((), jnp.int32), jnp.zeros((), expiry.dtype)
    dates, event_infos = (
        jnp.zeros((rows, len(x._fields)), expiry.dtype) for x in (Date, EventInfo)
    )
    summary = TimelineSummary(none - 1, none - 1, *[none] * 6)
    empty = Timeline(dates, event_infos.at[0, -1].set(-1), start, summary)
    return lax.while_loop(
        unfinished, add, _Walk(empty, (empty.date(0), empty.event_info(0)), start, none, none)
    ).line
