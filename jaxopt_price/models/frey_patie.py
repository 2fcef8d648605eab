"""Frey and Patie's model of an illiquid stock, whose price is moved by hedging."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from ..limits import Limit, not_negative
from ..numerics.pytrees import Numbers, pytree
from .interfaces import NonlinearVol

# A cap nearer to 1 is truer to the model but stiffer. This one limits the variance to 44 σ².
_FEEDBACK_CAP = 0.85


@pytree()
class FreyPatie(NonlinearVol):
    """Frey and Patie (2002): the seller's price when hedging moves an illiquid stock.

    The variance is σ² / (1 - ρ S Γ)². The equation is ill-posed where |ρ S Γ| reaches 1, as it does
    at the payoff's kink, so ρ S Γ is capped at ±0.85.

    Attributes:
        vol: the annual vol σ of a liquid market, as a decimal.
        rho: the illiquidity ρ. It must lie between 0 and 0.85 σ √(2πT), above which the cap would
            still bind today.
    """

    rho: Numbers

    def variance(self, cash_gamma: Array, spot: Array, growth: Array) -> Array:
        feedback = self.rho[None] * cash_gamma / jnp.where(spot > 0, spot, 1)
        return (self.vol**2)[None] / (1 - jnp.clip(feedback, -_FEEDBACK_CAP, _FEEDBACK_CAP)) ** 2

    def limits(self, field: str) -> Iterator[Limit]:
        yield from super().limits(field)
        yield from not_negative(f"{field}.rho", self.rho)

    def horizon_limits(self, expiry: Array) -> Iterator[Limit]:
        # S Γ peaks at 1 / (σ √(2πT)) in the linear model.
        most = _FEEDBACK_CAP * self.vol * (2 * math.pi * expiry) ** 0.5
        rule = "makes the equation ill-posed: it must stay below {:.3g} at this vol and expiry"
        yield Limit("vol.rho", self.rho, (self.rho > most) & (most > 0), rule, most)
