"""The market, and the quantities that methods derive from it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..limits import Limit, finite, not_negative
from ..numerics.pytrees import Numbers, RealValued, pytree, switch
from .coordinates import LOG, PRICE, Coordinate
from .curves import RateCurve, VarianceCurve, accrued
from .dividends import CashDividends, counted_amounts, dividend_limits, retained
from .model import Model


@pytree(kw_only=True)
class Market(RealValued):
    """The spot, rates, dividends and vol under which options are priced.

    Each number may be a scalar, a list or an array. They broadcast against each other and against
    the numbers of the `Option`. Values are checked when the market is used, not when it is made.

    Attributes:
        spot: the price of the underlying. It may be negative only under `NormalVol`.
        rate: the continuously compounded interest rate as a decimal (0.05 is 5%), or a `RateCurve`.
        vol: the annual vol as a decimal, a `VolCurve`, or a model such as `Heston` or `LocalVol`.
            Only `implied_vol` works without it.
        dividend_yield: the continuously compounded yield as a decimal, or a `RateCurve`. For a
            currency, it is the foreign interest rate.
        dividends: discrete dividends, which are paid in addition to the yield.
        is_future: whether the spot is a futures price, which has no drift and must have no yield or
            dividends. Rho is then taken at a fixed futures price.
        jumps: jumps in the stock in addition to the vol, such as `MertonJumps` or `KouJumps`.
    """

    spot: Numbers
    rate: Numbers
    vol: Numbers = None
    dividend_yield: Numbers = 0.0
    dividends: CashDividends | None = None
    is_future: Numbers = switch(default=False)
    jumps: Any = None


def is_flat(market: Market) -> bool:
    """Whether rate, yield and vol are plain numbers."""
    return not any(isinstance(x, Model) for x in (market.rate, market.dividend_yield, market.vol))


def is_lognormal(market: Market) -> bool:
    """Whether the vol depends on time alone."""
    return isinstance(market.vol, VarianceCurve) or not isinstance(market.vol, Model)


def coordinate(market: Market) -> Coordinate:
    return market.vol._coordinate if isinstance(market.vol, Model) else LOG


def is_normal(market: Market) -> bool:
    """Whether the model is Bachelier's, in which prices may be negative."""
    return coordinate(market) is PRICE


def with_flat_vol(market: Market, vol: Numbers) -> Market:
    """The market at a flat `vol`. A normal vol stays normal, and a trading clock is kept."""
    model = market.vol
    return replace(market, vol=model._at_flat_vol(vol) if isinstance(model, Model) else vol)


def without_empty_dividends(market: Market) -> Market:
    """The market with None in place of an empty list of dividends."""
    dividends = market.dividends
    if isinstance(dividends, CashDividends) and np.shape(dividends.times)[-1:] == (0,):
        return replace(market, dividends=None)
    return market


def carry(market: Market, t: Array) -> Array:
    """The integral of rate less yield from now to `t`."""
    return accrued(market.rate, t) - accrued(market.dividend_yield, t)


def jump_drift(market: Market, t: Array) -> Array:
    """The drift from now to `t` (..., contract) that compensates for the mean of the jumps."""
    if market.jumps is None:
        return jnp.zeros_like(t)
    return -jnp.broadcast_to(market.jumps.compensator(), t.shape) * t


def drift(market: Market, t: Array) -> Array:
    """The log of the stock's expected growth up to `t`, if it meets no jump and no dividend."""
    return carry(market, t) if market.jumps is None else carry(market, t) + jump_drift(market, t)


def growth(market: Market, t: Array) -> Array:
    """The forward to `t` over the spot, before any cash dividend."""
    return jnp.exp(carry(market, t)) * retained(market.dividends, t)


def escrow(market: Market, expiry: Array, t: Array) -> Array:
    """The value at `t` (..., contract) of the cash dividends in (t, expiry].

    They are discounted at the stock's growth rate, so both dividend models have the same forward.
    """
    if market.dividends is None:
        return jnp.zeros_like(t)
    times = market.dividends.times.T
    today = counted_amounts(market.dividends, expiry).T
    today /= growth(market, jnp.where(today == 0, jnp.clip(times, 0, expiry[None]), times))
    times, today = (jnp.expand_dims(x, range(1, t.ndim)) for x in (times, today))
    return jnp.sum(jnp.where(times > t[None], today, 0), axis=0) * growth(market, t)


def shifted(x: Any, level: Array, years: Array) -> Any:
    """A rate, yield or vol, higher by `level` and seen `years` later."""
    return x.moved(level, years) if isinstance(x, Model) else x + level


def moved_market(
    market: Market, *, spot: Array, vol: Array, rate: Array, dividend_yield: Array, years: Array
) -> Market:
    """The market with each amount added, `years` later. Curves keep their calendar dates."""
    dividends = market.dividends
    if dividends is not None:
        dividends = replace(dividends, times=dividends.times - years[..., None])
    return replace(
        market,
        spot=market.spot + spot,
        rate=shifted(market.rate, rate, years),
        vol=shifted(market.vol, vol, years),
        dividend_yield=shifted(market.dividend_yield, dividend_yield, years),
        dividends=dividends,
        jumps=market.jumps and market.jumps.moved(jnp.zeros_like(years), years),
    )


def check_market_types(market: Market) -> None:
    for name in ("rate", "dividend_yield"):
        x = getattr(market, name)
        if x is None or (isinstance(x, Model) and not isinstance(x, RateCurve)):
            raise TypeError(f"{name} must be a number, an array or a RateCurve, not {x!r}")
    if isinstance(market.vol, RateCurve):
        raise TypeError("vol cannot be a RateCurve: use a VolCurve")
    if not isinstance(market.dividends, CashDividends | None):
        raise TypeError(f"dividends must be CashDividends or None, not {market.dividends!r}")


def market_limits(market: Market) -> Iterator[Limit]:
    rule = "must not be negative, except under NormalVol (--vol-model normal)"
    yield Limit("spot", market.spot, market.spot < coordinate(market).lowest, rule)
    yield finite("spot", market.spot)
    for name in ("rate", "dividend_yield", "vol"):
        x = getattr(market, name)
        if isinstance(x, Model):
            yield from x.limits(name)
        elif x is not None:
            yield from not_negative(name, x) if name == "vol" else [finite(name, x)]
    if market.dividends is not None:
        yield from dividend_limits(market.dividends)
    if market.jumps is not None:
        yield from market.jumps.limits("jumps")


def escrow_limits(market: Market, expiry: Array) -> Iterator[Limit]:
    if (
        market.dividends is not None
        and market.dividends.model == "escrowed"
        and not is_normal(market)
    ):
        owed = escrow(market, expiry, jnp.zeros_like(expiry))
        rule = "must cover the escrowed dividends, worth {:.6g}; model='spot' has no such limit"
        yield Limit("spot", market.spot, market.spot < owed, rule, owed)
