"""European options under any model that has a characteristic function."""

import math
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..contracts import European, Option, sign
from ..limits import Limit
from ..market import Market
from ..market.curves import VarianceCurve, variance
from ..models.interfaces import CharacteristicModel
from ..numerics import complex_pairs as pairs
from ..numerics import filon
from ..numerics.complex_pairs import Complex
from ..numerics.pytrees import pytree, static
from ..numerics.safe import floor_value_only
from ..runtime.programs import is_traced
from .analytic.black_scholes import black, present_values
from .base import Evaluation, Method
from .takes import Takes

# The largest error estimate that is accepted, as a share of √(stock × strike) in today's money.
# That is 0.002 at the money on a spot of 100, a fifth of a cent.
_MAX_ERROR = 2e-5
_VOLS = (float, VarianceCurve, CharacteristicModel)


@pytree(kw_only=True)
class FourierEvaluation(Evaluation):
    """`error` is an estimate of the error of the integration, in currency."""

    error: Array


def log_characteristic(market: Market, u: Array, expiry: Array) -> Array:
    """log E exp(iuX) at `u` (point, contract), where X is the log of the stock over its forward."""

    def at(u: Array) -> Array:
        if isinstance(market.vol, CharacteristicModel):
            found = market.vol.log_characteristic(u, expiry)
        else:
            found = -u * (u + 1j) * (variance(market.vol, expiry) / 2)
        return found if market.jumps is None else found + market.jumps.log_characteristic(u, expiry)

    return jax.vmap(at)(u)


@pytree()
class Fourier(Method):
    """European options by Lewis's (2001) integral, with rate curves and escrowed dividends.

    It takes a flat vol, a `VolCurve` or any `CharacteristicModel`, each with or without jumps.
    `evaluate` adds `.error`, an estimate of the integration error in currency. A contract is
    refused if that exceeds 2e-5 of the geometric mean of the discounted forward and strike.

    Attributes:
        panels: the number of panels in the integral, each of 12 points.

    Raises:
        ValueError: if there are fewer than 8 panels.

    >>> import jaxopt_price as jp
    >>> vol, jumps = jp.Heston(0.04, 2.0, 0.04, 0.25, -0.5), jp.MertonJumps(0.2, -0.5, 0.4)
    >>> put = jp.Option(strike=100.0, expiry=0.5, is_call=False, exercise=jp.European())
    >>> market = jp.Market(spot=100.0, rate=0.03, vol=vol, jumps=jumps)
    >>> print(f"{jp.price(put, market, jp.Fourier()):.5f}")
    6.58991
    """

    panels: int = static(default=16)

    takes: ClassVar[Takes] = Takes(
        exercise=(European,),
        vols=_VOLS,
        jumps_on=_VOLS,
        rate_curves=True,
        dividends=("escrowed", "proportional"),
    )
    _reverse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.panels < 8:
            raise ValueError(f"panels must be at least 8, not {self.panels}")

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"fourier": cls()}

    def tile(self) -> int:
        return 16

    def price_error(self, option: Option) -> Array:
        return 1e-9 * option.strike

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        # Under tracing, `solve` already gives NaN, and this would only repeat the integral.
        if not is_traced((option, market)):
            _, error, is_rough = jax.jit(self._integral)(option, market)
            rule = (
                "leaves the stock's distribution so nearly discrete that Fourier's error may be "
                "{:.1g}: give it more panels, or use FiniteDifference"
            )
            yield Limit("expiry", option.expiry, is_rough, rule, error)

    def _integral(self, option: Option, market: Market) -> tuple[Array, Array, Array]:
        """The price, the estimate of its error, and whether that is too large."""
        side, (asset, cash) = sign(option), present_values(option, market)
        tiny = float(jnp.finfo(asset.dtype).eps)
        degenerate = (option.expiry == 0) | (asset <= tiny * cash) | (cash <= tiny * asset)
        a, c, expiry = (jnp.where(degenerate, 1, x) for x in (asset, cash, option.expiry))
        moneyness = jnp.log(a / c)[None]
        # If the distribution has an atom, its characteristic function never decays. This small
        # added variance makes it decay.
        min_variance = 2e-12 if asset.dtype == jnp.float64 else 1e-8

        def log_integrand(u: Array) -> Complex:
            found = log_characteristic(market, lax.complex(u, jnp.full_like(u, -0.5)), expiry)
            z = u * u + 0.25
            real = found.real - z * (min_variance / 2) - pairs.real_log(z)
            return Complex(real, found.imag + u * moneyness)

        integral, error = filon.integrate(log_integrand, jnp.full_like(a, 0.5), self.panels)
        size = jnp.sqrt(a * c)
        value = jnp.where(option.is_call, a, c) - size / math.pi * integral
        floor = black(side, asset, cash, jnp.zeros_like(a))
        error = jnp.where(degenerate, 0, error / math.pi)
        return (
            jnp.where(degenerate, floor, floor_value_only(value, floor)),
            size * error,
            error > _MAX_ERROR,
        )

    def solve(self, option: Option, market: Market) -> FourierEvaluation:
        price, error, is_rough = self._integral(option, market)
        refused = jnp.where(is_rough, jnp.nan, 1).astype(price.dtype)
        return FourierEvaluation(price=price * refused, error=error)
