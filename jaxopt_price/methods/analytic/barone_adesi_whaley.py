"""The quadratic approximation."""

import jax.numpy as jnp
from jax import Array

from ...numerics import safe
from ...numerics.bracketed import bracketed_root
from ...numerics.exponentials import exprel
from ...numerics.normal import cdf
from ...numerics.pytrees import pytree
from ..base import Method
from ..integral.put import Put, european, fixed_date_value
from .approximation import Approximation, larger_root

# Steps of the safeguarded Newton search for the boundary. Every contract pays for all of them.
_STEPS = 12


@pytree()
class BaroneAdesiWhaley(Approximation):
    """Barone-Adesi and Whaley (1987): the European price plus a power of the spot.

    It approximates an American option in a flat market without cash dividends, and has no settings.
    It is good for expiries of months and poor for years, and may be too high or too low. `evaluate`
    adds `.critical_spot`, the spot at which exercise begins.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=80.0, expiry=0.25, is_call=False)
    >>> market = jp.Market(spot=80.0, rate=0.08, vol=0.4)
    >>> print(f"{jp.price(option, market, jp.BaroneAdesiWhaley()):.4f}")
    5.6799
    """

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"barone-adesi-whaley": cls()}

    def _held(self, put: Put, is_call: Array, depth: Array) -> tuple[Array, Array]:
        r, q, s = put.r, put.q, put.s
        # The premium is proportional to exp(power * depth) for the mirrored put. Only here do calls
        # differ: the paper's time factor is built on the rate, which for them is the put's yield.
        level = jnp.where(is_call, r - q + 1 / exprel(-q), 1 / exprel(-r))
        power = larger_root(s * s, q - r + s * s / 2, level)
        interest, income = -jnp.expm1(-r), -jnp.expm1(-q)

        tiny = float(jnp.finfo(s.dtype).tiny)

        def gain_and_loss(edge: Array, markup: Array | float) -> tuple[Array, Array]:
            """Two positive terms whose difference is the exercise value less the European value."""
            d, spot = (r - q - edge) / s, markup * jnp.exp(-edge)
            loss = spot * (jnp.exp(-q) * cdf(d + s / 2) + jnp.where(income < 0, 0, income))
            gain = interest - spot * jnp.where(income < 0, income, 0)
            return gain, loss - jnp.exp(-r) * cdf(d - s / 2)

        def mismatch(edge: Array) -> Array:
            """The smooth-pasting condition in logs, which is nearly linear even at a tiny rate."""
            gain, loss = gain_and_loss(edge, 1 + 1 / power)
            return jnp.log(gain) - jnp.log(safe.at_least(loss, tiny))

        start = jnp.where(q > r, jnp.log(income / interest), 0)
        high = start + jnp.log1p(1 / power) + jnp.abs(r - q) + s * (s / 2 + 9)
        start += jnp.minimum(s, jnp.log1p(1 / power))
        edge = bracketed_root(mismatch, jnp.zeros_like(s), high, start, _STEPS)
        gain, loss = gain_and_loss(edge, 1)
        premium = (gain - loss) * jnp.exp(power * jnp.where(depth < edge, depth - edge, 0))
        # The formula does not tend to the true price as the vol vanishes, so it is capped by a
        # bound that does. Vol can add no more than the stock's expected worst shortfall against its
        # forward.
        at_expiry, shortfall = european(put), s * (0.8 + s / 2) * jnp.exp(safe.at_least(-q, 0))
        ceiling = fixed_date_value(put, at_expiry) + put.spot * shortfall
        value = at_expiry + put.strike * premium
        return jnp.where(value > ceiling, ceiling, value), edge
