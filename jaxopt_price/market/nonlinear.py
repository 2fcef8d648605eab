"""Vol that depends on the option's own gamma, because hedging costs money or moves the stock."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..limits import Limit, not_negative, positive
from ..numerics.pytrees import Numbers, pytree
from ..numerics.safe import is_positive
from .model import Model


@pytree()
class NonlinearVol(Model):
    """A base `vol` whose square is multiplied by a function of gamma."""

    vol: Numbers

    @abstractmethod
    def variance(self, cash_gamma: Array, spot: Array, growth: Array) -> Array:
        """The squared vol at S²Γ = `cash_gamma` (node, contract); `growth` is e^(rτ)."""

    def horizon_limits(self, expiry: Array) -> Iterator[Limit]:
        """Rules that involve the contract."""
        yield from ()

    def moved(self, level: Array, years: Array) -> Self:
        return replace(self, vol=self.vol + level)

    def limits(self, field: str) -> Iterator[Limit]:
        yield from not_negative(f"{field}.vol", self.vol)


@pytree()
class Leland(NonlinearVol):
    """Leland (1985): the seller's price under a round-trip `cost`, hedged every `interval` years.

    σ² (1 + Le sign Γ), with the Leland number Le = √(2/π) cost / (σ √interval).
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


@jax.custom_jvp
def _psi(x: Array) -> Array:
    """Solves Ψ' = (Ψ + 1) / (2 √(xΨ) - x), Ψ(0) = 0, through its implicit form.

    With Ψ = sinh² u above zero, √x = sinh u - u / cosh u. With Ψ = -sin² u below,
    √-x = u / cos u - sin u. Newton's method runs on their logarithms.
    """
    root, above = jnp.sqrt(abs(x)), x > 0
    near = jnp.cbrt(1.5 * root)
    root = jnp.maximum(root, 1e-3)
    u = jnp.cbrt(1.5 * root)
    u = jnp.where(above, jnp.maximum(jnp.arcsinh(u), jnp.arcsinh(root)), jnp.arctan(u + root / 2))

    def parts(u: Array) -> tuple[Array, Array]:
        return jnp.where(above, jnp.sinh(u), jnp.sin(u)), jnp.where(above, jnp.cosh(u), jnp.cos(u))

    def step(_: Array, u: Array) -> Array:
        odd, even = parts(u)
        gap = abs(odd - u / even)
        return u - jnp.log(gap / root) * gap * even * even / (odd * (odd * even + u))

    size = parts(jax.lax.fori_loop(0, 4, step, u))[0] ** 2
    side = jnp.sign(x)
    # The implicit form cancels near zero, where the series is good to 1e-6.
    return jnp.where(abs(x) < 1e-6, side * near**2 + 8 / 15 * near**4, side * size)


@_psi.defjvp
def _psi_slope(primals: Any, tangents: Any) -> Any:
    (x,), psi = primals, _psi(*primals)
    # The slope is infinite at zero, where Ψ only ever appears multiplied by x.
    flat = abs(x) < 1e-12
    bottom = 2 * jnp.sqrt(jnp.where(flat, 1, x * psi)) - x
    return psi, jnp.where(flat, 0, (psi + 1) / bottom) * tangents[0]


@pytree()
class BarlesSoner(NonlinearVol):
    """Barles and Soner (1998): σ² (1 + Ψ(e^(rτ) a² S² Γ)).

    `a` is the proportional cost times the root of risk aversion times the options sold.
    """

    a: Numbers

    def variance(self, cash_gamma: Array, spot: Array, growth: Array) -> Array:
        return (self.vol**2)[None] * (1 + _psi((growth * self.a**2)[None] * cash_gamma))

    def limits(self, field: str) -> Iterator[Limit]:
        yield from super().limits(field)
        yield from not_negative(f"{field}.a", self.a)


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
