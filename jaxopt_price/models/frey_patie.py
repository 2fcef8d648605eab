"""Frey and Patie's model of a stock that hedging moves."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from ..limits import Limit, not_negative
from ..numerics.pytrees import Numbers, pytree
from .interfaces import NonlinearVol

_FEEDBACK_CAP = 0.85


@pytree()
class FreyPatie(NonlinearVol):
    """Frey and Patie (2002): σ² / (1 - ρ S Γ)², where `rho` measures illiquidity.

    The equation is ill-posed where |ρ S Γ| reaches 1, as it does at the payoff's kink, so ρ S Γ
    is capped at ±0.85. A `rho` at which that cap would still bind today is refused.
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
