"""Sums and broadcasts over a leading axis that stay vectorised on a CPU.

XLA fuses a `sum` with the special functions that feed it, and then runs them all as scalar code,
several times slower. It leaves matrix products alone, so these are written as products.
`broadcast_leading` matters in reverse mode, where each broadcast turns into a sum.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def product(matrix: np.ndarray, x: Array) -> Array:
    """Contract a constant's last axis with `x`'s first, in full precision on a GPU too."""
    if x.shape[-1] == 1:  # a lone contract has nothing to vectorise across
        weights = matrix.astype(x.dtype).reshape(matrix.shape + (1,) * (x.ndim - 1))
        return jnp.sum(weights * jnp.expand_dims(x, range(matrix.ndim - 1)), axis=matrix.ndim - 1)
    flat = x.reshape(len(x), -1)
    table = matrix.reshape(-1, len(x)).astype(x.dtype)
    return jnp.dot(table, flat, precision=lax.Precision.HIGHEST).reshape(
        matrix.shape[:-1] + x.shape[1:]
    )


def broadcast_leading(x: Array, *sizes: int) -> Array:
    """`x` repeated along new leading axes."""
    return product(np.ones((*sizes, 1)), x[None])


def running_total(x: Array) -> Array:
    """`cumsum` of a vector in a few wide operations, by rows of a square and then within them."""
    width = math.isqrt(len(x) - 1) + 1
    square = jnp.pad(x, (0, width**2 - len(x))).reshape(width, width)
    earlier = np.tri(width, dtype=bool)
    within = jnp.sum(jnp.where(earlier[None], square[:, None], 0), axis=2, dtype=x.dtype)
    before = jnp.sum(jnp.where(~earlier.T, within[None, :, -1], 0), axis=1, dtype=x.dtype)
    return (within + before[:, None]).ravel()[: len(x)]
