"""Send the contracts that have two exercise boundaries to a grid, a few at a time.

The grid is behind a branch, so a batch without such contracts pays only for the test.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...contracts import Option
from ...market import Market
from ...numerics.safe import floor_value_only
from ...runtime.memo import cached
from ...runtime.tiling import Kernel
from ...runtime.transforms import map_batch
from ..pde.finite_difference import FiniteDifference
from .put import as_put, has_two_boundaries

# One grid without extrapolation, because every traced call has to compile it.
_GRID = FiniteDifference(space_steps=1000, time_steps=240, richardson=False)
# The grid runs on groups of this many rows, and skips a group in which no row needs it.
_GROUP = 16


def _prices(option: Option, market: Market, spots: Array) -> Array:
    return _GRID.prices(option, market, spots.T)[0].T


def _edges(option: Option, market: Market, unused: Array) -> Array:
    return jnp.concatenate(_GRID.boundary(option, market, option.expiry[:, None]), axis=1)


@cached
def _grouped(task: Callable[..., Array], treedef: Any) -> Kernel:
    def group(needed: Array, *leaves: Array) -> Array:
        option, market, extra = treedef.unflatten(leaves)
        return lax.cond(needed.any(), task, lambda *_: jnp.zeros_like(extra), option, market, extra)

    return Kernel(group, _GROUP, fused=(8,) if task is _prices else ())


def _solve_on_grid(
    task: Callable[..., Array], option: Option, market: Market, extra: Array
) -> tuple[Array, Array]:
    """Which contracts need the grid, and its results for them, shaped like `extra`."""
    needed = has_two_boundaries(as_put(option, market))

    def on_grid(option: Option, market: Market, extra: Array) -> Array:
        leaves, treedef = jax.tree.flatten((option, market, extra.T))
        return map_batch(_grouped(task, treedef), [needed, *leaves]).T

    results = lax.cond(
        needed.any(), on_grid, lambda *_: jnp.zeros_like(extra), option, market, extra
    )
    return needed[None], results


def with_grid_prices(floors: Array, option: Option, market: Market, spots: Array) -> Array:
    """Replace `floors` (rung, contract) with the grid's prices where there are two boundaries."""
    needed, prices = _solve_on_grid(_prices, option, replace(market, spot=option.strike), spots)
    return jnp.where(needed, floor_value_only(prices, floors), floors)


def with_grid_edges(edges: Array, option: Option, market: Market) -> Array:
    needed, found = _solve_on_grid(_edges, option, market, lax.stop_gradient(edges))
    return jnp.where(needed, found, edges)
