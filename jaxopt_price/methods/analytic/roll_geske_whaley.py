"""The American call with one escrowed dividend."""

import math
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ...contracts import American, Option
from ...limits import Limit
from ...market.dividends import counted_amounts
from ...market.state import Market
from ...numerics import bivariate, safe
from ...numerics.bracketed import bracketed_root
from ...numerics.normal import cdf
from ...numerics.pytrees import pytree
from ..base import Method
from ..takes import Takes
from .approximation import CriticalEvaluation
from .black_scholes import black, present_values

# Steps of the safeguarded Newton search for the critical spot. Every contract pays for all of them.
_STEPS = 12


def _dividend(option: Option, market: Market) -> tuple[Array, Array, Array]:
    """The date and size of the dividend that counts, and whether one falls on another date."""
    if market.dividends is None:
        return option.expiry, 0 * option.expiry, jnp.zeros(option.expiry.shape, bool)
    amounts, times = counted_amounts(market.dividends, option.expiry), market.dividends.times
    date = jnp.min(jnp.where(amounts > 0, times, jnp.inf), axis=-1)
    several = jnp.any((amounts > 0) & (times > date[:, None]), axis=-1)
    return jnp.where(date <= option.expiry, date, option.expiry), amounts.sum(axis=-1), several


def _critical(excess: Array, low: Array, income: Array, variance: Array) -> Array:
    """The log of the ex-dividend spot at which exercising and holding are worth the same.

    Amounts are per unit of discounted strike. By parity, the put at that spot is worth the
    dividend's `excess` over the interest on the strike.
    """
    tiny = float(jnp.finfo(excess.dtype).tiny)

    def mismatch(x: Array) -> Array:
        put = black(-1, jnp.exp(x - income), jnp.ones_like(x), variance)
        return jnp.log(excess) - jnp.log(safe.at_least(put + jnp.exp(x) * jnp.expm1(-income), tiny))

    total_std = jnp.sqrt(variance)
    high = jnp.minimum(total_std * (total_std / 2 + 9), -math.log(tiny) / 4)
    start = jnp.where(excess < 0.4 * total_std, jnp.minimum(variance / 2 + total_std, high), low)
    return bracketed_root(mismatch, low - 1e-3, high, start, _STEPS)


@pytree()
class RollGeskeWhaley(Method):
    """Roll (1977), Geske (1979) and Whaley (1981): the American call with one cash dividend.

    It has no settings. It is exact in the escrowed model, and refuses the spot model. It needs a
    flat market with no yield and a rate that is not negative. `evaluate` adds `.critical_spot`,
    above which the call is exercised just before the ex-date.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=82.0, expiry=1 / 3, is_call=True)
    >>> dividends = jp.CashDividends([0.25], [4.0], model="escrowed")
    >>> market = jp.Market(spot=80.0, rate=0.06, vol=0.3, dividends=dividends)
    >>> print(f"{jp.price(option, market, jp.RollGeskeWhaley()):.4f}")
    4.3860
    """

    takes: ClassVar[Takes] = Takes(exercise=(American,), dividends=("escrowed",))
    _most_padded: ClassVar[float] = 8192

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"roll-geske-whaley": cls()}

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        instead = "for RollGeskeWhaley; FiniteDifference has no such limit"
        paid = abs(market.dividend_yield) > 0
        yield Limit("is_call", option.is_call, ~option.is_call, f"must be True {instead}")
        yield Limit("rate", market.rate, market.rate < 0, f"must not be negative {instead}")
        yield Limit("dividend_yield", market.dividend_yield, paid, f"must be zero {instead}")
        rule = f"must span no more than one ex-date {instead}"
        yield Limit("expiry", option.expiry, _dividend(option, market)[2], rule)

    def solve(self, option: Option, market: Market) -> CriticalEvaluation:
        date, amount, _ = _dividend(option, market)
        strike, rate, left = option.strike, market.rate, option.expiry - date
        asset, cash = present_values(option, market)
        income = market.dividend_yield * left  # always zero; kept for its derivative
        early_asset, early_cash = asset * jnp.exp(income), (strike - amount) * jnp.exp(-rate * date)
        before, after = market.vol**2 * date, market.vol**2 * left
        # The better of two fixed dates. It is exact unless the choice depends on the spot.
        fixed = safe.at_least(
            black(1, early_asset, early_cash, before), black(1, asset, cash, before + after)
        )

        eps = float(jnp.finfo(strike.dtype).eps)
        discounted = strike * jnp.exp(-rate * left)
        excess = (amount + strike * jnp.expm1(-rate * left)) / discounted
        tempting = excess > eps
        uncertain = (before > eps**2) & (after > 100 * eps * before) & (after > 1e4 * eps**2)
        choice = tempting & (amount < strike) & uncertain & (asset > eps**2 * cash)
        excess, low, a, c, before, after = (
            jnp.where(choice, x, 0.5)
            for x in (excess, (strike - amount) / discounted, asset, cash, before, after)
        )
        critical = _critical(excess, jnp.log(low), income, after)
        first, whole = jnp.sqrt(before), jnp.sqrt(before + after)
        halves = jnp.array([[0.5], [-0.5]], a.dtype)
        exercised = ((jnp.log(a / c) + income - critical) / first)[None] + halves * first[None]
        in_the_money = (jnp.log(a / c) / whole)[None] + halves * whole[None]
        early, late = cdf(exercised), bivariate.cdf(in_the_money, -exercised, -first / whole)
        value = early_asset * early[0] - early_cash * early[1] + asset * late[0] - cash * late[1]

        spot = jnp.where(
            choice, discounted * jnp.exp(critical) + amount, jnp.maximum(strike, amount)
        )
        return CriticalEvaluation(
            price=jnp.where(choice, safe.floor_value_only(value, fixed), fixed),
            critical_spot=jnp.where(tempting, spot, jnp.inf),
        )
