"""From one stage's nodes to the next one's, through a dividend and an exercise decision."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.loops import larger, smaller
from .grid import MARGIN, Block, Grid, fill, value_at

_STENCIL = range(-2, 4)


class Jump(NamedTuple):
    """What happens between two stages. Amounts are in today's money."""

    cash: Array | None  # the fall in x; None if x never falls
    # Exercise brings `side (price (x + escrow) - strike)`, just before the jump and just after.
    price: tuple[Array, Array]
    escrow: tuple[Array, Array]
    side: Array
    strike: Array
    expires: Array
    kinked: Array  # whether exercise is decided here
    before: Array  # if so, whether before the drop
    # The old excess is known not to be negative. The corrections of a fresh kink can be.
    floored: Array


def _interpolant(grid: Grid, values: Array) -> Callable[[Array], Array]:
    """The quintic through the nodes around each x, and beyond the edges a straight line.

    It is a polynomial in x and not in its log, so that a linear value is exact.
    """
    ratios = jnp.exp(grid.cell * np.array(_STENCIL, values.dtype))
    gaps = ratios[:, None] - ratios[None] + np.eye(len(ratios), dtype=values.dtype)
    scales = 1 / functools.reduce(operator.mul, jnp.unstack(gaps, axis=1))
    last = grid.size - 1
    low, high = grid.node(last * np.array([0, 1], np.int32))
    below = (value_at(values, 1) - value_at(values, 0)) / (low * (ratios[3] - 1))
    above = (value_at(values, last) - value_at(values, last - 1)) / (high * (1 - ratios[1]))
    fixed = lax.stop_gradient(grid)

    def at(x: Array) -> Array:
        inside = smaller(larger(x, low), high)
        # Only the cell is wanted, and the log in single precision is much the faster.
        offset = (lax.stop_gradient(inside) * (1 / fixed.centre)).astype(jnp.float32)
        cells = jnp.floor(jnp.log(offset) * (1 / fixed.cell).astype(jnp.float32))
        j = lax.clamp(np.int32(2), cells.astype(jnp.int32) + grid.size // 2, last - 3)
        ratio = inside / grid.node(j)
        total, product = 0, 1
        for k, node, scale in zip(_STENCIL, ratios, scales, strict=True):
            value = values.at[(j + (MARGIN + k)).astype(jnp.uint32)].get(mode="promise_in_bounds")
            total = total * (ratio - node) + scale * value * product
            product *= ratio - node
        return total + (x - inside) * jnp.where(x < low, below, above)

    return at


def _kink_corrections(theta: Array, slope: Array, bend: Array) -> tuple[Array, Array]:
    """What to add to max(d, 0) at the two nodes around a root of d: the positive one, the other.

    The positive node is `theta` cells from the root, where d has this slope and curvature. By the
    Euler-Maclaurin formula, sums against any smooth density are then exact to the fourth order.
    """
    second, third = theta * (theta - 1) + 1 / 6, theta * (theta - 0.5) * (theta - 1)
    mass, moment = second / 2 * slope + third / 6 * bend, third / 3 * slope
    return (1 - theta) * mass + moment, theta * mass - moment


def _positive_part(d: Array, block: Block, size: Array) -> Array:
    """max(d, 0) on a block, corrected in each cell where d changes sign."""
    cells = Block(block.start - 1, block.length + 8)
    far_left, left, right, far_right = (cells.read(d, k) for k in range(-1, 3))
    j, rises = cells.indices(), right > 0
    crosses = ((left > 0) != rises) & (j >= 1) & (j < size - 2)
    fall = jnp.where(crosses, abs(right - left), 1)
    theta = larger(left, right) / fall
    # Taken at the root, so that nothing jumps when the root passes a node.
    bends = far_left - 2 * left + right, left - 2 * right + far_right
    bend = bends[0] + jnp.where(rises, 1 - theta, theta) * (bends[1] - bends[0])
    tame = smaller(larger(bend, -fall), fall)
    theta -= tame * theta * (1 - theta) / 2 / (fall + tame * (0.5 - theta))
    positive, other = _kink_corrections(theta, abs(fall + bend * (0.5 - theta)), bend)
    to_right = jnp.where(crosses, jnp.where(rises, positive, other), 0)
    to_left = jnp.where(crosses, jnp.where(rises, other, positive), 0)
    return larger(block.read(d), 0) + to_right[: block.length] + to_left[1 : block.length + 1]


def transfer(jump: Jump, old: Grid, new: Grid, buffers: tuple[Array, ...]) -> tuple[Array, ...]:
    """The buffers for the next stage: the excess, a spare one, and the stock in units of x."""
    values, spare, stock = buffers
    interpolate, after_drop = _interpolant(old, values), jump.kinked & ~jump.before
    if jump.cash is not None:
        # Where the dividend takes the whole stock, the value has a kink too.
        ruin = new.position(larger(jump.cash, 1e-30))
        first = lax.stop_gradient(jnp.ceil(ruin))
        alive, dead = _kink_corrections(first - ruin, jump.cash * new.cell, jump.cash * new.cell**2)

    def dropped(block: Block, x: Array) -> tuple[Array, Array, Array]:
        """x and the stock after the drop, and what exercise gains by waiting until then."""
        after = x
        if jump.cash is not None:
            j = block.indices().astype(x.dtype)
            after = larger(x - jump.cash, 0)
            after += jnp.where(j == first, alive, jnp.where(j == first - 1, dead, 0))
        worth = jump.price[1] * (after + jump.escrow[1])
        return after, worth, jump.side * (worth - jump.price[0] * (x + jump.escrow[0]))

    def holding(block: Block) -> Array:
        """What holding on gains over exercise."""
        after, worth, gain = dropped(block, block.read(stock))
        held = interpolate(after)
        held = jnp.where(jump.floored, larger(held, 0), held)
        held = jnp.where(jump.expires, jump.side * (jump.strike - worth), held)
        return held + jnp.where(after_drop, 0, gain)

    def decided(block: Block) -> Array:
        gain = jnp.where(after_drop, dropped(block, block.read(stock))[2], 0)
        return _positive_part(spare, block, new.size) + gain

    stock = fill(new, lambda block: new.node(block.indices()), stock)
    spare = fill(new, holding, spare)
    values = lax.cond(
        jump.kinked,
        lambda values: fill(new, decided, values),
        lambda values: fill(new, lambda block: block.read(spare), values, light=True),
        values,
    )
    return values, spare, stock
