"""The grid for contracts that have two exercise boundaries."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ...contracts import Option
from ...market import Market
from ...numerics.safe import floor_value_only
from ..pde.finite_difference import FiniteDifference
from .fallback import with_fallback
from .put import as_put, has_two_boundaries

# One grid without extrapolation, because every traced call has to compile it.
_GRID = FiniteDifference(space_steps=1000, time_steps=240, richardson=False)


def _prices(option: Option, market: Market, spots: Array) -> Array:
    return _GRID.prices(option, market, spots.T)[0].T


def _edges(option: Option, market: Market) -> Array:
    return jnp.concatenate(_GRID.boundary(option, market, option.expiry[:, None]), axis=1)


def with_grid_prices(floors: Array, option: Option, market: Market, spots: Array) -> Array:
    """Replace `floors` (rung, contract) with the grid's prices where there are two boundaries."""
    market = replace(market, spot=option.strike)
    needed = has_two_boundaries(as_put(option, market))
    prices = with_fallback(_prices, needed, floors.T, (option, market, spots.T), fused=(8,)).T
    return jnp.where(needed[None], floor_value_only(prices, floors), floors)


def with_grid_edges(edges: Array, option: Option, market: Market) -> Array:
    needed = has_two_boundaries(as_put(option, market))
    return with_fallback(_edges, needed, edges.T, (option, market)).T
