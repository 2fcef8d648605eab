"""Barles and Soner's model of hedging costs under risk aversion."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..limits import Limit, not_negative
from ..numerics.materialise import materialised
from ..numerics.pytrees import Numbers, pytree
from .interfaces import NonlinearVol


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
    """Barles and Soner (1998): the price for a risk-averse seller who pays to hedge.

    The variance is σ² (1 + Ψ(e^(rτ) a² S² Γ)), where Ψ solves the paper's differential equation.

    Attributes:
        vol: the annual vol σ without costs, as a decimal.
        a: the proportional cost of trading, times the square root of the product of risk aversion
            and the number of options sold. It must not be negative.
    """

    a: Numbers

    def variance(self, cash_gamma: Array, spot: Array, growth: Array) -> Array:
        # On tiny cells gamma is rounding noise. If XLA computed it twice, the two signs could
        # differ, and the slope of Ψ would take the root of a negative product.
        x = materialised((growth * self.a**2)[None] * cash_gamma)
        return (self.vol**2)[None] * (1 + _psi(x))

    def limits(self, field: str) -> Iterator[Limit]:
        yield from super().limits(field)
        yield from not_negative(f"{field}.a", self.a)
