"""The schedule of a contract's events: its ex-dates and its exercise dates.

The grids, the trees and Monte Carlo all take their events from here, and differ only in how they
put time steps between them. A list is on the last axis, after the contracts' if there are several.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..contracts import American, Bermudan, Option
from ..market import CashDividends, Market
from ..market.dividends import in_life, needs_slope, pays
from ..market.state import is_normal
from ..numerics.loops import element, with_element

# Dates closer than this many years, about 0.03 seconds, count as the same date.
SAME_DATE = 1e-9


class Events(NamedTuple):
    """A list of events. A field is None if no event of the list can have it."""

    times: Array
    counts: Array  # false for padding, and for a date outside the contract's life
    amounts: Array  # the cash dividend
    fractions: Array | None = None  # the proportional dividend
    exercise: Array | None = None  # 1 for a Bermudan date

    def parked(self, time: Array | float) -> "Events":
        """The list with each event that does not count moved to `time`, where it pays nothing."""
        amounts, fractions = jax.tree.map(
            lambda x: jnp.where(jnp.broadcast_to(self.counts, x.shape), x, 0),
            (self.amounts, self.fractions),
        )
        times = jnp.where(self.counts, self.times, time)
        return self._replace(times=times, amounts=amounts, fractions=fractions)

    def in_order(self, latest_first: bool = False) -> "Events":
        """The list sorted by time. Events on the same date keep their order."""
        if self.times.shape[-1] < 2:
            return self
        order = jnp.argsort(-self.times if latest_first else self.times, axis=-1, stable=True)
        return jax.tree.map(
            lambda x: jnp.take_along_axis(x, jnp.broadcast_to(order, x.shape), axis=-1), self
        )


def dates_only(times: Array, counts: Array | bool = True) -> Events:
    """Events on which nothing is paid."""
    return Events(times, jnp.broadcast_to(counts, times.shape), jnp.zeros_like(times))


def joined(*lists: Events | None) -> Events:
    """The lists one after another. At least one must be given."""
    given = [x for x in lists if x is not None]

    def join(*columns: Array | None) -> Any:
        if all(x is None for x in columns):
            return None
        pairs = zip(given, columns, strict=True)
        return jnp.concatenate([jnp.zeros_like(e.times) if x is None else x for e, x in pairs], -1)

    return Events(*map(join, *given))


def ex_dates(dividends: CashDividends | None, expiry: Array, zeros: bool = False) -> Events | None:
    """The ex-dates up to `expiry`.

    A dividend of zero is padding, unless `zeros` is set or the derivative in it is being taken.
    """
    if dividends is None:
        return None
    wanted = pays(dividends) | needs_slope(dividends) | zeros
    counts = in_life(dividends, expiry) & wanted
    return Events(dividends.times, counts, dividends.amounts, dividends.fractions)


def exercise_dates(option: Option) -> Events | None:
    """A Bermudan's dates after today, up to and at expiry."""
    if not isinstance(option.exercise, Bermudan):
        return None
    times = option.exercise.times
    return _in_life(times, option.expiry)._replace(exercise=jnp.ones_like(times))


def watch_dates(option: Option) -> Events | None:
    """The dates on which a barrier is watched, after today and up to and at expiry."""
    times = getattr(option.barrier, "times", None)
    return None if times is None else _in_life(times, option.expiry)


def _in_life(times: Array, expiry: Array) -> Events:
    return dates_only(times, (times > SAME_DATE) & (times <= expiry[..., None] + SAME_DATE))


def all_events(option: Option, market: Market, zeros: bool = False) -> Events | None:
    """The ex-dates and then the exercise dates, or None if there can be neither."""
    lists = ex_dates(market.dividends, option.expiry, zeros), exercise_dates(option)
    return None if all(x is None for x in lists) else joined(*lists)


class Queue(NamedTuple):
    """One contract's events that count, earliest first, to be read one at a time.

    This stands in for `Events.in_order` inside a single CPU kernel, where XLA's sort cannot run.
    """

    events: Events
    order: Array
    length: Array

    @classmethod
    def of(cls, events: Events) -> "Queue":
        """An insertion sort, which needs one pass over a sorted list and skips trailing padding."""
        times, counts = lax.stop_gradient(events.times), events.counts

        def insert(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            def later(hole: Any) -> Array:
                earlier = element(times, element(hole[0], hole[1] - 1))
                return (hole[1] > 0) & element(counts, i) & (earlier > element(times, i))

            def shift(hole: Any) -> Any:
                return with_element(hole[0], hole[1], element(hole[0], hole[1] - 1)), hole[1] - 1

            order = with_element(*lax.while_loop(later, shift, state), i)
            return order, state[1] + element(counts, i)

        end = jnp.max(jnp.where(counts, lax.iota(np.int32, len(times)) + 1, 0))
        empty = jnp.zeros(len(times), np.int32), np.int32(0)
        return cls(events, *lax.fori_loop(np.int32(0), end, insert, empty))

    def event(self, place: Array) -> Events:
        """The event at this `place`. Past the last one, it does not count and is never due."""
        event = jax.tree.map(lambda x: element(x, element(self.order, place)), self.events)
        counts = place < self.length
        return event._replace(times=jnp.where(counts, event.times, jnp.inf), counts=counts)


def is_exercise_date(option: Option, t: Array) -> Array:
    """Whether a Bermudan lists each of the times `t` (..., contract).

    If it is also an ex-date, the holder may exercise just before or just after the dividend.
    """
    return _is_listed(getattr(option.exercise, "times", None), t)


def is_watch_date(option: Option, t: Array) -> Array:
    """Whether a barrier lists each of the times `t` (..., contract)."""
    return _is_listed(getattr(option.barrier, "times", None), t)


def _is_listed(times: Array | None, t: Array) -> Array:
    if times is None:
        return jnp.zeros(t.shape, bool)
    listed = jnp.expand_dims(times, range(t.ndim + 1 - times.ndim))
    return (abs(t[..., None] - listed) <= SAME_DATE).any(axis=-1)


def may_exercise_now(option: Option) -> Array:
    if isinstance(option.exercise, American):
        return jnp.ones(option.expiry.shape, bool)
    return is_exercise_date(option, jnp.zeros_like(option.expiry))


def is_escrowed(market: Market) -> bool:
    """Whether dividends are escrowed. Under normal vol the two dividend models are the same."""
    dividends = market.dividends
    return dividends is not None and (dividends.model == "escrowed" or is_normal(market))
