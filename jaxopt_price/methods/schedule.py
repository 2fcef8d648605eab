"""A contract's schedule of events: which ex-dates and exercise dates count.

The grids, the trees and Monte Carlo all start from these lists, and then put them on their own time
steps. A list is on the last axis, after the contracts' if there are several.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..contracts import American, Bermudan, Option
from ..market import CashDividends, Market
from ..market.dividends import in_life, pays
from ..market.state import is_normal

# Dates closer than this many years, about 0.03 seconds, count as the same date.
SAME_DATE = 1e-9


class Events(NamedTuple):
    """Events of one kind, in the order in which they were given."""

    times: Array
    counts: Array  # false for padding, and for a date outside the contract's life


def ex_dates(dividends: CashDividends, expiry: Array, zeros: Array | bool = False) -> Events:
    """The ex-dates in the contract's life. A dividend of zero is padding, unless `zeros` is set."""
    return Events(dividends.times, in_life(dividends, expiry) & (pays(dividends) | zeros))


def exercise_dates(option: Option) -> Events | None:
    """A Bermudan's dates after today, up to and at expiry."""
    if not isinstance(option.exercise, Bermudan):
        return None
    times = option.exercise.times
    return Events(times, (times > SAME_DATE) & (times <= option.expiry[..., None] + SAME_DATE))


def is_exercise_date(option: Option, t: Array) -> Array:
    """Whether a Bermudan lists each of the times `t` (..., contract).

    If it is also an ex-date, the holder may exercise just before or just after the dividend.
    """
    if not isinstance(option.exercise, Bermudan):
        return jnp.zeros(t.shape, bool)
    listed = jnp.expand_dims(option.exercise.times, range(t.ndim - option.expiry.ndim))
    return (abs(t[..., None] - listed) <= SAME_DATE).any(axis=-1)


def may_exercise_now(option: Option) -> Array:
    if isinstance(option.exercise, American):
        return jnp.ones(option.expiry.shape, bool)
    return is_exercise_date(option, jnp.zeros_like(option.expiry))


def is_escrowed(market: Market) -> bool:
    """Whether dividends are escrowed. Under normal vol the two dividend models are the same."""
    dividends = market.dividends
    return dividends is not None and (dividends.model == "escrowed" or is_normal(market))
