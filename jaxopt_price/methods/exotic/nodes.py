"""Nodes that stay still, and lie on the barriers and on an American payoff's jumps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import American, KnockOut, Option
from ...contracts.barriers import levels
from ...market import Market
from ...market.dividends import retained
from ...market.state import drift, escrow, is_normal
from ...models.heston import Heston
from ..heston.axes import spread
from ..jump_sizing import jump_reach, jump_width
from ..pde.extent import total_stds
from ..pde.local_vol import Profile
from .breaks import Breaks, largest_of

# The edges lie this many deviations beyond the stock's mean path, and within this much log stock.
_REACH, _WIDEST = 4.5, 12.0
# Each deviation gets this many shares of the nodes. The spot, the strike and each barrier get more,
# within so many deviations of them. The numbers are heuristic.
_EVEN = 0.1
_SHARES, _WIDTHS = np.array([1.0, 0.5, 0.5, 0.5]), np.array([1.0, 0.5, 0.35, 0.35])


class Spread(NamedTuple):
    """Lengths to expiry, in log stock, or in price under a normal vol."""

    std: Array
    below: Array  # the reach of the noise
    above: Array
    fall: Array  # the most that the mean path goes each way, with its dividends
    rise: Array


class Nodes(NamedTuple):
    """Arrays by (node, contract)."""

    points: Array
    pinned: Array  # whether the value may have a corner at the node
    breaks: Array  # for each cell, where the payoff is not smooth, or else its lower end


def is_continuous(option: Option) -> bool:
    return option.barrier is not None and option.barrier.times is None


def spread_of(option: Option, market: Market, profile: Profile | None) -> Spread:
    expiry, spot = option.expiry, market.spot
    times = np.linspace(0, 1, 9, dtype=expiry.dtype)[:, None] * expiry[None]
    path, owed = drift(market, times), escrow(market, expiry, 0 * expiry)
    if is_normal(market):
        std = market.vol.vol * jnp.sqrt(expiry) * jnp.exp(-path[-1] / 2)
        path = spot[None] * jnp.expm1(path)
        return Spread(std, _REACH * std, _REACH * std, owed - path.min(axis=0), path.max(axis=0))
    if isinstance(market.vol, Heston):
        variance, tail = spread(market.vol, expiry, jnp)
        std, below = jnp.sqrt(variance), jnp.sqrt(variance + 2 * tail**2)
        above = below
    else:
        below, std, above = total_stds(option, market, profile, spot)
    below, above = (_REACH * x + std**2 / 2 for x in (below, above))
    if market.jumps is not None:
        below, above = jump_reach(market.jumps, expiry, (below, above))
    # Dividends weigh most on a stock that has already fallen.
    share = owed / jnp.maximum(spot, 1e-30)
    below += jnp.log(
        (1 - jnp.minimum(share, 0.9)) / jnp.maximum(1 - share * jnp.exp(below / 2), 0.03)
    )
    left = jnp.maximum(1 - share, 0.1) * retained(market.dividends, expiry)
    return Spread(std, below, above, -path.min(axis=0) - jnp.log(left), path.max(axis=0))


def _has_free_jumps(option: Option) -> bool:
    """Whether the payoff may jump where the holder can exercise at any time."""
    return isinstance(option.exercise, American) and option.payoff is not None


def _through(marks: Array, cells: int) -> Array:
    """Shares from 0 to 1, even between the `marks` (mark, contract), with an even node on each.

    A mark that is too near to an end or to an earlier one is passed over.
    """
    taken = [0 * marks[0], 0 * marks[0] + 1]
    for mark in marks:
        is_free = abs(jnp.stack(taken) - mark[None]).min(axis=0) > 3 / cells
        taken.append(jnp.where(is_free, mark, 0))
    shares = jnp.sort(jnp.stack(taken), axis=0)
    even = np.linspace(0, 1, cells + 1, dtype=marks.dtype)
    knots = jnp.round(shares * (cells / 2)) * (2 / cells)
    return jax.vmap(jnp.interp, (None, 1, 1), 1)(even, knots, shares)


def even_nodes(
    option: Option, market: Market, profile: Profile | None, spots: Array, cells: int, dates: Array
) -> Array:
    """Smoothly spaced nodes around the `spots` (rung, contract), for so many watched `dates`."""
    option, market, profile, spots = lax.stop_gradient((option, market, profile, spots))
    normal, (std, below, above, fall, rise) = is_normal(market), spread_of(option, market, profile)
    size = abs(option.strike) + abs(market.spot) + std + 1e-9
    # The floor keeps the nodes apart at expiry.
    std = jnp.maximum(std, float(jnp.finfo(std.dtype).eps) ** 0.45 * (size if normal else 1))
    if market.jumps is not None:
        std = jnp.hypot(std, jump_width(market.jumps, option.expiry) / 2)

    def place(x: Array) -> Array:
        return x if normal else jnp.log(jnp.maximum(x, jnp.broadcast_to(1e-4 * size, x.shape)))

    none = jnp.full_like(size, jnp.inf)
    lower, upper = levels(option.barrier) if option.barrier else (-none, none)
    lower, upper, spots = (
        jnp.where(lower > -jnp.inf, place(lower), lower),
        place(upper),
        place(spots),
    )
    # Beyond a knock-out's barriers only a jump needs any nodes.
    walled = is_continuous(option) and isinstance(option.barrier, KnockOut) and market.jumps is None
    spots = jnp.clip(spots, lower[None], upper[None]) if walled else spots
    down, up = (
        jnp.clip(x, std, jnp.inf if normal else _WIDEST) for x in (below + fall, above + rise)
    )
    low, high = spots.min(axis=0) - down, spots.max(axis=0) + up
    if walled:
        low, high = jnp.maximum(low, lower), jnp.minimum(high, upper)
    centres = jnp.stack([spots[0], place(option.strike), lower, upper])
    shares, widths = (x.astype(std.dtype)[:, None] + 0 * std[None] for x in (_SHARES, _WIDTHS))
    if option.barrier is not None and not is_continuous(option):
        # Each date cuts the value off at the barrier, and it has little time to spread.
        widths = widths.at[2:].min((2 / jnp.sqrt(dates + 1))[None])
        shares = shares.at[2:].multiply(2)
    shares = jnp.where((centres >= low[None]) & (centres <= high[None]), shares, 0)
    centres, widths = jnp.clip(centres, low[None], high[None]), widths * std[None]
    even = jnp.minimum(2 * _EVEN / std, 6 / (high - low))

    def count(x: Array) -> tuple[Array, Array]:
        """The shares of the nodes up to `x`, and their density."""
        total, density = even[None] * (x - low[None]), even[None]
        for centre, share, width in zip(
            *(y[:, None] for y in (centres, shares, widths)), strict=True
        ):
            root = lax.rsqrt(width**2 + (x - centre) ** 2)
            total, density = (
                total + share * (x - centre) * root,
                density + share * width**2 * root**3,
            )
        return total, density

    first, last = count(jnp.stack([low, high]))[0]
    marks = (count(centres[:0:-1])[0] - first[None]) / (last - first)[None]
    used = np.array([is_continuous(option)] * 2 + [_has_free_jumps(option)])[:, None]
    wanted = first[None] + _through(jnp.where(used, marks, 0), cells) * (last - first)[None]

    def narrow(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, step = state
        return x + jnp.where(count(x)[0] < wanted, step, -step), step / 2

    start = jnp.broadcast_to((low + high) / 2, wanted.shape), (high - low)[None] / 4
    x, step = lax.fori_loop(0, 18, narrow, start)
    total, density = count(x)
    x += jnp.clip((wanted - total) / density, -2 * step, 2 * step)
    return x if normal else jnp.exp(x)


def pinned_nodes(option: Option, points: Array, breaks: Breaks) -> Nodes:
    """Move the nearest node onto each barrier and jump. An odd cell there costs no order."""
    marks = []
    if _has_free_jumps(option):
        marks.append((jnp.where(breaks.jumps, breaks.places, jnp.inf), breaks.sizes))
    if option.barrier is not None and is_continuous(option):
        marks.append((x := jnp.stack(levels(option.barrier)), jnp.full_like(x, jnp.inf)))
    pinned = jnp.zeros(points.shape, bool)
    if marks:
        places, sizes = map(jnp.concatenate, zip(*marks, strict=True))
        padded = jnp.concatenate(
            [2 * points[:1] - points[1:2], points, 2 * points[-1:] - points[-2:-1]]
        )
        middles = ((padded[1:] + padded[:-1]) / 2)[:, None]
        nearest = (places[None] >= middles[:-1]) & (places[None] < middles[1:])
        pinned, moved = largest_of(nearest, places, sizes)
        points = jnp.where(pinned, moved, points)
    inside = (breaks.places[None] >= points[:-1, None]) & (breaks.places[None] < points[1:, None])
    found, places = largest_of(inside, breaks.places, breaks.sizes)
    return Nodes(points, pinned, jnp.where(found, places, points[:-1]))


def interpolated(nodes: Nodes, values: Array, at: Array) -> Array:
    """`values` (node, ..., contract) `at` (point, contract), by cubics that span no corner.

    They are straight beyond the outer nodes, and between corners that are too close for a cubic.
    """
    points, last = nodes.points, len(nodes.points) - 1
    index = np.arange(last + 1, dtype=np.int32)[:, None]
    cell = jnp.clip((points[None] <= at[:, None]).sum(axis=1, dtype=jnp.int32) - 1, 0, last - 1)
    before = jnp.take_along_axis(lax.cummax(jnp.where(nodes.pinned, index, 0)), cell, 0)
    after = lax.cummin(jnp.where(nodes.pinned, index, last), reverse=True)
    after = jnp.take_along_axis(after, cell + 1, 0)
    first = jnp.clip(jnp.clip(cell - 1, before, after - 3), 0, last - 3)
    straight = (after - before < 3) | (at < points[:1]) | (at > points[-1:])
    x = [jnp.take_along_axis(points, first + k, 0) for k in range(4)]
    low, high = (jnp.take_along_axis(points, cell + k, 0) for k in range(2))
    share, near = (at - low) / (high - low), jnp.where(straight, low, at)
    total = jnp.zeros((), at.dtype)
    for k in range(4):
        weight = jnp.ones_like(at)
        for other in x[:k] + x[k + 1 :]:
            weight *= (near - other) / (x[k] - other)
        line = jnp.where(first + k == cell, 1 - share, jnp.where(first + k == cell + 1, share, 0))
        weight = jnp.where(straight, line, weight)
        total += weight[:, None] * jnp.take_along_axis(values, (first + k)[:, None], 0)
    return total
