"""max(d, 0) on the nodes, corrected so that it does not matter where the kink falls among them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...numerics.loops import larger, smaller
from .grid import Block


def _bernoulli(theta: Array) -> tuple[Array, Array, Array]:
    return theta - 0.5, theta * (theta - 1) + 1 / 6, theta * (theta - 0.5) * (theta - 1)


def _shared_out(theta: Array, mass: Array, moment: Array) -> tuple[Array, Array]:
    return (1 - theta) * mass + moment, theta * mass - moment


def kink_corrections(theta: Array, slope: Array, bend: Array) -> tuple[Array, Array]:
    """The corrections to max(d, 0) at the two nodes around a root of d, the positive node first.

    The positive node is `theta` cells from the root, and `slope` and `bend` are the derivatives of
    d at the root. By the Euler-Maclaurin formula, sums against any smooth density are then exact to
    the fourth order.
    """
    _, second, third = _bernoulli(theta)
    return _shared_out(theta, second / 2 * slope + third / 6 * bend, third / 3 * slope)


def _step_corrections(theta: Array, slope: Array, bend: Array) -> tuple[Array, Array]:
    """Like `kink_corrections`, for the function that is 1 where d is positive and 0 elsewhere."""
    first, second, _ = _bernoulli(theta)
    return _shared_out(theta, first, second / 2)


def _at_roots(corrections: Callable, d: Array, shift: Any, block: Block, size: Array) -> Array:
    """The `corrections` of each cell where d changes sign, on the nodes of a block."""
    # Cell i lies before node i. Taking eight more cells than nodes keeps the vectors whole.
    far_left, left, right, far_right = (block.window(d, shift + k, 8) for k in range(-2, 2))
    rises = right > 0
    crosses = (left > 0) != rises
    fall = jnp.where(crosses, abs(right - left), 1)
    theta = larger(left, right) / fall
    # The curvature is interpolated to the root, so that nothing jumps when the root passes a node.
    bends = far_left - 2 * left + right, left - 2 * right + far_right
    bend = bends[0] + jnp.where(rises, 1 - theta, theta) * (bends[1] - bends[0])
    tame = smaller(larger(bend, -fall), fall)
    theta -= tame * theta * (1 - theta) / 2 / (fall + tame * (0.5 - theta))
    positive, other = corrections(theta, abs(fall + bend * (0.5 - theta)), bend)
    to_right = jnp.where(crosses, jnp.where(rises, positive, other), 0)[:-8]
    to_left = jnp.where(crosses, jnp.where(rises, other, positive), 0)[1:-7]
    from_before = jnp.where(block.between(2, size - 1), to_right.reshape(block.indices.shape), 0)
    from_after = jnp.where(block.between(1, size - 2), to_left.reshape(block.indices.shape), 0)
    return from_before + from_after


def positive_part(d: Array, shift: Any, block: Block, size: Array) -> Array:
    """max(d, 0) on a block of a grid of `size` nodes, which lie `shift` places into `d`."""
    return larger(block.read(d, shift), 0) + _at_roots(kink_corrections, d, shift, block, size)


def positive_part_slope(d: Array, shift: Any, block: Block, size: Array) -> Array:
    """The slope of `positive_part`, for a smooth change of d and a smooth density."""
    inside = (block.read(d, shift) > 0).astype(d.dtype)
    return inside + _at_roots(_step_corrections, d, shift, block, size)
