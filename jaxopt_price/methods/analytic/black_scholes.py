"""The European closed form."""

import jax.numpy as jnp
from jax import Array

from ...contracts import European, Option, sign
from ...market import Market, VolCurve
from ...market.curves import accrued, variance
from ...market.model import Model
from ...market.state import escrow
from ...numerics.normal import cdf
from ...numerics.pytrees import pytree
from ...numerics.safe import at_least
from ..base import Evaluation, Method


def black(side: Array | float, asset: Array, cash: Array, total_variance: Array) -> Array:
    """The option to receive (`side` +1) or deliver (-1) an asset for cash, both as worth today."""
    # Below this the time value is lost in rounding, and second derivatives would overflow.
    tiny = float(jnp.finfo(asset.dtype).eps) ** 2
    certain = (total_variance <= tiny) | (asset <= tiny * cash) | (cash <= tiny * asset)
    a, c, v = (jnp.where(certain, 1, x) for x in (asset, cash, total_variance))
    deviation = jnp.sqrt(v)
    d = jnp.log(a / c) / deviation + 0.5 * deviation
    value = side * (a * cdf(side * d) - c * cdf(side * (d - deviation)))
    return jnp.where(certain, at_least(side * (asset - cash), 0), value)


def present_values(option: Option, market: Market) -> tuple[Array, Array]:
    """Today's worth of the stock and of the strike, both delivered at expiry."""
    expiry = option.expiry
    risky = market.spot - escrow(market, expiry, jnp.zeros_like(expiry))
    return (
        risky * jnp.exp(-accrued(market.dividend_yield, expiry)),
        option.strike * jnp.exp(-accrued(market.rate, expiry)),
    )


def european_price(option: Option, market: Market) -> Array:
    """The price if exercised at expiry only, with any cash dividends taken as escrowed."""
    return black(sign(option), *present_values(option, market), variance(market.vol, option.expiry))


def has_closed_form(market: Market) -> bool:
    """Whether the stock at expiry is lognormal."""
    plain_vol = isinstance(market.vol, VolCurve) or not isinstance(market.vol, Model)
    return plain_vol and (market.dividends is None or market.dividends.model == "escrowed")


@pytree()
class BlackScholes(Method):
    """Black and Scholes (1973) with Merton's continuous yield: exact for European options.

    Takes term structures and escrowed dividends.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=True, exercise=jp.European())
    >>> future = jp.Market(spot=100.0, rate=0.05, dividend_yield=0.05, vol=0.2)
    >>> print(f"{jp.price(option, future, jp.BlackScholes()):.4f}")
    7.5771
    """

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"black-scholes": cls()}

    def check(self, option: Option, market: Market) -> None:
        if not isinstance(option.exercise, European):
            self.refuse("price early exercise", "IntegralEquation or FiniteDifference")
        if not has_closed_form(market):
            self.refuse("price spot-model dividends, or local or nonlinear vol")

    def tile(self) -> int:
        return 512

    def solve(self, option: Option, market: Market) -> Evaluation:
        return Evaluation(price=european_price(option, market))
