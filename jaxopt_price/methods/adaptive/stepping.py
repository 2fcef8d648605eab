"""Explicit steps on three points, with the exercise boundary placed between the nodes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.loops import larger, smaller
from .grid import Block, Grid, fill, value_at

# (2 - √(4 - t))² / t² on [0, 3], highest power first: exact in value and slope at 3.
_GHOST = (0.00311584, -0.01320428, 0.03213504, 0.04941682)


class Steps(NamedTuple):
    """Exercise brings `side (price (x + escrow) - strike)`, in today's money, where they start."""

    side: Array
    price: Array
    escrow: Array
    strike: Array
    interest: Array  # of one step
    income: Array
    variance: Array
    pairs: Array


def _ghost(lower: Array, upper: Array, per_a: Array, skew: Array) -> Array:
    """What the first free node should see in place of the zero beside it, as a multiple of a.

    z cells from the boundary the excess is a z², where a is the cost of waiting one step over
    twice a neighbour's weight. The parabola goes on to a (1 - z)², and the other neighbour's
    a (1 + z)² tells what z is. The cubic term adds `skew` times 9 z (1 - z).
    """
    both = (lower + upper) * per_a
    t = larger(4 - both, 0)
    parabola = t * (((_GHOST[0] * t + _GHOST[1]) * t + _GHOST[2]) * t + _GHOST[3])
    # Neither bound binds on the parabola. They keep it from an excess that is merely small.
    return smaller(smaller(both, abs(upper - lower) * per_a), t * (parabola + skew * (3 - t)))


def may_exercise(steps: Steps, grid: Grid, nodes: Array) -> Array:
    """Whether waiting costs anything at some node and time, which it does first at a corner."""
    ends = (value_at(nodes, j) + steps.escrow for j in (0, grid.size - 1))
    most = larger(*(steps.side * steps.income * steps.price * x for x in ends))
    drift = jnp.exp(2 * steps.pairs.astype(nodes.dtype) * (steps.income - steps.interest))
    return larger(most, most * drift) > steps.side * steps.interest * steps.strike


def take_steps(
    steps: Steps, grid: Grid, exercise: Array | None, values: Array, spare: Array, nodes: Array
) -> tuple[Array, ...]:
    """The excess at the early end of a stage, and the spare buffer."""
    side, last = steps.side, grid.size - 1
    # These weights give x and √x their exact expectations.
    quarter, variance, *rates = jnp.expm1(
        jnp.stack([grid.cell / 4, -steps.variance / 8, steps.income, steps.interest])
    )
    root = (1 + quarter) ** 2
    weight = smaller(-variance * root / (quarter * (quarter + 2)) ** 2, 2 / 3 / (root + 1 / root))
    up, down = weight / root, weight * root
    towards = jnp.where(side > 0, 1 / root, root) / 2
    skew = -2 / 27 * side * grid.cell

    def step(exercise: bool, source: Array, target: Array, income: Array, interest: Array) -> Array:
        fixed = interest - income * steps.escrow

        def new(block: Block) -> Array:
            lower, own, upper = (block.read(source, k) for k in (-1, 0, 1))
            # The value is linear at the edges, so nothing diffuses there.
            inner = (block.indices() - 1).astype(jnp.uint32) < (last - 1).astype(jnp.uint32)
            change = jnp.where(inner, up * (upper - own) + down * (lower - own), 0)
            cost = income * block.read(nodes) - fixed
            plain = change - cost
            if not exercise:
                return own + plain
            per_a = 2 * weight / jnp.where(cost > 0, cost, 1)
            ghost = _ghost(lower, upper, per_a, skew - (skew * fixed / (2 * weight)) * per_a)
            ghost = jnp.where(inner & (cost > 0) & (ghost > 0), ghost, 0)
            missing = ghost * (cost * towards)
            # If the boundary moves, that node's change is 3 / (1 + 2z) times too small: about
            # 1 + 2 ghost, and more for a brisk retreat, by constants fitted on random contracts.
            # In a fast advance there is no parabola, and the plain step is the better one.
            speed = smaller(larger((plain + missing) * per_a, 0), 0.15)
            gain = 1 + ghost * (2.4 + 26 * speed)
            moved = larger(gain * (plain + missing), plain)
            # The corrections of a kink may be negative, and must be left to spread.
            return larger(own + moved, smaller(own + change, 0))

        return fill(grid, new, target, light=not exercise)

    first = side * rates[0] * steps.price, side * rates[1] * steps.strike

    def all_steps(exercise: bool) -> Callable[..., tuple[Array, ...]]:
        def pair(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            source, target, income, interest = state
            for _ in range(2):  # type: ignore[assignment]
                source, target = step(exercise, source, target, income, interest), source
                income, interest = income * (1 + rates[0]), interest * (1 + rates[1])
            return source, target, income, interest

        return lambda *both: lax.fori_loop(np.int32(0), steps.pairs, pair, (*both, *first))[:2]

    if exercise is None:
        return all_steps(False)(values, spare)
    return lax.cond(exercise, all_steps(True), all_steps(False), values, spare)
