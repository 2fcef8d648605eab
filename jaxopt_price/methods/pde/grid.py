"""Nodes in the stock price, and how to read values between them.

Node 0 lies on the side where the option is exercised, so a call's nodes descend. The nodes are
constants to differentiation; spot enters only where the price is read off them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import American, Option, sign
from ...market import LocalVol, Market
from ...market.curves import variance
from ...market.nonlinear import NonlinearVol
from ...market.state import carry
from ...market.volatility import local_vol
from .events import Segments, is_escrowed

# Default edges lie at these quantiles of the terminal log spot, 3e-6 from either end.
_DEVIATIONS = 4.5
# However high the vol, the value is linear in spot to 1e-6 this far away in log spot.
_WIDEST = 14.0
# The most drift, in deviations over the life, that central differences resolve on a default grid.
_DRIFT_KEPT = 6.0


class Spacing(NamedTuple):
    space: str
    intervals: int
    concentrated: bool


class Grid(NamedTuple):
    """Node i lies at u = first + i step, and log spot (or spot) is centre + scale sinh u."""

    spacing: Spacing
    points: Array  # the spots today; at time t they are multiplied by exp(frame(t))
    centre: Array
    scale: Array
    first: Array
    step: Array
    # How much of the drift (per year) the operator keeps while the nodes follow the rest.
    # None for nodes that stand still.
    kept: Array | None


def _deviations(option: Option, market: Market, spot: Array) -> tuple[Array, Array, Array]:
    """The standard deviation of the terminal log spot: below, at and above the money."""
    vol, expiry = market.vol, option.expiry
    if isinstance(vol, LocalVol):

        def deviation(spots: Array) -> Array:
            squares = [
                local_vol(vol, spots, share * expiry) ** 2 for share in (1 / 6, 1 / 2, 5 / 6)
            ]
            return jnp.sqrt(sum(squares) / 3 * expiry[None])

        middle = deviation(spot[None])[0]
        wings = deviation(spot[None] * jnp.exp(2 * jnp.stack([-middle, middle])))
        below, above = jnp.clip(wings, middle[None], 3 * middle[None])
        return below, middle, above
    if isinstance(vol, NonlinearVol):
        peak = option.strike / jnp.maximum(vol.vol * jnp.sqrt(2 * jnp.pi * expiry), 1e-6)
        squared = vol.variance(peak[None], option.strike[None], jnp.ones_like(spot))[0]
        return (jnp.sqrt(squared * expiry),) * 3
    return (jnp.sqrt(variance(vol, expiry)),) * 3


def smallest_spot(option: Option) -> Array:
    """Below this the value is linear in spot, and a grid would only add rounding noise."""
    return float(jnp.finfo(option.strike.dtype).eps) ** 0.4 * option.strike


def build_grid(
    spacing: Spacing,
    option: Option,
    market: Market,
    dates: Segments,
    spots: Array,
    bounds: tuple[Array | None, Array | None],
) -> Grid:
    """A grid centred on `spots[0]` that serves all of `spots` (..., contract)."""
    option, market, dates, spots, bounds = lax.stop_gradient((option, market, dates, spots, bounds))
    spots = jnp.maximum(spots, smallest_spot(option)[None])
    spot, expiry, side = spots[0], option.expiry, sign(option)
    # Cells any narrower would turn rounding into gamma.
    least = 1e-4 if spot.dtype == jnp.float64 else 2e-3
    below, middle, above = (jnp.maximum(x, least) for x in _deviations(option, market, spot))

    drift, kept = carry(market, expiry), None
    if spacing.space == "heat":
        drift, kept = middle**2 / 2, jnp.zeros_like(spot)
    elif spacing.space == "log" and all(x is None for x in bounds):
        # Nodes that follow the forward need no drift term, so any vol works. But a drift away from
        # the exercise region pins the boundary in place, which still nodes resolve better.
        pinned = (side * drift < 0) & isinstance(option.exercise, American)
        drift = jnp.where(pinned, jnp.clip(drift, -_DRIFT_KEPT * middle, _DRIFT_KEPT * middle), 0)
        kept = drift / jnp.where(expiry > 0, expiry, 1)

    owed = jnp.zeros_like(spot) if is_escrowed(market) else dates.later[-1]
    lowest = spots.min(axis=0)
    low = lowest * jnp.exp(-jnp.minimum(_DEVIATIONS * below - jnp.minimum(drift, 0), _WIDEST))
    low = jnp.maximum(low - owed * jnp.exp(jnp.minimum(drift, 0)), jnp.minimum(low, lowest / 50))
    low *= dates.kept[0]
    high = spots.max(axis=0) * jnp.exp(
        jnp.minimum(_DEVIATIONS * above + jnp.maximum(drift, 0), _WIDEST)
    )
    low, high = (
        x if given is None else given for x, given in zip((low, high), bounds, strict=True)
    )

    scale = jnp.hypot(jnp.minimum(middle, 2), jnp.minimum(owed / spot + 1 - dates.kept[0], 0.5))
    if spacing.space == "spot":
        centre, scale, ends = spot, scale * spot, jnp.stack([low, high])
    else:
        centre, ends = jnp.log(spot), jnp.log(jnp.stack([low, high]))
    ends = (ends - centre[None]) / scale[None]
    ends = jnp.arcsinh(ends) if spacing.concentrated else ends
    first = jnp.where(option.is_call, ends[1], ends[0])
    step = -side * (ends[1] - ends[0]) / spacing.intervals
    if all(x is None for x in bounds):
        # Put the spot on a node that the grid of half as many intervals has too.
        shift = jnp.clip(2 * jnp.round(-first / step / 2), 2, spacing.intervals - 2)
        first = -shift * step

    u = first[None] + step[None] * np.arange(spacing.intervals + 1, dtype=spot.dtype)[:, None]
    offset = scale[None] * (jnp.sinh(u) if spacing.concentrated else u)
    points = abs(spot[None] + offset) if spacing.space == "spot" else spot[None] * jnp.exp(offset)
    return Grid(spacing, points, centre, scale, first, step, kept)


def coarsened(grid: Grid) -> Grid:
    """Every other node."""
    spacing = grid.spacing._replace(intervals=grid.spacing.intervals // 2)
    return grid._replace(spacing=spacing, points=grid.points[::2], step=2 * grid.step)


def frame(grid: Grid, market: Market, t: Array) -> Array:
    """The log of the factor by which the nodes have moved at `t` (..., contract)."""
    if grid.kept is None:
        return jnp.zeros_like(t)
    if grid.spacing.space == "heat":
        return carry(market, t) - variance(market.vol, t) / 2
    return carry(market, t) - jnp.broadcast_to(grid.kept, t.shape) * t


def position(grid: Grid, x: Array) -> Array:
    """Where `x` (..., contract) falls among `grid.points`, as a fractional index."""
    x = lax.stop_gradient(x)
    u = ((x if grid.spacing.space == "spot" else jnp.log(x)) - grid.centre[None]) / grid.scale[None]
    if grid.spacing.concentrated:
        u = jnp.clip(u, -1e15, 1e15)
        u = jnp.sign(u) * jnp.log(abs(u) + jnp.sqrt(1 + u * u))
    return jnp.clip((u - grid.first[None]) / grid.step[None], -1, grid.spacing.intervals + 1)


def newton_form(
    grid: Grid, values: Array, at: Array, width: int
) -> tuple[list[Array], list[Array]]:
    """The nodes and divided differences of the polynomial through `width` nodes around `at`."""
    points, count = grid.points, len(values) - width + 1
    differences = [values]
    for k in range(1, width):
        differences.append(jnp.diff(differences[-1], axis=0) / (points[k:] - points[:-k]))
    # Looking up is what costs, so everything that one polynomial needs lies side by side.
    table = jnp.stack(
        [points[k:][:count] for k in range(width - 1)] + [d[:count] for d in differences], axis=-1
    )
    row = jnp.clip(jnp.floor(at + 1 - width / 2).astype(jnp.int32), 0, count - 1)
    index = row * values.shape[1] + np.arange(values.shape[1], dtype=np.int32)[None]
    found = jnp.unstack(
        table.reshape(-1, table.shape[-1]).at[index].get(mode="promise_in_bounds"), axis=-1
    )
    return list(found[: width - 1]), list(found[width - 1 :])


def interpolate(grid: Grid, values: Array, x: Array) -> Array:
    """The cubic through the nodes around `x` (..., contract); below the grid, a straight line."""
    (x0, x1, x2), (a, b, c, d) = newton_form(grid, values, position(grid, x), 4)
    points = grid.points
    low, next_low, value, next_value = (
        jnp.where(grid.step > 0, y[k], y[-1 - k])[None] for y in (points, values) for k in (0, 1)
    )
    line = value + (x - low) * ((next_value - value) / (next_low - low))
    return jnp.where(x < low, line, a + (x - x0) * (b + (x - x1) * (c + (x - x2) * d)))
