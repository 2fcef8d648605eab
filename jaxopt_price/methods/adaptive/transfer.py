"""Move the values to the next stage's nodes, through any dividend and exercise decision."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.horner import horner
from ...numerics.loops import larger, smaller
from ...numerics.safe import is_positive
from .coefficients import JumpCondition, StageCoefficients
from .grid import Block, Grid, Slots, Tape, gather
from .kinks import positive_part, positive_part_slope
from .nodes import Nodes
from .stages import Stage

_STENCIL = range(-2, 4)
# A grid counts as narrow if its edges are within this of its centre, in log x.
_NARROW = 0.2


def _from_centre(grid: Grid, j: Array) -> Array:
    """Node j less the centre, on a narrow grid, without the rounding of the node itself."""
    z = (j - grid.size // 2).astype(grid.cell.dtype) * grid.cell
    return grid.centre * z * horner((1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1), z)


class _Quintic:
    """The quintic through the nodes around each x, and beyond the edges a straight line.

    It is a polynomial in x and not in its log, so that a linear value is exact.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, half = grid, (grid.size // 2).astype(grid.cell.dtype)
        powers = jnp.stack([k * grid.cell for k in (*_STENCIL, -half, half - 1)])
        *ratios, low, high = jnp.exp(powers)
        # Each node's distance from the stencil's third, as a share of that one.
        self.ratios = (
            [*jnp.expm1(powers[:-2])] if uses_lines(low.dtype) else [x - 1 for x in ratios]
        )
        self.low, self.high = grid.centre * low, grid.centre * high
        gaps = [[a - b for b in self.ratios if b is not a] for a in self.ratios]
        edges = self.low * self.ratios[3], -self.high * self.ratios[1]
        products = [functools.reduce(operator.mul, x) for x in gaps]
        *self.scales, self.below, self.above = 1 / jnp.stack([*products, *edges])

    def first_node(self, x: Array) -> Array:
        """The first node of the stencil. A float32 log is much faster, and enough to find it."""
        grid, inside = lax.stop_gradient((self.grid, smaller(larger(x, self.low), self.high)))
        offset = (inside * (1 / grid.centre)).astype(jnp.float32)
        cells = jnp.floor(jnp.log(offset) * (1 / grid.cell).astype(jnp.float32))
        cells += (grid.size // 2 - 2).astype(jnp.float32)
        cells = smaller(jnp.where(cells > 0, cells, 0), (grid.size - 6).astype(jnp.float32))
        # XLA's own conversion is not vectorised. Beside 2²³, a whole number is the low bits.
        return lax.bitcast_convert_type(cells + 2**23, jnp.int32) & 0xFFFF

    def at(self, x: Array, first: Array, values: Sequence[Array], near: Any = None) -> Array:
        """`near` says where x is close to the centre, and there gives their difference."""
        inside = smaller(larger(x, self.low), self.high)
        node = self.grid.node(first + 2)
        ratio = inside / node - 1
        if near is not None:
            exact = (near[1] - _from_centre(self.grid, first + 2)) / node
            ratio = jnp.where(near[0] & (x == inside), exact, ratio)
        total, product = 0, 1
        for node, scale, value in zip(self.ratios, self.scales, values, strict=True):
            total = total * (ratio - node) + scale * value * product
            product *= ratio - node
        below, above = (values[1] - values[0]) * self.below, (values[5] - values[4]) * self.above
        return total + (x - inside) * jnp.where(x < self.low, below, above)


def uses_lines(dtype: Any) -> bool:
    """Whether a stage can have a `_Line`. In float64 it would only cost time."""
    return dtype != jnp.float64


def _dropped(coeffs: StageCoefficients, jump: JumpCondition, block: Block, x: Array) -> Array:
    if (drop := jump.drop) is None:
        return x
    assert coeffs.first_solvent is not None
    past = block.indices.astype(x.dtype) - coeffs.first_solvent
    correction = jnp.where(past == 0, drop.above, jnp.where(past == -1, drop.below, 0))
    return larger(x - drop.cash, 0) + correction


def _waiting_gain(coeffs: StageCoefficients, jump: JumpCondition, x: Array, after: Array) -> Array:
    """What exercise gains by waiting until after the drop."""
    later, sooner, price = jump.after.stock(after), jump.before.stock(x), jump.after.price
    # Written so that it is exactly zero where nothing drops.
    return coeffs.side * (price * (later - sooner) + (price - jump.before.price) * sooner)


def _floored(coeffs: StageCoefficients, interpolated: Any) -> Array:
    return jnp.where(coeffs.stage.floored, larger(interpolated, 0), interpolated)


def _holding(
    coeffs: StageCoefficients, jump: JumpCondition, after: Array, interpolated: Any
) -> Array:
    """The gain of holding over exercising, just after the dividend."""
    held = _floored(coeffs, interpolated)
    if uses_lines(after.dtype):
        held += coeffs.old_stage.line(after)
    proceeds = jump.after.price * jump.after.stock(after) - jump.after.strike
    return jnp.where(coeffs.stage.expires, -coeffs.side * proceeds, held)


class _Line(NamedTuple):
    """A straight line that is kept apart from the values on a narrow grid, in float32.

    Minutes before a date the cells are so small that rounding the excess would swamp its curvature.
    A step changes no straight line, so the nodes need hold only what is left. That is kept above
    zero, where the steps never exercise, and no line is used if the excess may reach zero.
    """

    narrow: Array  # whether both grids are, and no dividend takes the whole stock
    used: Array
    taken: tuple[Array, Array]  # the level and tilt that come off the old values
    stage: Stage  # with its level and tilt

    @classmethod
    def of(cls, coeffs: StageCoefficients, quintic: _Quintic, old: Array, start: Any) -> "_Line":
        stage, jump, steps, centre = coeffs.stage, coeffs.jump, coeffs.steps, coeffs.grid.centre
        cash = 0 if jump.drop is None else jump.drop.cash
        width = (stage.size // 2).astype(centre.dtype) * coeffs.grid.cell
        ends = centre[None] * jnp.exp(jnp.stack([-width, 0 * width, width]))
        # The chord of the old values across the new grid, and how far they lie from it.
        nodes = [quintic.first_node(x - cash) + k for x, k in zip(ends, (2, 2, 3), strict=True)]
        low, middle, high = (jnp.where(stage.expires, 0, gather(old, start + j)) for j in nodes)
        left, inner, right = map(coeffs.old.node, nodes)
        tilt = (high - low) / (right - left)
        bulge = abs(low + tilt * (inner - left) - middle)
        cost = abs(steps.income * steps.start.price * steps.start.stock(centre))
        cost += abs(steps.interest * steps.start.strike)
        rounding = 1e-6 * (abs(middle) + (abs(tilt) + 1e-6) * centre)
        room = 1.5 * bulge + (2 * stage.pairs + 8).astype(cost.dtype) * cost + rounding
        taken = lax.stop_gradient((middle + tilt * (centre - cash - inner) - room, tilt))

        def straight(x: Array) -> tuple[Array, Array]:
            held = _holding(coeffs, jump, x - cash, 0) + taken[0] + taken[1] * (x - centre)
            gain = _waiting_gain(coeffs, jump, x, x - cash)
            return held + gain, jnp.where(stage.after_drop, held, held + gain)

        (level, least), (tilt, slope) = jax.jvp(straight, (centre,), (jnp.ones_like(centre),))
        clear = least > abs(slope) * (ends[2] - centre)
        narrow = (width < _NARROW) & (ends[0] > 1.2 * cash)
        used = narrow & (clear | ~(stage.kinked | coeffs.american))
        narrow &= quintic.high < (1 + _NARROW) * coeffs.old.centre
        level, tilt = (jnp.where(used, x, 0) for x in (level, tilt))
        return cls(narrow, used, taken, stage._replace(level=level, tilt=tilt))

    def rest(self, coeffs: StageCoefficients, x: Array, interpolated: Array) -> Array:
        kept = jnp.where(self.stage.expires, 0, _floored(coeffs, interpolated))
        return kept - self.taken[0] - self.taken[1] * x


def _among_old_nodes(coeffs: StageCoefficients) -> tuple[Array, Array]:
    """The old node that is nearest the first new one, and whether all the new nodes are old."""
    old, new = coeffs.old, coeffs.grid
    place = old.position(new.centre) - (new.size // 2).astype(new.cell.dtype)
    shift = jnp.round(place).astype(jnp.int32)
    aligned = (abs(place - shift) < 1e-6) & (abs(new.cell / old.cell - 1) < 1e-9)
    return shift, aligned & (shift >= 0) & (shift + new.size <= old.size)


def with_stock(coeffs: StageCoefficients, nodes: Nodes, tape: Tape) -> Tape:
    return tape._replace(stock=nodes.fill(lambda x: coeffs.grid.node(x.indices), tape.stock))


def transfer(
    coeffs: StageCoefficients, nodes: Nodes, old: Array, start: Any, tape: Tape, slots: Slots
) -> tuple[Stage, Tape]:
    """Fill the first slots of the tape from the `old` excess, which lies `start` places in.

    Return the stage too, with the line that is to be added to its values.
    """
    quintic, jump, stage = _Quintic(coeffs.old), coeffs.jump, coeffs.stage
    even, odd, stock = with_stock(coeffs, nodes, tape)
    line = _Line.of(coeffs, quintic, old, start) if uses_lines(old.dtype) else None

    cash = 0 if jump.drop is None else jump.drop.cash

    def held(x: Array, after: Array, earlier: Any) -> Array:
        gain = jnp.where(stage.after_drop, 0, _waiting_gain(coeffs, jump, x, after))
        return _holding(coeffs, jump, after, earlier) + gain

    def interpolated(block: Block) -> Array:
        after = _dropped(coeffs, jump, block, x := block.read(stock))
        first, y = quintic.first_node(after), _from_centre(coeffs.grid, block.indices)
        near = [gather(old, start + first + k) for k in range(len(_STENCIL))]
        exact = (line.narrow, (coeffs.grid.centre - coeffs.old.centre - cash) + y) if line else None
        values = held(x, after, earlier := quintic.at(after, first, near, exact))
        return jnp.where(line.used, line.rest(coeffs, y, earlier), values) if line else values

    # At expiry there is nothing to interpolate, and on a clock the nodes mostly stay as they were.
    shift, stays = _among_old_nodes(coeffs) if coeffs.on_clock else (None, False)

    def kept(block: Block) -> Array:
        earlier = 0.0 if shift is None else nodes.shifted(block, old, start + shift)
        return held(x := block.read(stock), _dropped(coeffs, jump, block, x), earlier)

    if line:
        odd = nodes.fill(interpolated, odd, slots.first)
    else:
        moves = ~(stage.expires | (stays & (cash == 0)))
        odd = nodes.fill_either(moves, interpolated, kept, odd, slots.first)

    def decided(block: Block) -> Array:
        gain = _waiting_gain(coeffs, jump, x := block.read(stock), _dropped(coeffs, jump, block, x))
        best = positive_part(odd, slots.first, block, stage.size)
        return best + jnp.where(stage.after_drop, gain, 0)

    def undecided(block: Block) -> Array:
        return block.read(odd, slots.first)

    decides = stage.kinked & ~line.used if line else stage.kinked
    even = nodes.fill_either(decides, decided, undecided, even, slots.first)
    return line.stage if line else stage, Tape(even, odd, stock)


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
    copies = jax.tree.map(lambda a: jnp.broadcast_to(a, nodes.shape()), coeffs.jump)

    def interpolated(block: Block, state: tuple[Array, Array]) -> tuple[Array, Array]:
        after = _dropped(coeffs, coeffs.jump, block, block.read(tape.stock))
        first = quintic.first_node(after)
        near = [gather(old, start + first + k) for k in range(len(_STENCIL))]
        value, pull = jax.vjp(lambda x, near: quintic.at(x, first, near), after, near)
        unused = stage.expires | (stage.floored & is_positive(-value))
        by_after, by_near = pull(jnp.where(unused, 0, block.read(held)))
        earlier = nodes.scatter(state[0], into[1] + first, by_near)
        return earlier, state[1] if coeffs.jump.drop is None else block.write(state[1], by_after)

    blank = into[0], jnp.zeros_like(density)
    earlier, by_after = nodes.only_if(~stage.expires).sweep(interpolated, blank)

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
