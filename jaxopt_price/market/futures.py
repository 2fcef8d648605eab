"""Treat a future, which has no drift, as a stock whose yield is the rate (Black, 1976)."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..booleans import with_booleans
from ..limits import Limit, raise_first
from ..runtime.programs import is_traced
from .curves import RateCurve, lengthened
from .state import Market


def broadcast_where(where: Any, a: Any, b: Any) -> Array:
    """`jnp.where` for arrays of different ranks, even if rank promotion is turned off."""
    where, a, b = jnp.broadcast_arrays(where, a, b)
    return jnp.where(where, a, b)


def _payouts(market: Market) -> dict[str, Any]:
    """The payouts that must be zero for a future, with each contract's numbers on the last axis."""
    given, cash = market.dividend_yield, market.dividends
    found = {"dividend_yield": given.rates if isinstance(given, RateCurve) else given}
    if cash is not None:
        found |= {"dividends.amounts": cash.amounts, "dividends.fractions": cash.fractions}
    xp = jnp if is_traced(found) else np
    found = {field: xp.atleast_1d(x) for field, x in found.items() if x is not None}
    if not isinstance(given, RateCurve):
        found["dividend_yield"] = xp.asarray(given)[..., None]
    return found


def _either(where: Array, first: Any, second: Any) -> Any:
    """`jnp.where` for rates that may be curves."""
    if not any(isinstance(x, RateCurve) for x in (first, second)):
        return broadcast_where(where, first, second)
    curves = [
        x if isinstance(x, RateCurve) else RateCurve(1.0, jnp.asarray(x)[..., None])
        for x in (first, second)
    ]
    pillars = max((1, *np.shape(x))[-1] for curve in curves for x in (curve.times, curve.rates))
    a, b = (lengthened(x, pillars, jnp) for x in curves)
    times, rates = (
        broadcast_where(where[..., None], *x) for x in ((a.times, b.times), (a.rates, b.rates))
    )
    return RateCurve(times, rates, broadcast_where(where, a.start, b.start))


def as_stock(market: Market) -> Market:
    """The market as methods see it, in which a future is a stock that yields the rate.

    A future with a yield or dividends raises a ValueError, or gets a NaN spot if it is traced.
    """
    if market.is_future is False:
        return market
    market = with_booleans(market, "is_future", "spot")
    future, spot = market.is_future, market.spot
    for field, paid in _payouts(market).items():
        if is_traced((future, paid)):
            spot = broadcast_where(
                broadcast_where(future, (paid != 0).any(axis=-1), False), jnp.nan, spot
            )
            continue
        paid, broken = np.broadcast_arrays(paid, np.asarray(future)[..., None] & (paid != 0))
        batch, rows = paid.shape[:-1], (-1, *paid.shape[-1:] * (paid.shape[-1] > 1))
        rule = "must be zero where is_future, since a future pays nothing and has no drift"
        raise_first([Limit(field, paid.reshape(rows), broken.reshape(rows), rule)], batch)
    given = market.dividend_yield
    if future is True and not isinstance(given, RateCurve) and not np.ndim(given):
        tied = market.rate
    else:
        tied = _either(jnp.asarray(future), market.rate, given)
    return replace(market, spot=spot, dividend_yield=tied, is_future=False)
