"""A contract's ex-dates and exercise dates, in order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import Option
from ...market import Market
from ...numerics.loops import element, with_element
from ...numerics.surrogate import is_differentiated
from ..schedule import ex_dates, exercise_dates


class Event(NamedTuple):
    time: Array
    amount: Array
    fraction: Array | None
    exercise: Array | None  # 1 for a Bermudan date


class Events(NamedTuple):
    listed: Event
    order: Array  # the indices of the events that count, earliest first
    n_events: Array

    def event(self, index: Array) -> Event:
        """The event at `index` in order of time. Past the last one, the time is infinite."""
        event = jax.tree.map(lambda x: element(x, element(self.order, index)), self.listed)
        return event._replace(time=jnp.where(index < self.n_events, event.time, jnp.inf))


def _sorted_order(times: Array, counts: Array) -> tuple[Array, Array]:
    """Insertion sort, which needs one pass if the list is sorted and skips trailing padding."""

    def insert(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, n_events = state

        def later(hole: Any) -> Array:
            earlier = element(times, element(hole[0], hole[1] - 1))
            return (hole[1] > 0) & element(counts, i) & (earlier > element(times, i))

        def shift(hole: Any) -> Any:
            return with_element(hole[0], hole[1], element(hole[0], hole[1] - 1)), hole[1] - 1

        return with_element(
            *lax.while_loop(later, shift, (order, n_events)), i
        ), n_events + element(counts, i)

    end = jnp.max(jnp.where(counts, lax.iota(np.int32, len(times)) + 1, 0))
    return lax.fori_loop(np.int32(0), end, insert, (jnp.zeros(len(times), np.int32), np.int32(0)))


def listed_events(option: Option, market: Market, zeros: bool) -> tuple[Event, Array] | None:
    """All the events, and which of them count. Dividends of zero count only if `zeros` is set."""
    parts, counts = [], []
    if (dividends := market.dividends) is not None:
        # A dividend of zero is padding, unless its slope is wanted.
        wanted = is_differentiated(dividends.amounts, dividends.fractions) | zeros
        paid = ex_dates(dividends, option.expiry, wanted)
        parts.append(Event(paid.times, dividends.amounts, dividends.fractions, None))
        counts.append(paid.counts)
    if (listed := exercise_dates(option)) is not None:
        times = listed.times
        parts.append(Event(times, jnp.zeros_like(times), None, jnp.ones_like(times)))
        counts.append(listed.counts)
    if not parts:
        return None

    def joined(*columns: Array | None) -> Any:
        if all(x is None for x in columns):
            return None
        pairs = zip(parts, columns, strict=True)
        return jnp.concatenate([jnp.zeros_like(p.time) if x is None else x for p, x in pairs])

    return Event(*map(joined, *parts)), jnp.concatenate(counts)


def events(option: Option, market: Market, zeros: bool) -> Events | None:
    if (found := listed_events(option, market, zeros)) is None:
        return None
    listed, counts = found
    return Events(listed, *_sorted_order(lax.stop_gradient(listed.time), counts))
