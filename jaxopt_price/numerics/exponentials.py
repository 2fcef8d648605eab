"""Exponential expressions with a removable singularity."""

import jax.numpy as jnp
from jax import Array


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, with accurate derivatives at and near zero."""
    # Below 0.1, the first term that the series leaves out is under 3e-18.
    small = jnp.abs(x) < 0.1
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = jnp.ones_like(x)
    for k in range(10, 1, -1):
        series = 1 + series * near / k
    return jnp.where(small, series, jnp.expm1(far) / far)
