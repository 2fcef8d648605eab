"""Move the values to the next stage's nodes, through any dividend and exercise decision."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.loops import larger, smaller
from ...numerics.safe import is_positive
from .coefficients import JumpCondition, StageCoefficients
from .grid import Block, Grid, Nodes, Slots, Tape, gather
from .kinks import positive_part, positive_part_slope

_STENCIL = range(-2, 4)


class _Quintic:
    """The quintic through the nodes around each x, and beyond the edges a straight line.

    It is a polynomial in x and not in its log, so that a linear value is exact.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, half = grid, (grid.size // 2).astype(grid.cell.dtype)
        powers = jnp.stack([k * grid.cell for k in (*_STENCIL, -half, half - 1)])
        *self.ratios, low, high = jnp.exp(powers)
        self.low, self.high = grid.centre * low, grid.centre * high
        gaps = [[a - b for b in self.ratios if b is not a] for a in self.ratios]
        edges = self.low * (self.ratios[3] - 1), self.high * (1 - self.ratios[1])
        products = [functools.reduce(operator.mul, x) for x in gaps]
        *self.scales, self.below, self.above = 1 / jnp.stack([*products, *edges])

    def first_node(self, x: Array) -> Array:
        """The first node of the stencil. A float32 log is much faster, and enough to find it."""
        grid, inside = lax.stop_gradient((self.grid, smaller(larger(x, self.low), self.high)))
        offset = (inside * (1 / grid.centre)).astype(jnp.float32)
        cells = jnp.floor(jnp.log(offset) * (1 / grid.cell).astype(jnp.float32))
        return smaller(larger(cells.astype(jnp.int32) + grid.size // 2 - 2, 0), grid.size - 6)

    def at(self, x: Array, first: Array, values: Sequence[Array]) -> Array:
        inside = smaller(larger(x, self.low), self.high)
        ratio = inside / self.grid.node(first + 2)
        total, product = 0, 1
        for node, scale, value in zip(self.ratios, self.scales, values, strict=True):
            total = total * (ratio - node) + scale * value * product
            product *= ratio - node
        below, above = (values[1] - values[0]) * self.below, (values[5] - values[4]) * self.above
        return total + (x - inside) * jnp.where(x < self.low, below, above)


def _dropped(coeffs: StageCoefficients, jump: JumpCondition, block: Block, x: Array) -> Array:
    if (drop := jump.drop) is None:
        return x
    assert coeffs.first_solvent is not None
    past = block.indices.astype(x.dtype) - coeffs.first_solvent
    correction = jnp.where(past == 0, drop.above, jnp.where(past == -1, drop.below, 0))
    return larger(x - drop.cash, 0) + correction


def _waiting_gain(coeffs: StageCoefficients, jump: JumpCondition, x: Array, after: Array) -> Array:
    """What exercise gains by waiting until after the drop."""
    later, sooner = jump.after.price * jump.after.stock(after), jump.before.stock(x)
    return coeffs.side * (later - jump.before.price * sooner)


def _holding(
    coeffs: StageCoefficients, jump: JumpCondition, after: Array, interpolated: Any
) -> Array:
    """The gain of holding over exercising, just after the dividend."""
    held = jnp.where(coeffs.stage.floored, larger(interpolated, 0), interpolated)
    proceeds = jump.after.price * jump.after.stock(after) - jump.after.strike
    return jnp.where(coeffs.stage.expires, -coeffs.side * proceeds, held)


def with_stock(coeffs: StageCoefficients, nodes: Nodes, tape: Tape) -> Tape:
    return tape._replace(stock=nodes.fill(lambda x: coeffs.grid.node(x.indices), tape.stock))


def transfer(
    coeffs: StageCoefficients, nodes: Nodes, old: Array, start: Any, tape: Tape, slots: Slots
) -> Tape:
    """Fill the first slots of the tape from the `old` excess, which lies `start` places in."""
    quintic, jump, stage = _Quintic(coeffs.old), coeffs.jump, coeffs.stage
    even, odd, stock = with_stock(coeffs, nodes, tape)

    def holding(block: Block) -> Array:
        after = _dropped(coeffs, jump, block, x := block.read(stock))
        first = quintic.first_node(after)
        near = [gather(old, start + first + k) for k in range(len(_STENCIL))]
        held = _holding(coeffs, jump, after, quintic.at(after, first, near))
        return held + jnp.where(stage.after_drop, 0, _waiting_gain(coeffs, jump, x, after))

    odd = nodes.fill(holding, odd, slots.first)

    def decided(block: Block) -> Array:
        gain = _waiting_gain(coeffs, jump, x := block.read(stock), _dropped(coeffs, jump, block, x))
        best = positive_part(odd, slots.first, block, stage.size)
        return best + jnp.where(stage.after_drop, gain, 0)

    def undecided(block: Block) -> Array:
        return block.read(odd, slots.first)

    return Tape(nodes.fill_either(stage.kinked, decided, undecided, even, slots.first), odd, stock)


def transpose_transfer(
    coeffs: StageCoefficients,
    nodes: Nodes,
    old: Array,
    start: Any,
    tape: Tape,
    slots: Slots,
    density: Array,
    into: tuple[Array, Any],
) -> tuple[Array, JumpCondition]:
    """From the price's slopes in the new excess, find those in the old one and the jump condition.

    The slopes in the old excess are added `into` a buffer, at the offset that is given with it.
    """
    quintic, stage = _Quintic(coeffs.old), coeffs.stage

    def decided(block: Block) -> Array:
        return block.read(density) * positive_part_slope(tape.odd, slots.first, block, stage.size)

    held = nodes.fill_either(
        stage.kinked, decided, lambda block: block.read(density), jnp.zeros_like(density), 0
    )
    # With a copy of each number for each node, the slopes stay vectors until the very end.
    copies = jax.tree.map(lambda a: jnp.broadcast_to(a, nodes.shape), coeffs.jump)

    def interpolated(block: Block, state: tuple[Array, Array]) -> tuple[Array, Array]:
        after = _dropped(coeffs, coeffs.jump, block, block.read(tape.stock))
        first = quintic.first_node(after)
        near = [gather(old, start + first + k) for k in range(len(_STENCIL))]
        value, pull = jax.vjp(lambda x, near: quintic.at(x, first, near), after, near)
        unused = stage.expires | (stage.floored & is_positive(-value))
        by_after, by_near = pull(jnp.where(unused, 0, block.read(held)))
        earlier = nodes.scatter(state[0], into[1] + first, by_near)
        return earlier, state[1] if coeffs.jump.drop is None else block.write(state[1], by_after)

    earlier, by_after = nodes.sweep(interpolated, (into[0], jnp.zeros_like(density)))

    def add(block: Block, sums: JumpCondition) -> JumpCondition:
        x, by_held = block.read(tape.stock), block.read(held)

        def parts(jump: JumpCondition) -> tuple[Array, ...]:
            after = _dropped(coeffs, jump, block, x)
            return after, _holding(coeffs, jump, after, 0), _waiting_gain(coeffs, jump, x, after)

        by_gain = jnp.where(stage.after_drop, block.read(density), by_held)
        (terms,) = jax.vjp(parts, copies)[1]((block.read(by_after), by_held, by_gain))
        return jax.tree.map(jnp.add, sums, terms)

    return earlier, jax.tree.map(
        nodes.total, nodes.sweep(add, jax.tree.map(jnp.zeros_like, copies))
    )
