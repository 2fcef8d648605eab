"""Keep a result in memory, where XLA would compute it again for each of its uses."""

from typing import Any

import jax
import jax.numpy as jnp


@jax.custom_jvp
def stored(tree: Any) -> Any:
    """The same arrays, with forward-mode derivatives that are stored too.

    XLA repeats sums and products, and drops barriers, but it keeps a quotient.
    """
    return jax.tree.map(lambda x: x / jnp.where(x == x, 1, 2).astype(x.dtype), tree)


stored.defjvp(lambda primals, tangents: (stored(*primals), stored(*tangents)))
