"""Heston's characteristic function, in a form that never divides by σ."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from ...market.heston import Heston
from ...numerics import complex_pairs as pairs
from ...numerics.complex_pairs import Complex
from ...numerics.horner import horner
from ...numerics.safe import lifted
from ...numerics.stored import stored


def _over_argument(
    function: Callable[[Complex], Complex], series: Sequence[float], z: Complex
) -> Complex:
    """`function(z) / z`, which near zero is taken from its `series`."""
    small = z.norm() < float(jnp.finfo(z.real.dtype).eps) ** (2 / (len(series) + 1))
    zero = Complex(jnp.zeros_like(z.real), jnp.zeros_like(z.real))
    near, far = pairs.where(small, z, zero), pairs.where(small, zero + 1, z)
    quotient = stored(function(far)) * pairs.reciprocal(far)
    return stored(pairs.where(small, horner(series[::-1], near), quotient))


def log_characteristic(model: Heston, expiry: Array, u: Complex) -> Complex:
    """log E exp((iu + ½) X), where X is the log of the stock over its forward.

    This is the branch of Albrecher, Mayer, Schoutens and Tistaert (2007), on which the principal
    logarithm is continuous. Time is counted in lives of the option.
    """
    kappa, sigma = model.kappa * expiry, model.sigma * expiry
    # With neither reversion nor noise, β + d below would be zero.
    kappa = lifted(kappa, float(jnp.finfo(kappa.dtype).eps) ** 0.6 - sigma)
    z = u * u + 0.25
    beta = Complex(u.imag - 0.5, -u.real) * (model.rho * sigma) + kappa
    d = pairs.sqrt(stored(beta * beta + z * sigma**2))
    decay = _over_argument(
        lambda x: -pairs.exp(-x) + 1, [(-1) ** k / math.factorial(k + 1) for k in range(5)], d
    )
    root = stored(-z * pairs.reciprocal(beta + d))  # of the Riccati equation: (β - d) / σ²
    y = root * decay * (sigma**2 / 2)
    log = _over_argument(lambda x: pairs.log(x + 1), [(-1) ** k / (k + 1) for k in range(5)], y)
    from_theta = root * (-decay * log + 1) * (kappa * model.theta)
    from_v0 = -z * decay * pairs.reciprocal(y + 1) * (model.v0 / 2)
    return stored((from_theta + from_v0) * expiry)
