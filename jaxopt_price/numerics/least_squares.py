"""Linear regression on many samples and few functions."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

_dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def regress(columns: Sequence[Array], target: Array, used: Array) -> Array:
    """The least-squares coefficients on the `used` samples. Only `target` is differentiated.

    Combinations that the samples cannot tell from zero are left out, so collinear functions, few
    samples and none are all safe. The normal equations would square the condition number, which
    float32 cannot afford; so they only whiten the functions, and the fit is made on those.
    """
    # Row by row: `stack` would make XLA compute the functions without vector instructions.
    design = jnp.zeros((len(columns), target.size), target.dtype)
    for i, x in enumerate(lax.stop_gradient(columns)):
        design = lax.dynamic_update_index_in_dim(design, jnp.where(used, x, 0).ravel(), i, 0)
    gram = _dot(design, design.T)
    size = jnp.diagonal(gram)
    unit = lax.rsqrt(jnp.where(size > 0, size, 1))
    values, vectors = jnp.linalg.eigh(gram * unit[:, None] * unit[None])
    # Rounding moves an eigenvalue by about eps for each column, and 10 is a margin on that.
    noise = 10 * len(design) * float(jnp.finfo(design.dtype).eps)
    whiten = vectors.T * unit[None] * lax.rsqrt(jnp.maximum(values, noise))[:, None]
    white = _dot(whiten, design)
    values, vectors = jnp.linalg.eigh(_dot(white, white.T))
    # Whitening brings the eigenvalues near 1. Any that stay far below belong to dependent columns.
    inverse = jnp.where(values < 1e-4, 0, 1 / values)
    moments = _dot(vectors.T, _dot(white, jnp.where(used, target, 0).ravel()))
    return _dot(_dot(vectors, inverse * moments), whiten)


def combine(columns: Sequence[Array], coefficients: Array) -> Array:
    """The fitted values."""
    first, *rest = (coefficients[i] * x for i, x in enumerate(columns))
    return sum(rest, first)
