"""The standard normal law."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .horner import horner

INV_SQRT_2PI = 1 / math.sqrt(2 * math.pi)

# Φ(-a) exp(a² / 2) on [0, 36] as a ratio of polynomials, highest power first: a relative
# least-squares fit in 50-digit arithmetic, exact at 0 and good to 3e-15.
_NUMERATOR = (
    7.836875093096832e-06,
    0.00018052057683900358,
    0.0020257800747032462,
    0.01422773946424043,
    0.06788202658367093,
    0.22481565593991365,
    0.5063182637476623,
    0.7162763455975222,
    0.5,
)
_DENOMINATOR = (
    1.9644132692007112e-05,
    0.0004524979822489935,
    0.0050975217312432385,
    0.03611615269529459,
    0.1751935751801069,
    0.5982884130086374,
    1.429339432472205,
    2.2922679746963053,
    2.2304372519981492,
    1.0,
)


def pdf(x: Array) -> Array:
    return INV_SQRT_2PI * jnp.exp(-0.5 * x * x)


def mills_ratio(x: Array, negative: bool = True) -> Array:
    """Φ(-x) / φ(x), which does not underflow. `negative` says whether `x` may be."""
    a = jnp.where(x < 0, -x, x) if negative else x
    ratio = horner(_NUMERATOR, a) / horner(_DENOMINATOR, a)
    if negative:
        ratio = jnp.where(x < 0, jnp.exp(0.5 * jnp.where(x < 0, x * x, 0)) - ratio, ratio)
    return ratio / INV_SQRT_2PI


@jax.custom_jvp
@jax.jit
def cdf(x: Array) -> Array:
    """The normal distribution function Φ(x), which is accurate in the lower tail too.

    It has no branches and shares its exponential with `pdf`, so it compiles and runs faster than
    `erfc`, and several times faster than `jax.scipy.special.ndtr`.
    """
    # By 40 the exponential has underflowed, and the cap keeps the polynomials finite.
    a = jnp.minimum(abs(x), 40)
    tail = jnp.exp(-0.5 * x * x) * horner(_NUMERATOR, a) / horner(_DENOMINATOR, a)
    return jnp.where(x > 0, 1 - tail, tail)


@cdf.defjvp
def _cdf_slope(primals: Any, tangents: Any) -> Any:
    return cdf(*primals), pdf(*primals) * tangents[0]
