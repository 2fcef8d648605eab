"""Elementary functions whose derivatives stay usable at their corners. All pass NaN through."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def at_least(x: ArrayLike, floor: ArrayLike) -> Array:
    """`maximum`, but a tie takes the floor's slope instead of half of each."""
    return jnp.where((x <= floor) | (floor != floor), floor, x)  # type: ignore[operator]


def sqrt(x: Array) -> Array:
    """The square root, with slope zero at zero."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def lifted(x: Array, floor: Array) -> Array:
    """`x` raised to a bound that only discretisation error can break, keeping `x`'s slopes."""
    return lax.stop_gradient(jnp.maximum(x, floor)) + (x - lax.stop_gradient(x))
