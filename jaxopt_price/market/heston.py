"""Heston's stochastic variance."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from ..limits import Limit, not_negative
from ..numerics import safe
from ..numerics.exponentials import exprel
from ..numerics.pytrees import Numbers, pytree
from .model import Model


@pytree()
class Heston(Model):
    """Heston (1993): the variance starts at `v0`, and dv = κ (θ - v) dt + σ √v dW.

    `rho` is the correlation of W with the stock. 2κθ may be below σ². Vega is the slope when √v0
    and √θ rise together, so at `sigma=0` and `v0=theta` it is Black and Scholes's.

    >>> import jaxopt_price as jp
    >>> vol = jp.Heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
    >>> market = jp.Market(spot=100.0, rate=0.01, dividend_yield=0.02, vol=vol)
    >>> put = jp.Option(strike=100.0, expiry=1.0, is_call=False, exercise=jp.European())
    >>> print(f"{jp.price(put, market):.8f}")
    17.05527096
    """

    v0: Numbers
    kappa: Numbers
    theta: Numbers
    sigma: Numbers
    rho: Numbers

    def moved(self, level: Array, years: Array) -> Self:
        def shifted(variance: Array) -> Array:
            root = safe.sqrt(variance)
            return jnp.where(level < -root, 0, variance + level * (2 * root + level))

        return replace(self, v0=shifted(self.v0), theta=shifted(self.theta))

    def limits(self, field: str) -> Iterator[Limit]:
        for name in ("v0", "kappa", "theta", "sigma"):
            yield from not_negative(f"{field}.{name}", getattr(self, name))
        yield Limit(f"{field}.rho", self.rho, abs(self.rho) > 1, "must lie between -1 and 1")


def memory(model: Heston, t: Array) -> Array:
    """The integral of exp(-κ s) up to `t`: for how long today's variance counts."""
    return t * exprel(-model.kappa * t)


def total_variance(model: Heston, t: Array) -> Array:
    """The expected integral of the variance from now to `t`."""
    return model.theta * t + (model.v0 - model.theta) * memory(model, t)
