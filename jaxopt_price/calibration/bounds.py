"""Bounded parameters as smooth functions of free ones, as in MINUIT (James and Roos, 1975).

Unlike a logistic map these reach the bound, so a fit that ends there converges like any other.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.pytrees import as_leaf
from ..runtime.batch import is_traced


def broadcast_bounds(bound: Any, params: Any, absent: float) -> Any:
    """Expand lower or upper bounds to the shape of `params`, with None as `absent`."""
    if isinstance(params, Array):
        bound = as_leaf(bound)

    def fill(value: Any, subtree: Any) -> Any:
        value = absent if value is None else value
        return jax.tree.map(lambda x: jnp.full_like(x, value), subtree)

    return jax.tree.map(fill, bound, params, is_leaf=lambda x: x is None)


def check_start(params: Any, lower: Any, upper: Any) -> None:
    if is_traced((params, lower, upper)):
        return
    sides = map(jax.tree.leaves, (lower, upper))
    for (path, x), low, high in zip(jax.tree.leaves_with_path(params), *sides, strict=True):
        if len(outside := np.argwhere((np.asarray(x) < low) | (np.asarray(x) > high))):
            at = tuple(outside[0].tolist())
            raise ValueError(
                f"params{jax.tree_util.keystr(path)}{list(at) or ''} must start within its "
                f"bounds, {low[at]} to {high[at]}: got {x[at]}"
            )


def _edges(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    return below, above, jnp.where(below, lower, 0), jnp.where(above, upper, 0)


def bounded(free: Array, lower: Array, upper: Array) -> Array:
    """Map a free parameter into its bounds, either of which may be infinite."""
    below, above, low, high = _edges(lower, upper)
    rise = free**2 / (jnp.sqrt(free**2 + 1) + 1)
    between = low + (high - low) * jnp.sin(free) ** 2
    between = jnp.where(between > high, high, between)  # by rounding
    return jnp.select([below & above, below, above], [between, low + rise, high - rise], free)


def unbounded(x: Array, lower: Array, upper: Array) -> Array:
    """Invert `bounded`. A value outside the bounds gives NaN.

    A value on a bound is moved just inside, because the map's derivative is zero on the bound.
    """
    below, above, low, high = _edges(lower, upper)
    share = (x - low) / jnp.where(high > low, high - low, 1)
    between = jnp.arcsin(jnp.sqrt(jnp.clip(share, 1e-6, 1 - 1e-6)))
    rise = jnp.maximum(jnp.where(below, x - low, high - x), 1e-6)
    free = jnp.select([below & above, below | above], [between, jnp.sqrt(rise * (rise + 2))], x)
    return jnp.where((x >= lower) & (x <= upper), free, jnp.nan)
