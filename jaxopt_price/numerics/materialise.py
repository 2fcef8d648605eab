"""Keep a result in memory, where XLA would compute it again for each of its uses."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def _quotient(x: Array, like: Array) -> Array:
    return x / jnp.where(like == like, 1, 2).astype(x.dtype)


@jax.custom_jvp
def materialised(tree: Any) -> Any:
    """The same arrays, which XLA must store and not recompute. Their derivatives are stored too.

    XLA repeats sums and products, and drops optimisation barriers, but it stores a quotient. So
    each array is divided by a 1 that XLA cannot simplify away.
    """
    return jax.tree.map(_quotient, tree, tree)


@materialised.defjvp
def _materialised_slope(primals: Any, tangents: Any) -> tuple[Any, Any]:
    results = materialised(*primals)
    return results, jax.tree.map(_quotient, tangents[0], results)
