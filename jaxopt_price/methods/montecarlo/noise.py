"""Random keys and normal draws. Samples are (..., side, draw), with two sides if antithetic."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def key_words(key: Any) -> Any:
    """A typed key's raw words. Anything else is left as it is."""
    typed = isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(key) if typed else key


def check_key(words: Any) -> None:
    if getattr(words, "dtype", None) != np.uint32 or words.shape[-1:] < (2,):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0): got {words!r}")


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words[:2], impl="threefry2x32")


def check_count(name: str, count: Any, least: int) -> None:
    if not isinstance(count, Integral) or count < least:
        raise ValueError(f"{name} must be a whole number, at least {least}: got {count!r}")


def sample_shape(paths: int, antithetic: bool) -> tuple[int, int]:
    return (2, -(-int(paths) // 2)) if antithetic else (1, int(paths))


def normals(key: Array, step: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """One step's draws. They are made in float32, so that both precisions see the same paths."""
    *outer, sides, count = shape
    draws = jax.random.normal(jax.random.fold_in(key, step), (*outer, 1, count), jnp.float32)
    signs = np.array([1, -1][:sides], dtype).reshape(*(1 for _ in outer), sides, 1)
    return draws.astype(dtype) * signs


def factor(correlation: Array) -> Array:
    """The Cholesky factor, with a tiny ridge so that it exists at perfect correlation too."""
    nudge = 4 * len(correlation) * float(jnp.finfo(correlation.dtype).eps)
    eye = jnp.eye(len(correlation), dtype=correlation.dtype)
    return jnp.linalg.cholesky((correlation + nudge * eye) / (1 + nudge))


def correlated(lower: Array | None, draws: Array) -> Array:
    """Mix independent draws, whose first axis is the asset."""
    if lower is None:
        return draws
    return jnp.tensordot(lower, draws, 1, precision=lax.Precision.HIGHEST)


def mean_and_error(samples: Array) -> tuple[Array, Array]:
    """The mean and its standard error. An antithetic pair is one independent draw."""
    draws = samples.mean(axis=0)
    spread = jnp.std(lax.stop_gradient(draws), ddof=1)
    return draws.mean(), spread / len(draws) ** 0.5
