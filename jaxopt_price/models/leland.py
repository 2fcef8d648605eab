"""Leland's model of the cost of hedging."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from ..limits import Limit, not_negative, positive
from ..numerics.pytrees import Numbers, pytree
from ..numerics.safe import is_positive
from .interfaces import NonlinearVol


@pytree()
class Leland(NonlinearVol):
    """Leland (1985): the seller's price when each hedge has a proportional cost.

    The variance is σ² (1 + Le sign Γ), with the Leland number Le = √(2/π) cost / (σ √interval). Le
    must be below 1, or the equation is ill-posed.

    Attributes:
        vol: the annual vol σ without costs, as a decimal.
        cost: the cost of a round trip, as a share of the value traded.
        interval: the time between hedges, in years.
    """

    cost: Numbers
    interval: Numbers

    def _surcharge(self) -> Array:
        return math.sqrt(2 / math.pi) * self.cost / self.interval**0.5

    def variance(self, cash_gamma: Array, spot: Array, growth: Array) -> Array:
        extra = (self.vol * self._surcharge())[None]
        return (self.vol**2)[None] + jnp.where(is_positive(-cash_gamma), -extra, extra)

    def limits(self, field: str) -> Iterator[Limit]:
        yield from super().limits(field)
        yield from not_negative(f"{field}.cost", self.cost)
        yield from positive(f"{field}.interval", self.interval)
        rule = "gives a Leland number of {:.3g}; from 1 up the equation is ill-posed"
        number = self._surcharge() / self.vol
        yield Limit(f"{field}.cost", self.cost, number >= 1, rule, number)
