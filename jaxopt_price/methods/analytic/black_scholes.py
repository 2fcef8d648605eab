"""The European closed form."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ...contracts import European, Option, sign
from ...market import Market
from ...market.curves import VarianceCurve, accrued, variance
from ...market.dividends import retained
from ...market.state import escrow, is_normal
from ...models.normal import NormalVol
from ...numerics.normal import cdf
from ...numerics.pytrees import pytree
from ...numerics.safe import at_least, floor_value_only, is_positive, sqrt
from ..base import Evaluation, Method
from ..derivatives import Greeks, differentiate
from ..takes import Takes
from .bachelier import bachelier, implied_normal_std
from .log_black import invert


def black(side: Array | float, asset: Array, cash: Array, total_variance: Array) -> Array:
    """Black's formula for a call (`side` +1) or a put (-1), from both legs' present values."""
    # Below this the time value is lost in rounding, and second derivatives would overflow.
    tiny = float(jnp.finfo(asset.dtype).eps) ** 2
    degenerate = (total_variance <= tiny) | (asset <= tiny * cash) | (cash <= tiny * asset)
    a, c, v = (jnp.where(degenerate, 1, x) for x in (asset, cash, total_variance))
    total_std = jnp.sqrt(v)
    d = jnp.log(a / c) / total_std + 0.5 * total_std
    # Use put-call parity and the out-of-the-money option, whose time value keeps all its digits.
    gain = side * (asset - cash)
    pays = is_positive(gain)
    intrinsic = floor_value_only(jnp.where(pays, gain, 0 * gain), jnp.zeros_like(gain))
    side = jnp.where(pays, -1, 1).astype(gain.dtype) * side
    time_value = side * (a * cdf(side * d) - c * cdf(side * (d - total_std)))
    return intrinsic + jnp.where(degenerate, 0, time_value)


def present_values(option: Option, market: Market) -> tuple[Array, Array]:
    """The present values of the stock and of the strike, both delivered at expiry."""
    expiry = option.expiry
    risky = market.spot - escrow(market, expiry, jnp.zeros_like(expiry))
    left = retained(market.dividends, expiry)
    return (
        risky * jnp.exp(-accrued(market.dividend_yield, expiry)) * left,
        option.strike * jnp.exp(-accrued(market.rate, expiry)),
    )


def european_price(option: Option, market: Market) -> Array:
    """The price if exercised at expiry only, with any cash dividends taken as escrowed."""
    asset, cash = present_values(option, market)
    if is_normal(market):
        total_std = market.vol.vol * sqrt(option.expiry)
        discount = jnp.exp(-accrued(market.rate, option.expiry))
        return bachelier(sign(option) * (asset - cash), discount * total_std)
    return black(sign(option), asset, cash, variance(market.vol, option.expiry))


def european_std(
    option: Option, market: Market, legs: tuple[Array, Array], quote: Array
) -> tuple[Array, Array]:
    """The σ√T at which the closed form gives `quote`, and its slope there; NaN if there is none.

    The `legs` are the present values of the stock and of the strike.
    """
    (asset, cash), gain = legs, sign(option) * (legs[0] - legs[1])
    if is_normal(market):
        discount = jnp.exp(-accrued(market.rate, option.expiry))
        total_std, slope = implied_normal_std(gain, quote)
        return total_std / discount, slope * discount
    total_std, slope = invert(jnp.log(cash / asset), jnp.log((quote - at_least(gain, 0)) / asset))
    return total_std, slope * asset


@pytree()
class BlackScholes(Method):
    """Black and Scholes (1973) with Merton's continuous yield: exact for European options.

    It has no settings. It takes curves of rate, yield and vol, and escrowed and proportional
    dividends. Under `NormalVol` it is Bachelier's formula.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=True, exercise=jp.European())
    >>> future = jp.Market(spot=100.0, rate=0.05, vol=0.2, is_future=True)
    >>> print(f"{jp.price(option, future, jp.BlackScholes()):.4f}")
    7.5771
    """

    takes: ClassVar[Takes] = Takes(
        exercise=(European,),
        vols=(float, VarianceCurve, NormalVol),
        rate_curves=True,
        dividends=("escrowed", "proportional"),
    )
    _reverse: ClassVar[bool] = True
    _most_padded: ClassVar[float] = 8192

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"black-scholes": cls()}

    def tile(self) -> int:
        return 512

    def solve(self, option: Option, market: Market) -> Evaluation:
        return Evaluation(price=european_price(option, market))

    def greeks(self, option: Option, market: Market, higher: bool) -> Greeks:
        # For these few inputs, forward mode is as cheap.
        return differentiate(self.price, option, market, higher, False)
