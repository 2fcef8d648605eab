"""European options under Heston's model, by Fourier inversion."""

import math
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import European, Option, sign
from ...market import Market
from ...models.heston import Heston, log_moment, total_variance
from ...numerics import complex_pairs as pairs
from ...numerics.complex_pairs import Complex
from ...numerics.pytrees import pytree, static
from ...numerics.safe import floor_value_only
from ...numerics.sums import product
from ..analytic.black_scholes import black, present_values
from ..base import Evaluation, Method
from ..takes import Takes
from .contour import contour


def european_value(
    side: Array, asset: Array, cash: Array, model: Heston, expiry: Array, points: int
) -> Array:
    """Black's value at the expected variance, plus Lewis's integral of the difference."""
    variance = total_variance(model, expiry)
    tiny = float(jnp.finfo(asset.dtype).eps)
    degenerate = (variance <= tiny**1.5) | (asset <= tiny * cash) | (cash <= tiny * asset)
    a, c, t, v0 = (jnp.where(degenerate, 1, x) for x in (asset, cash, expiry, model.v0))
    model = replace(model, v0=v0)
    given = model, t, total_variance(model, t), jnp.log(a / c)
    # Any contour gives the same integral, so it has no part in a derivative.
    u, weights = contour(*lax.stop_gradient(given), points)

    model, t, w, x = jax.tree.map(lambda y: y[None], given)
    z, phase = u * u + 0.25, Complex(-u.imag, u.real) * x
    gap = pairs.exp(phase - z * (w / 2)) - pairs.exp(phase + log_moment(model, t, u))
    integral = product(np.ones(points), (gap * (weights * pairs.reciprocal(z))).real)
    correction = jnp.where(degenerate, 0, jnp.sqrt(a * c) / math.pi * integral)
    value = black(side, asset, cash, variance) + correction
    return floor_value_only(value, jnp.maximum(side * (asset - cash), 0))


@pytree()
class HestonFourier(Method):
    """European options under `Heston`, with rate curves and escrowed dividends.

    It takes Lewis's (2001) integral along a contour that is chosen for each contract.

    Attributes:
        points: the number of points on the contour. More help when |`rho`| is near 1.

    Raises:
        ValueError: if there are fewer than 16 points.
    """

    # The default keeps the error below 1e-8 at a spot of 100, over the range in docs/heston.md.
    points: int = static(default=56)

    takes: ClassVar[Takes] = Takes(
        exercise=(European,),
        vols=(Heston,),
        rate_curves=True,
        dividends=("escrowed", "proportional"),
    )

    def __post_init__(self) -> None:
        if self.points < 16:
            raise ValueError(f"points must be at least 16, not {self.points}")

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"heston-fourier": cls()}

    def tile(self) -> int:
        return 32

    def solve(self, option: Option, market: Market) -> Evaluation:
        values = present_values(option, market)
        return Evaluation(
            price=european_value(sign(option), *values, market.vol, option.expiry, self.points)
        )
