"""The standard normal law."""

import math

import jax.numpy as jnp
from jax import Array, lax

INV_SQRT_2PI = 1 / math.sqrt(2 * math.pi)


def pdf(x: Array) -> Array:
    return INV_SQRT_2PI * jnp.exp(-0.5 * x * x)


def cdf(x: Array) -> Array:
    """Accurate in the lower tail, and several times faster than `jax.scipy.special.ndtr`."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * x)
