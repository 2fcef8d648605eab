"""A path of integration for each contract, along which a few dozen points are enough.

It is the hyperbola u = b sinh(y + ia) of Boyarchenko and Levendorskii (2019), with even steps in
y. Tilting it by `a` turns the integrand's oscillation into decay. The angle and the length come
from a normal inverse Gaussian law with Heston's variance and tails, which has them in closed form.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models.heston import Heston
from ...numerics.complex_pairs import Complex
from ...numerics.materialise import materialised

# The integral stops where the log of the integrand has fallen by this much, a factor of 3e-10.
_FALL = 22.0
# The hyperbola's scale b is at most this share of the distance to the poles. The share is a
# heuristic margin: the trapezoidal rule loses accuracy near a pole, and a smaller b takes longer
# steps in y.
_POLE_SHARE = 0.7


def contour(
    model: Heston, expiry: Array, variance: Array, moneyness: Array, points: int
) -> tuple[Complex, Complex]:
    """Nodes and weights (point, contract). `moneyness` is the log of forward over strike."""
    sigma, rho, x = model.sigma, model.rho, moneyness
    # Far from the origin, the log of the characteristic function is proportional to v0 + κθT. Its
    # ratio to the expected total variance is an effective rate of mean reversion.
    supply = model.v0 + model.kappa * model.theta * expiry
    reversion = supply / variance
    # Where the integrand has fallen far enough on the real line, and how fast it turns on the way.
    root = reversion + _FALL * sigma**2 / supply
    flatness = (1 - rho**2) + (rho * reversion / root) ** 2
    reach = jnp.sqrt(_FALL / supply * (root + reversion) / flatness)
    turning = x - rho * sigma * _FALL / root

    # If the contour tilts against the phase, the integrand grows near the origin or in the tail.
    # Beyond 45° its Gaussian part grows too. The trapezoidal rule converges fastest midway between
    # the limits on the angle. At the angle `near`, the Gaussian part peaks at e² times its value at
    # the origin.
    near = jnp.arctan2(2 * jnp.sqrt(variance), jnp.sqrt(x * x + 4 * variance))
    tail = jnp.minimum(jnp.arctan2(_FALL, abs(turning) * reach), math.pi / 4)
    up, down = (
        jnp.minimum(
            jnp.where(side * x < 0, near, math.pi / 4),
            jnp.where(side * turning < 0, tail, math.pi / 4),
        )
        for side in (1, -1)
    )
    # These are written as quotients, which XLA stores. It would recompute a sine at every point.
    tilt = jnp.tan((up - down) / 2)
    sin, cos = tilt / jnp.sqrt(1 + tilt**2), jnp.sqrt(1 / (1 + tilt**2))

    damping, bend = jnp.minimum(x * sin, turning * sin), variance * (1 - 2 * sin**2)
    growth = jnp.maximum(-damping, 0)
    length = jnp.maximum(
        _FALL / (_FALL / reach * jnp.sqrt(1 - 2 * sin**2) + jnp.minimum(turning * sin, 0)),
        (growth + jnp.sqrt(growth**2 + 2 * _FALL * bend)) / bend,
    )
    length = _FALL / jnp.maximum(_FALL / length, damping)

    # The vertex must stay well short of the poles, which are where the stock's moments explode.
    poles = 0.5 + reversion / (sigma * (1 + abs(rho)))
    # The scale must also resolve the integrand: within it, the Gaussian part falls by at most e²,
    # and the phase turns by at most 4 radians.
    scale = 1 / jnp.maximum(
        1 / (_POLE_SHARE * poles), jnp.maximum(jnp.sqrt(variance) / 2, abs(x) / 4)
    )
    step = jnp.arcsinh(length / scale) / points
    rise = jnp.exp((np.arange(points) + 0.5).astype(x.dtype)[:, None] * step[None])
    sinh, cosh = (rise - 1 / rise) * scale[None] / 2, (rise + 1 / rise) * scale[None] / 2
    sin, cos = sin[None], cos[None]
    return (
        materialised(Complex(sinh * cos, cosh * sin)),
        Complex(cosh * cos, sinh * sin) * step[None],
    )
