"""Where a payoff jumps or bends, and averages over cells that see exactly where."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import Option, Payoff, payoff
from ...numerics.surrogate import slopes_only

# Gauss and Legendre's two points on [0, 1].
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5


class Breaks(NamedTuple):
    """Arrays by (break, contract)."""

    places: Array  # at a jump, just on its higher side
    sizes: Array  # how far the payoff is from a straight line there
    jumps: Array  # whether it is a jump


def _search(option: Option, low: Array, high: Array) -> Breaks:
    """The sharpest break in each cell. Each turn keeps the half that is least like a line."""
    quarters = (np.arange(5) / 4).astype(low.dtype)[:, None, None]

    def bends(start: Array, width: Array) -> tuple[Array, Array]:
        values = payoff(option, start[None] + quarters * width[None])
        return abs(jnp.diff(values, 2, axis=0)), values

    def halve(_: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        best = jnp.argmax(bends(*cell)[0], axis=0).astype(low.dtype)
        return cell[0] + best * cell[1] / 4, cell[1] / 2

    turns = 36 if low.dtype == jnp.float64 else 14
    start, width = lax.fori_loop(0, turns, halve, (low, high - low))
    # A few roundings more, so that the two ends are surely on either side.
    margin = width + 2 * float(jnp.finfo(low.dtype).eps) * abs(start)
    sides = jnp.stack([start - margin, start + 2 * margin])
    (before, after), (bent, values) = payoff(option, sides), bends(low, high - low)
    jumps = abs(after - before) > 0.01 * jnp.ptp(values, axis=0) + 1e-5 * abs(before)
    return Breaks(jnp.where(after > before, sides[1], sides[0]), bent.max(axis=0), jumps)


def breaks_of(option: Option, nodes: Array) -> Breaks:
    """The breaks of the payoff among the `nodes`, with their slopes in the contract's numbers."""
    if not isinstance(option.payoff, Payoff):
        strike = option.strike[None]
        return Breaks(strike, jnp.ones_like(strike), jnp.full(strike.shape, bool(option.payoff)))
    still, half = lax.stop_gradient(option), jnp.diff(nodes, axis=0) / 2
    found = _search(still, nodes[:-1], nodes[1:])
    tree: Any
    leaves, tree = jax.tree.flatten(option.payoff.params)
    if not leaves:
        return found
    # A comparison has no derivative, so a jump's movement is measured by differences.
    params = jnp.stack(leaves)
    steps = float(jnp.finfo(nodes.dtype).eps) ** 0.5 * lax.stop_gradient(abs(params) + 0.01)
    steps *= 10 if nodes.dtype == jnp.float64 else 1

    def place(shift: Array) -> Array:
        moved: Any = still.payoff
        moved = replace(
            moved, params=tree.unflatten(lax.stop_gradient(params) + shift[:, None] * steps)
        )
        return _search(
            replace(still, payoff=moved), found.places - half, found.places + half
        ).places

    each = jnp.eye(len(leaves), dtype=nodes.dtype)
    ahead, behind = jnp.split(lax.map(place, jnp.concatenate([each, -each])), 2)
    slopes = jnp.where(found.jumps[None], (ahead - behind) / (2 * steps[:, None]), 0)
    return found._replace(places=found.places + slopes_only((slopes * params[:, None]).sum(axis=0)))


def largest_of(chosen: Array, places: Array, sizes: Array) -> tuple[Array, Array]:
    """For each row of `chosen` (row, break, contract): if it has any, and the largest one."""
    best = jnp.argmax(jnp.where(chosen, sizes[None], -1), axis=1)
    return chosen.any(axis=1), jnp.take_along_axis(places, best, axis=0)


def averaged(
    nodes: Array, splits: Array, function: Callable[[Callable[[Array], Array]], Array]
) -> Array:
    """A function at the nodes, plus the mass and the moment of what it does between them.

    It is smooth in each cell but at the `splits` (2, cell, contract). It is given the interpolation
    of arrays (node, variance, contract) to its points. A jump then moves the result smoothly as it
    passes a node (Kreiss, Thomée and Widlund, 1970).
    """
    widths = jnp.diff(nodes, axis=0)
    first, second = jnp.clip((splits - nodes[None, :-1]) / widths[None], 0, 1)
    first, second = (
        jnp.where(first < second, first, second),
        jnp.where(first < second, second, first),
    )
    edges = jnp.stack([0 * first, first, second, 0 * first + 1])[:, :, None]
    spans = jnp.repeat(jnp.diff(edges, axis=0), 2, axis=0)
    gauss = np.tile(_GAUSS, 3).astype(nodes.dtype)[:, None, None, None]
    shares = jnp.repeat(edges[:-1], 2, axis=0) + gauss * spans

    def between(x: Array) -> Array:
        return x[None, :-1] + shares * jnp.diff(x, axis=0)[None]

    values = function(lambda x: x)
    excess = (function(between) - between(values)) * spans * widths[None, :, None]
    moment, none = (excess * shares).sum(axis=0), jnp.zeros_like(values[:1])
    both = jnp.concatenate([excess.sum(axis=0) - moment, none]) + jnp.concatenate([none, moment])
    cover = jnp.pad(widths, ((1, 0), (0, 0))) + jnp.pad(widths, ((0, 1), (0, 0)))
    return values + both / cover[:, None]
