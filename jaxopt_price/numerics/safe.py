"""Elementary functions whose derivatives stay usable at their corners. All pass NaN through."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .surrogate import slopes_only


def is_positive(x: Array) -> Array:
    """`x > 0`, evaluated only once.

    XLA repeats cheap expressions wherever they are used, and may round each copy differently. If
    `x` can be rounding noise, the copies of a comparison then disagree and mix two branches. XLA
    does not repeat a quotient, so this is written as one.
    """
    x = lax.stop_gradient(x)
    return jnp.where(x > 0, x, 0) / jnp.where(x > 0, x, 1) != 0


@jax.custom_jvp
def _larger(x: Array, floor: Array) -> Array:
    return jnp.maximum(x, floor)


@_larger.defjvp
def _larger_slope(primals: Any, tangents: Any) -> Any:
    return _larger(*primals), jnp.where(is_positive(primals[0] - primals[1]), *tangents)


def at_least(x: ArrayLike, floor: ArrayLike) -> Array:
    """`maximum`, but a tie takes the floor's slope instead of half of each."""
    dtype = jnp.result_type(x, floor)
    return _larger(*jnp.broadcast_arrays(jnp.asarray(x, dtype), jnp.asarray(floor, dtype)))


def sqrt(x: Array) -> Array:
    """The square root, with slope zero at zero."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def floor_value_only(x: Array, floor: Array) -> Array:
    """max(x, floor) with the derivatives of `x`, for a bound that only numerical error breaks."""
    return lax.stop_gradient(jnp.maximum(x, floor)) + slopes_only(x)
