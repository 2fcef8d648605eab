"""Rates and forwards to an expiry, computed as the pricing methods compute them."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..market import CashDividends, Market, RateCurve
from ..market.dividends import padded_length
from ..market.padding import padded
from ..market.state import escrow, growth
from ..runtime.batch import is_traced, map_rows
from ..timekeeping.zero_curve import zero_rates_at
from .batching import map_points
from .errors import SurfaceError

_TILE = 256
# In years: an expiry this long spans a cycle of dividends, so its yield can be extended.
_LONG = 0.25
# The slope between forwards is taken from an expiry at most this share of the last, since the noise
# in two forwards that are days apart would swamp it.
_APART = 0.8


def zero_rates(rate: Any, expiry: np.ndarray) -> np.ndarray:
    """Return the zero rate to each expiry, from a number, an array or a `RateCurve`."""
    if not isinstance(rate, RateCurve):
        return np.asarray(rate, float)
    times, rates = np.asarray(rate.times, float), np.asarray(rate.rates, float)
    if times.ndim != 1 or times.shape != rates.shape or (np.diff(times, prepend=0) <= 0).any():
        raise SurfaceError("a chain's curve needs one rate at each of its times, which must rise")
    return np.asarray(zero_rates_at(times, rates, expiry, float(rate.start)))


def stacked_dividends(each: list[CashDividends | None]) -> CashDividends:
    """Stack the schedules as rows, padded with zeros to one of the few compiled lengths."""
    counts = [0 if x is None else np.shape(x.times)[-1] for x in each]
    times, amounts = np.zeros((2, len(each), padded_length(max([1, *counts]))))
    for row, (own, count) in enumerate(zip(each, counts, strict=True)):
        if own is not None:
            times[row, :count], amounts[row, :count] = own.times, own.amounts
    return CashDividends(times, amounts, next((x.model for x in each if x is not None), "spot"))


def _forward(market: Market, expiry: Array) -> Array:
    return (market.spot - escrow(market, expiry, jnp.zeros_like(expiry))) * growth(market, expiry)


def forward_in(market: Market, expiry: np.ndarray) -> np.ndarray:
    """Return the forward to each expiry, in a market that may have curves and dividends."""
    return map_points(_forward, padded(replace(market, vol=None)), expiry, _TILE)


def forward(spot: Any, dividends: CashDividends | None, carry: Any, expiry: Any) -> Any:
    """Return the forward, given `carry` = rate - yield. `dividends` may have a row per expiry."""
    if is_traced((spot, dividends, carry, expiry)):
        market = Market(spot=spot, rate=carry, dividends=dividends)
        return map_rows(_forward, (market, expiry), _TILE)
    if dividends is None or np.ndim(dividends.times) == 1:
        dividends = jax.tree.map(lambda x: x[0], stacked_dividends([dividends]))
    # Both models of dividends have the same forward, so one program serves them.
    market = Market(spot=spot, rate=carry, dividends=replace(dividends, model="spot"))  # type: ignore[type-var]
    return forward_in(market, expiry)


def to_expiry(times: Any, values: Any, expiry: Any, xp: Any, tail: Any = None) -> Any:
    """Interpolate a zero rate or yield, so that its product with time is piecewise linear.

    It is constant before `times`. After them the product has the slope `tail`, or without one the
    value stays constant too. `xp` is `numpy` or `jax.numpy`.
    """
    within = xp.where(expiry < times[0], times[0], xp.where(expiry > times[-1], times[-1], expiry))
    found = xp.interp(within, times, values * times) / within
    if tail is None:
        return found
    later = xp.where(expiry > times[-1], expiry, times[-1])
    return found + (tail - values[-1]) * (1 - times[-1] / later)


def tail_slope(times: np.ndarray, values: np.ndarray, otherwise: float) -> float:
    """Return the slope of an implied yield or carry times time, between the last expiries.

    A short expiry's own yield is mostly any error in the spot, or one dividend, spread over a few
    days. Those cancel in the slope. A single expiry that is short gives `otherwise`.
    """
    if len(times) == 1:
        return float(values[0] if times[0] >= _LONG else otherwise)
    first = max(int(np.searchsorted(times, _APART * times[-1], "right")) - 1, 0)
    accrued = values * times
    return float((accrued[-1] - accrued[first]) / (times[-1] - times[first]))
