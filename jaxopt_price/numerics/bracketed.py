"""Roots of increasing functions, elementwise, in a fixed number of steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

Function = Callable[[Array], Array]


def bracketed_root(f: Function, low: Array, high: Array, start: Array, steps: int) -> Array:
    """The point between `low` and `high` at which `f` rises through zero.

    It uses Newton's method, and bisects whenever a step would leave the bracket or undo most of the
    last step. The root is differentiated implicitly, to any order, in whatever `f` closes over.
    """
    low, high, start = lax.stop_gradient((low, high, start))

    def solve(f: Function, start: Array) -> Array:
        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, last = state
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
            move = -value / slope
            cycling = (move * last < 0) & (abs(move) > abs(last) / 2)
            usable = (x + move >= low) & (x + move <= high) & ~cycling
            new = jnp.where(usable, x + move, (low + high) / 2)
            return new, low, high, new - x

        return lax.fori_loop(0, steps, step, (start, low, high, jnp.zeros_like(start)))[0]

    return lax.custom_root(f, start, solve, lambda slope, y: y / slope(jnp.ones_like(y)))
