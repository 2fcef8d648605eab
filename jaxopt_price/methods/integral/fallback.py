"""Send the few contracts that the integral equation cannot price to a grid, inside a program.

The grid is behind a branch, so a batch without such contracts pays only for the test.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime.memo import cached
from ...runtime.tiling import Kernel, TracedOnce
from ...runtime.transforms import map_batch

# The grid runs on groups of this many rows, and skips a group in which no row needs it.
_GROUP = 8


def _rows_where(chosen: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(chosen.reshape(-1, *[1] * (x.ndim - 1)), x, y), a, b)


@cached
def _grouped(
    task: Callable[..., Any], treedef: Any, reverse: bool, fused: tuple[int, ...]
) -> Kernel:
    traced_once = TracedOnce(task)

    def group(needed: Array, *leaves: Array) -> Any:
        rows = treedef.unflatten(leaves)
        shapes = traced_once.trace(*rows).out_info
        blank = jax.tree.map(lambda y: jnp.zeros(y.shape, y.dtype), shapes)
        return lax.cond(needed.any(), traced_once, lambda *_: blank, *rows)

    return Kernel(group, _GROUP, reverse, fused)


def with_fallback(
    task: Callable[..., Any],
    needed: Array,
    results: Any,
    rows: tuple[Any, ...],
    reverse: bool = False,
    fused: tuple[int, ...] = (),
) -> Any:
    """Replace `results` with `task(*rows)` where that is `needed`. Contracts are on the first axis.

    `rows` begins with the option. `reverse` and `fused` are as for a `Kernel`.
    """
    reverse &= isinstance(results, Array) and results.ndim == 1

    def on_grid(option: Any, *rest: Any) -> Any:
        # The other contracts pad the last group. They are set to expire now, which costs least.
        option = replace(option, expiry=jnp.where(needed, option.expiry, 0))
        order = jnp.argsort(~needed, stable=True)
        leaves, treedef = jax.tree.flatten((option, *rest))
        kernel = _grouped(task, treedef, reverse, fused)
        found = map_batch(kernel, [x[order] for x in (needed, *leaves)])
        return jax.tree.map(lambda y: y[jnp.argsort(order)], found)

    blank = jax.tree.map(jnp.zeros_like, results)
    return _rows_where(needed, lax.cond(needed.any(), on_grid, lambda *_: blank, *rows), results)
