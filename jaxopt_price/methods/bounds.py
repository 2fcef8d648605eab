"""The no-arbitrage bounds on a price, which are its limits at zero and at infinite vol."""

import jax.numpy as jnp
from jax import Array

from ..contracts import American, European, Option, payoff
from ..market import Market, RateCurve
from ..market.curves import accrued
from ..market.state import escrow, growth, is_flat, is_normal
from ..numerics.safe import at_least
from .analytic.black_scholes import present_values
from .integral.put import as_put, fixed_date_value
from .pde.segments import segments
from .pde.zero_vol import zero_vol_value
from .schedule import is_escrowed, may_exercise_now


def _max_discount(rate: Array | RateCurve, option: Option) -> Array:
    """The largest discount factor to any date on which the option might be exercised."""
    times = option.expiry[None]
    if not isinstance(option.exercise, European):
        pillars = (rate.times - rate.start[:, None]).T if isinstance(rate, RateCurve) else times
        times = jnp.concatenate([times, 0 * times, jnp.clip(pillars, 0, times)])
    return jnp.exp(-accrued(rate, times).min(axis=0))


def value_now(option: Option, market: Market) -> Array:
    """The payoff of exercising today, or zero if that is not allowed."""
    return jnp.where(may_exercise_now(option), payoff(option, market.spot), 0)


def may_dip(option: Option, market: Market) -> Array | None:
    """Which puts may be worth less at some vol than at zero vol; None if none can be.

    Vol lowers a put's value on paths where the stock falls too far to pay its dividends in full,
    and raises it on paths where the stock passes the strike. The first kind of path is the less
    likely unless the dividends are a large part of the spot. The test has a margin of a factor of
    two.
    """
    if market.dividends is None or is_escrowed(market):
        return None
    owed = escrow(market, option.expiry, jnp.zeros_like(option.expiry))
    strike = option.strike * jnp.maximum(1 / growth(market, option.expiry), 1)
    return ~option.is_call & (2 * owed * (strike + market.spot) > market.spot**2)


def price_bounds(option: Option, market: Market) -> tuple[Array, Array]:
    """A lower and an upper bound on the price at any vol, which may not be the tightest.

    A put that `may_dip` can fall below the lower bound.
    """
    dates = segments(option, market)
    lower = zero_vol_value(option, market, dates, dates.last, market.spot - dates.later[-1])
    lower = at_least(lower, value_now(option, market))
    if isinstance(option.exercise, American) and is_flat(market) and market.dividends is None:
        lower = fixed_date_value(as_put(option, market), lower)

    if is_normal(market):
        return lower, jnp.where(option.expiry > 0, jnp.inf, lower)
    call = market.spot * _max_discount(market.dividend_yield, option)
    if isinstance(option.exercise, European) and is_escrowed(market):
        call = present_values(option, market)[0]
    upper = jnp.where(option.is_call, call, option.strike * _max_discount(market.rate, option))
    return lower, jnp.where((option.expiry > 0) & (market.spot > 0), upper, lower)
