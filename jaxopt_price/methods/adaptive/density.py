"""The transposed steps, which carry the price's slope in the excess from today towards expiry.

That slope is the density of the paths that are not yet exercised. The price's slope in the cost of
waiting is then the density's mass, and its slope in the variance is the density times the curvature
of the excess. Each step is transposed as if there were no exercise boundary, and then corrected at
the few nodes next to the boundary.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.loops import larger, smaller
from .coefficients import Proceeds, StageCoefficients, Steps
from .grid import Block, Slots, Tape
from .nodes import Nodes
from .stepping import (
    BoundaryCorrection,
    Step,
    WaitingCost,
    Weights,
    first_waiting,
    growth_by,
    near_exercise,
    weights_of,
)

# The slopes in the cost of waiting are summed over this many steps, as if all were at the middle
# one. A longer run saves work. Its error is the product of the changes in the density and in the
# cost over the run, and both change slowly.
_RUN, _PLAIN_PAIRS = 8, 24


class _Sums(NamedTuple):
    """Sums over steps and nodes of the slope in the cost of waiting, times that cost's growth.

    In the `later` sums, each term is also weighted by the number of its step.
    """

    stock: Any
    later_stock: Any
    strike: Any
    later_strike: Any
    escrow: Any


class _State(NamedTuple):
    density: Array
    flows: Array
    by_cost: Array  # since the last sums
    curvature: Array
    waiting: WaitingCost  # in the step that was last taken back


def _times(density: Array, x: Array) -> Array:
    """`density * x`, but zero off the nodes, where `x` may be a NaN left by another contract."""
    return jnp.where(density == 0, 0, density * x)


class _Transposer:
    """The transposed steps of one stage."""

    def __init__(self, coeffs: StageCoefficients, nodes: Nodes, tape: Tape, slots: Slots) -> None:
        self.coeffs, self.nodes, self.tape, self.slots = coeffs, nodes, tape, slots
        self.weights = weights_of(coeffs)
        self.near = (
            near_exercise(coeffs, self.weights, nodes, tape, slots) if coeffs.american else None
        )
        self.shrink = 1 / (1 + self.weights.income), 1 / (1 + self.weights.interest)

    def _both(self, block: Block, number: Array, shift: int = 0) -> tuple[Array, Array]:
        """The excess before and after a step, ordered as (even, odd) and not by time."""
        even, odd = (self.slots.at((number + k) >> 1) + shift for k in (1, 2))
        return block.read(self.tape.even, even), block.read(self.tape.odd, odd)

    def _excess(self, block: Block, number: Array, shift: int = 0, after: bool = False) -> Array:
        return jnp.where((number & 1) == after, *self._both(block, number, shift))

    def _step(self, block: Block, number: Array, waiting: WaitingCost) -> Step:
        near = (self._excess(block, number, k) for k in (-1, 0, 1))
        return Step(self.coeffs, self.weights, waiting, block, self.tape.stock, *near)

    def _running(self, block: Block, number: Array, values: Array, shift: int = 0) -> Array:
        pairs = self.coeffs.stage.pairs
        return self.nodes.if_running(number >> 1, pairs, block.read(values, shift), 0)

    def _corrected(self, near: Nodes, number: Array, state: _State) -> _State:
        root = self.weights.root

        def near_boundary(block: Block) -> Array:
            near = self._step(block, number, state.waiting).near_boundary()
            return near & (self._excess(block, number, after=True) > 0)

        def correct(block: Block, buffers: tuple[Array, Array]) -> tuple[Array, Array]:
            own, (flows, by_cost) = self._running(block, number, state.density), buffers
            slopes = BoundaryCorrection(self._step(block, number, state.waiting)).slopes()
            gain, reflected, cost = (jnp.where(near_boundary(block), own * x, 0) for x in slopes)
            added = gain * root + reflected, -gain * (root + 1 / root), gain / root + reflected
            return self.nodes.spread(block, flows, added), block.add(by_cost, cost)

        flows, by_cost = near.sweep_where(near_boundary, correct, (state.flows, state.by_cost))
        return state._replace(flows=flows, by_cost=by_cost)

    def _flow(self, number: Array, density: Array, block: Block) -> Array:
        last, root = self.coeffs.stage.size - 1, self.weights.root
        below, here, above = (
            jnp.where(block.between(1 - k, last - k), self._running(block, number, density, k), 0)
            for k in (-1, 0, 1)
        )
        return (below - here) * (1 / root) + (above - here) * root

    def plain_steps(self, pairs: Array, state: _State) -> _State:
        """Take the density back through steps that meet no boundary, and count nothing."""

        def step(source: Array, target: Array) -> Array:
            def new(block: Block) -> Array:
                return block.read(source) + self.weights.weight * self._flow(pairs, source, block)

            return self.nodes.fill(new, target, light=True)

        def pair(_: Array, buffers: tuple[Array, Array]) -> tuple[Array, Array]:
            return step(other := step(*buffers), buffers[0]), other

        density, flows = self.nodes.repeat(pairs, pair, (state.density, state.flows))
        return state._replace(density=density, flows=flows)

    def step_back(self, number: Array, count: Any, state: _State) -> _State:
        """Take the density from a step's result to its input, and `count` it so many times."""
        state = state._replace(waiting=state.waiting.grown(*self.shrink))

        def spread(block: Block, buffers: tuple[Array, Array]) -> tuple[Array, Array]:
            cost = -count * self._running(block, number, state.density)
            if self.near is not None:
                # A negative excess is what is left of a kink's correction, and bears no cost.
                costly = self._step(block, number, state.waiting).cost > 0
                cost = jnp.where(costly & (self._excess(block, number, after=True) < 0), 0, cost)
            flow = self._flow(number, state.density, block)
            return block.write(buffers[0], flow), block.add(buffers[1], cost)

        flows, by_cost = self.nodes.sweep(spread, (state.flows, state.by_cost), light=True)
        state = state._replace(flows=flows, by_cost=by_cost)
        if self.near is not None:
            state = self._corrected(self.near, number, state)

        def move(block: Block, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            flow = block.read(state.flows)
            new = block.read(sums[0]) + self.weights.weight * flow
            # The middle of the step gives the slope in the variance to the fourth order.
            curvature = sums[1] + count * _times(flow, jnp.add(*self._both(block, number)))
            new = self.surviving(block, number, state.waiting, new)
            return block.write(sums[0], new), curvature

        density, curvature = self.nodes.sweep(move, (state.density, state.curvature), light=True)
        return state._replace(density=density, curvature=curvature)

    def surviving(self, block: Block, number: Array, waiting: WaitingCost, density: Array) -> Array:
        """Remove the exercised paths from the density. None are exercised at step zero."""
        if self.near is None:
            return density
        return jnp.where((number > 0) & self._step(block, number, waiting).exercised(), 0, density)

    def add_costs(self, sums: _Sums, by_cost: Array, number: Array) -> _Sums:
        income, interest = growth_by(self.coeffs, number)

        def add(block: Block, sums: _Sums) -> _Sums:
            cost = block.read(by_cost)
            stock = income * _times(
                cost, self.coeffs.steps.start.stock(block.read(self.tape.stock))
            )
            terms = stock, number * stock, interest * cost, number * interest * cost, income * cost
            return _Sums(*(None if x is None else x + y for x, y in zip(sums, terms, strict=True)))

        return self.nodes.sweep(add, sums, light=True)


def last_change(
    coeffs: StageCoefficients, nodes: Nodes, tape: Tape, slots: Slots, density: Array
) -> Array:
    """The price's slope in the number of steps at a stage's early end, from its last two steps."""
    pairs = coeffs.stage.pairs

    def add(block: Block, total: Array) -> Array:
        last, one, two = (
            nodes.slot(block, x, slots, i)
            for x, i in ((tape.even, pairs), (tape.odd, pairs), (tape.even, pairs - 1))
        )
        return total + _times(block.read(density), 1.5 * (last - one) - 0.5 * (one - two))

    return nodes.total(nodes.sweep(add, jnp.zeros(nodes.shape(), density.dtype)))


def transpose_steps(
    coeffs: StageCoefficients, nodes: Nodes, tape: Tape, slots: Slots, density: Array
) -> tuple[Array, Steps]:
    """Carry the density from a stage's early end to its late end, and give the slopes too."""
    stage, dtype = _Transposer(coeffs, nodes, tape, slots), density.dtype
    count = jnp.asarray(2 * nodes.loop_length(coeffs.stage.pairs))
    first = first_waiting(coeffs, stage.weights)
    waiting = first.grown(*growth_by(coeffs, count))

    def run(loop: tuple[Array, _State, _Sums]) -> tuple[Array, _State, _Sums]:
        end, state, sums = loop
        by_cost = nodes.fill(lambda x: 0 * x.indices.astype(dtype), state.by_cost, light=True)
        state, start = state._replace(by_cost=by_cost), larger(end - _RUN, 0)
        last, weight = start, jnp.ones((), dtype)
        if (is_plain := nodes.lacks(stage.near)) is not False:
            # Without a boundary every step has the same slopes, so one stands for a longer run.
            skipped = jnp.where(is_plain, smaller((end - 1) >> 1, _PLAIN_PAIRS), 0)
            start = jnp.where(is_plain, end - 1 - 2 * skipped, start)
            last, weight = start + 2 * skipped, (1 + 2 * skipped).astype(dtype)
        state = lax.fori_loop(
            last, end, lambda i, x: stage.step_back(last + end - 1 - i, weight, x), state
        )
        if is_plain is not False:
            state = stage.plain_steps(skipped, state)
        middle = (start + smaller(end, 2 * coeffs.stage.pairs) - 1).astype(dtype) / 2
        return start, state, stage.add_costs(sums, state.by_cost, middle)

    blank, zero = jnp.zeros_like(density), jnp.zeros(nodes.shape(light=True), dtype)
    density = nodes.fill(lambda x: stage.surviving(x, count, waiting, x.read(density)), blank)
    sums = _Sums(zero, zero, zero, zero, None if coeffs.steps.start.escrow is None else zero)
    start = count, _State(density, blank, blank, zero, waiting), sums
    _, end, sums = lax.while_loop(lambda loop: loop[0] > np.int32(0), run, start)
    sums = _Sums(*(None if x is None else nodes.total(x) for x in sums))
    return end.density, _slopes(coeffs, stage.weights, sums, nodes.total(end.curvature))


def _slopes(coeffs: StageCoefficients, weights: Weights, sums: _Sums, curvature: Array) -> Steps:
    side, start, first = coeffs.side, coeffs.steps.start, first_waiting(coeffs, weights)
    by_start = Proceeds(
        side * weights.income * sums.stock,
        None if sums.escrow is None else first.income * sums.escrow,
        -side * weights.interest * sums.strike,
    )
    by_interest = side * start.strike * (1 + weights.interest) * sums.strike
    by_income = side * start.price * (1 + weights.income) * sums.stock
    return Steps(
        by_start,
        -by_interest - first.interest * sums.later_strike,
        by_income + first.income * sums.later_stock,
        weights.per_variance * curvature / 2,
    )
