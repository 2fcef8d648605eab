"""Take a value from one computation and its derivatives from another."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def slopes_only(x: Array) -> Array:
    """Zero, with the derivatives of `x`. Unless differentiated, `x` is never computed."""
    return jnp.zeros_like(x)


@slopes_only.defjvp
def _slopes_only_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return slopes_only(*primals), tangents[0]
