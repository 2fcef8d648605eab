"""The dates at which a contract's pricing equation changes: ex-dates, exercise dates, pillars.

Rates and forward variance are constant between two of them. Each date is described twice: a
`Landmark` holds what the grids are planned from, and a `Date` what is computed with. Only the
second moves with a shock or carries derivatives, so the plan never jumps under either.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, Option, sign
from ...market import Market, RateCurve
from ...market.clock import ClockVol
from ...market.curves import VarianceCurve, accrued, forward_range, variance
from ...market.state import shifted
from ...numerics.loops import element, larger, smaller
from ..pde.events import SAME_DATE
from .events import Events, events

# An option that expires now is marched for this long, which gives its Greeks their limits.
_INSTANT = 1e-12


class Shock(NamedTuple):
    """Parallel shifts."""

    vol: Any
    rate: Any
    dividend_yield: Any


class Date(NamedTuple):
    t: Array
    interest: Array  # accrued from today
    income: Array  # the same for the yield and proportional dividends, up to just before the date
    income_after: Array
    variance: Array
    cash: Array  # the fall in x
    paid: Array  # the sum of the falls, this one included


class Landmark(NamedTuple):
    variance: Array
    paid: Array
    rates: Array  # the size of the interest and the income since the previous date
    before: Array  # 1 if exercise is allowed just before a drop, and may pay there
    kinked: Array  # 1 if exercise on the date leaves a kink in the value
    last_kink: Array  # the variance at the previous kinked date, or below zero


class Outline(NamedTuple):
    """What the plan needs to know of the whole life."""

    first_jump: Array  # the variance up to the first ex-date, exercise date or expiry
    layer: Array  # variance over drift, today or once there is any; below zero if never
    break_even: Array  # in log spot, how far into the money exercise today can first pay
    forgone: Array  # the interest (for a call, the income) that waiting gives up, on one unit
    dividends: Array  # how many
    least_carry: Array
    most_carry: Array
    depth: Array  # in log spot, how far into the money the value can be curved at zero vol


class Timeline(NamedTuple):
    dates: Array  # (row, field), from today to expiry
    landmarks: Array
    last: Array  # the row of expiry
    outline: Outline

    def date(self, row: Array | int) -> Date:
        return Date(*jnp.unstack(element(self.dates, row)))

    def landmark(self, row: Array | int) -> Landmark:
        return Landmark(*jnp.unstack(element(self.landmarks, row)))


class _Walk(NamedTuple):
    line: Timeline
    t: Array
    upcoming: Array  # the index of the next event
    unshocked: tuple[Array, Array]  # the interest and the yield so far
    taken: Array  # the income from proportional dividends so far


def _due(listed: Events | None, index: Array, t: Array) -> tuple[Array, ...]:
    """The next index, and of the events at `t` the cash, the income and the right to exercise."""
    zero = jnp.zeros_like(t)
    if listed is None:
        return index, zero, zero, zero

    def merge(sums: tuple[Array, ...]) -> tuple[Array, ...]:
        index, cash, income, exercise = sums
        event = listed.event(index)
        income -= 0 if event.fraction is None else jnp.log1p(-event.fraction)
        exercise += 0 if event.exercise is None else event.exercise
        return index + 1, cash + event.amount, income, exercise

    def more(sums: tuple[Array, ...]) -> Array:
        return (sums[0] < listed.many) & (listed.event(sums[0]).time <= t + SAME_DATE)

    return lax.while_loop(more, merge, (index, zero, zero, zero))


def _outlined(
    outline: Outline,
    side: Array,
    mark: Landmark,
    steps: Any,
    carry: Array,
    drops: Array,
    waits: Array,
) -> Outline:
    """With one more date. `steps` are the interest and the yield since the one before."""
    interest, income = steps
    lost, earned = jnp.where(side > 0, income, interest), jnp.where(side > 0, interest, income)
    layer = mark.variance / larger(abs(lost - earned), 1e-15)
    # Waiting breaks even where the two balance.
    depth = jnp.log(larger(earned, lost) / larger(lost, 1e-30))
    break_even = jnp.where(lost > 0, depth, jnp.where(earned < lost, 0, jnp.inf))
    break_even = jnp.where(outline.layer < 0, break_even, outline.break_even)
    depth = jnp.where(lost > 0, depth, jnp.where(earned < lost, jnp.inf, 0))
    jumps = (outline.first_jump < 0) & (drops | (mark.kinked > 0))
    return Outline(
        jnp.where(jumps, mark.variance, outline.first_jump),
        jnp.where((outline.layer < 0) & (layer > 0), layer, outline.layer),
        jnp.where(jumps & waits, jnp.inf, break_even),
        outline.forgone + larger(larger(lost, lost - earned), 0),
        outline.dividends + drops,
        smaller(outline.least_carry, carry),
        larger(outline.most_carry, carry),
        jnp.where(drops, jnp.inf, larger(outline.depth, depth)),
    )


def _pillars(curve: RateCurve | VarianceCurve, option: Option, market: Market) -> Array:
    """A clock has hundreds, which matter only where exercise can pay between the dates."""
    times = curve.times[:-1] - curve.start
    if not isinstance(curve, ClockVol):
        return times
    row = jax.tree.map(lambda x: x[None], market)
    interest, income = (forward_range(x) for x in (row.rate, row.dividend_yield))
    held = (option.is_call & (interest[0] >= 0) & (income[1] <= 0))[0]
    return jnp.where(held | (not isinstance(option.exercise, American)), jnp.inf, times)


def timeline(option: Option, market: Market, shock: Shock | None) -> Timeline:
    expiry, zero = (
        option.expiry + jnp.where(option.expiry > 0, 0, _INSTANT),
        jnp.zeros_like(option.strike),
    )
    expiry = expiry.astype(zero.dtype)
    listed, curves = events(option, market), (market.rate, market.dividend_yield, market.vol)
    pillars = [
        _pillars(x, option, market)
        for x in curves
        if isinstance(x, RateCurve | VarianceCurve) and len(x.times) > 1
    ]
    rows = 2 + sum(map(len, pillars)) + (0 if listed is None else len(listed.order))
    rate, dividend_yield, vol = jax.tree.map(lambda x: x[None], curves)
    moved = None if shock is None else shifted(vol, shock.vol[None], zero[None])
    shock = shock or Shock(0, 0, 0)

    def next_time(previous: Array, index: Array) -> Array:
        t = expiry
        if listed is not None:
            event = listed.event(index).time
            t = jnp.where(event < t - SAME_DATE, event, t)
        for times in pillars:
            passed = jnp.sum(times <= previous + SAME_DATE, dtype=jnp.int32)
            pillar = element(times, passed)
            t = jnp.where((passed < len(times)) & (pillar < t - SAME_DATE), pillar, t)
        return t

    def add(walk: _Walk) -> _Walk:
        line = walk.line
        previous, marked = line.date(line.last), line.landmark(line.last)
        t = next_time(walk.t, walk.upcoming)
        index, cash, drop, exercise = _due(listed, walk.upcoming, t)
        interest, income = accrued(rate, t[None])[0], accrued(dividend_yield, t[None])[0]
        planned = variance(vol, t[None])[0]
        shocked = planned if moved is None else variance(moved, t[None])[0]
        carry = interest - income - walk.taken - drop
        fall, shocked_fall = (
            cash * jnp.exp(-x) for x in (carry, carry + (shock.rate - shock.dividend_yield) * t)
        )
        until = income + walk.taken + shock.dividend_yield * t
        date = Date(
            t,
            interest + shock.rate * t,
            until,
            until + drop,
            shocked,
            shocked_fall,
            previous.paid + shocked_fall,
        )
        steps, drops = (interest - walk.unshocked[0], income - walk.unshocked[1]), cash + drop > 0
        before = option.is_call & drops & ((exercise > 0) | isinstance(option.exercise, American))
        mark = Landmark(
            larger(planned, marked.variance),
            marked.paid + fall,
            abs(steps[0]) + abs(steps[1]),
            before.astype(t.dtype),
            (before | (exercise > 0) | (t >= expiry)).astype(t.dtype),
            jnp.where(marked.kinked > 0, marked.variance, marked.last_kink),
        )
        mark, steps, carry = lax.stop_gradient((mark, steps, carry))
        tables = (
            lax.dynamic_update_index_in_dim(table, jnp.stack(row), line.last + 1, 0)
            for table, row in ((line.dates, date), (line.landmarks, mark))
        )
        # Nobody exercises a put while the next dividend is worth more than the interest until then.
        waits = ~option.is_call & (cash > option.strike * jnp.expm1(interest)) & drops
        outline = _outlined(line.outline, sign(option), mark, steps, carry, drops, waits)
        line = Timeline(*tables, line.last + 1, outline)  # type: ignore[call-arg]
        return _Walk(line, t, index, (interest, income), walk.taken + drop)

    def unfinished(walk: _Walk) -> Array:
        return (walk.t < expiry) & (walk.line.last < rows - 1)

    start, none = jnp.zeros((), jnp.int32), jnp.zeros((), zero.dtype)
    dates, landmarks = (jnp.zeros((rows, len(x._fields)), zero.dtype) for x in (Date, Landmark))
    outline = Outline(none - 1, none - 1, *[none] * 6)
    empty = Timeline(dates, landmarks.at[0, -1].set(-1), start, outline)
    return lax.while_loop(unfinished, add, _Walk(empty, none, start, (none, none), none)).line
