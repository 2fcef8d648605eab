"""Explicit steps on three points, with the exercise boundary placed between the nodes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.horner import horner
from ...numerics.loops import larger, smaller
from .coefficients import StageCoefficients
from .grid import Block, Slots, Tape
from .nodes import Nodes

# benchmarks/tune_grid.py reproduces these constants.
# A cubic that approximates (2 - √(4 - t))² / t² on [0, 3], highest power first. It is exact in
# value and slope at 3.
_GHOST = (0.00311584, -0.01320428, 0.03213504, 0.04941682)
# The correction for a moving boundary, fitted on random contracts: see `BoundaryCorrection`.
_GAIN, _BOOST, _TOP_SPEED = 2.4, 26, 0.15


class Weights(NamedTuple):
    """A step adds `weight` times its differences: upper over `root`, and lower times `root`."""

    weight: Array
    root: Array
    per_variance: Array  # the weight over the step's variance
    income: Array  # the growth over one step, less 1
    interest: Array


def weights_of(coeffs: StageCoefficients) -> Weights:
    """The weights that give x and √x their exact expectations over a step."""
    steps = coeffs.steps
    exponents = jnp.stack([coeffs.grid.cell / 4, -steps.variance / 8, steps.income, steps.interest])
    quarter, variance, income, interest = jnp.expm1(exponents)
    root = (1 + quarter) ** 2
    scale = root / (quarter * (quarter + 2)) ** 2
    weight = smaller(-variance * scale, 2 / 3 / (root + 1 / root))
    return Weights(weight, root, scale / 8 * (1 + variance / 2), income, interest)


class WaitingCost(NamedTuple):
    """Waiting one step instead of exercising costs `income (x + escrow) - interest`."""

    income: Array
    interest: Array

    def grown(self, income: Array, interest: Array) -> "WaitingCost":
        return WaitingCost(self.income * income, self.interest * interest)


def first_waiting(coeffs: StageCoefficients, weights: Weights) -> WaitingCost:
    price, _, strike = coeffs.steps.start
    return WaitingCost(
        coeffs.side * weights.income * price, coeffs.side * weights.interest * strike
    )


def growth_by(coeffs: StageCoefficients, number: Any) -> WaitingCost:
    """The growth factors of the cost of waiting at step `number`, which may be an array."""
    rates = jnp.stack([coeffs.steps.income, coeffs.steps.interest])
    number = jnp.asarray(number).astype(rates.dtype)
    rates = jnp.expand_dims(rates, range(1, number.ndim - rates.ndim + 2))
    return WaitingCost(*jnp.exp(rates * jnp.expand_dims(number, range(rates.ndim - number.ndim))))


def _parabola(both: Array, skew: Array) -> Array:
    """The ghost value that the first unexercised node uses for its exercised neighbour, over a.

    At z cells from the boundary the excess is a z², where a is the cost of waiting one step over
    twice a neighbour's weight. Continued past the boundary, that parabola gives the ghost value a
    (1 - z)². The sum of `both` neighbours, a (1 + z)², determines z. The cubic term of the excess
    adds `skew` times 9 z (1 - z).
    """
    t = larger(4 - both, 0)
    return t * (t * horner(_GHOST, t) + skew * (3 - t))


class Step:
    """One step on a block of nodes, split into the parts that its transpose also needs."""

    def __init__(
        self,
        coeffs: StageCoefficients,
        weights: Weights,
        waiting: WaitingCost,
        block: Block,
        stock: Array,
        *near: Array,
    ) -> None:
        self.coeffs, self.weights = coeffs, weights
        self.lower, self.own, self.upper = near
        # The value is linear at the edges, so nothing diffuses there.
        self.inner = block.between(1, coeffs.stage.size - 1)
        up, down = weights.weight / weights.root, weights.weight * weights.root
        change = up * (self.upper - self.own) + down * (self.lower - self.own)
        self.change = jnp.where(self.inner, change, 0)
        escrow = coeffs.steps.start.escrow
        self.fixed = waiting.interest - (0 if escrow is None else waiting.income * escrow)
        self.cost = waiting.income * block.read(stock) - self.fixed
        self.plain = self.change - self.cost

    def exercised(self) -> Array:
        return (self.own == 0) & (self.cost > 0)

    def near_boundary(self) -> Array:
        """The nodes at which `BoundaryCorrection` may change the step."""
        small = self.weights.weight * (self.lower + self.upper) < 2 * self.cost
        return small & (self.cost > 0) & self.inner


class BoundaryCorrection:
    """The correction of a step at the first node that is not exercised."""

    def __init__(self, step: Step) -> None:
        side, (weight, root, *_), cost = step.coeffs.side, step.weights, step.cost
        self.plain, self.per_cost = step.plain, 1 / jnp.where(cost > 0, cost, 1)
        per_a, skew = 2 * weight * self.per_cost, -2 / 27 * side * step.coeffs.grid.cell
        self.both = (step.lower + step.upper) * per_a
        self.skew = skew - skew * step.fixed * self.per_cost
        self.parabola = _parabola(self.both, self.skew)
        # These bounds have no effect on a true parabola. They stop the correction where the excess
        # is small for some other reason.
        self.bound = smaller(self.both, abs(step.upper - step.lower) * per_a)
        ghost = smaller(self.bound, self.parabola)
        self.ghost = jnp.where(step.inner & (cost > 0) & (ghost > 0), ghost, 0)
        self.towards = jnp.where(side > 0, 1 / root, root) / 2
        self.corrected = step.plain + self.ghost * (cost * self.towards)
        # If the boundary moves, this node's change is too small by a factor of 3 / (1 + 2z). That
        # is about 1 + 2 ghost, and more if the boundary retreats fast. The constants were fitted on
        # random contracts.
        self.speed = smaller(larger(self.corrected * per_a, 0), _TOP_SPEED)
        self.boost = _GAIN + _BOOST * self.speed
        self.moved = (1 + self.ghost * self.boost) * self.corrected

    def slopes(self) -> tuple[Array, Array, Array]:
        """The correction's slopes in the plain step, a neighbour (per weight) and the cost."""
        used = (self.ghost > 0) & (self.moved >= self.plain)
        speeding = self.ghost * jnp.where(self.speed < _TOP_SPEED, _BOOST * self.speed, 0)
        gain, relative = 1 + self.ghost * self.boost + speeding, self.corrected * self.per_cost
        ones = jnp.ones_like(self.both)
        slope = jax.jvp(lambda x: _parabola(x, self.skew), (self.both,), (ones,))[1]
        on_parabola = used & (self.parabola <= self.bound)
        by_both = slope * (gain * self.towards + self.boost * relative)
        by_cost = gain * self.towards * self.ghost - self.both * by_both - speeding * relative
        more = jnp.where(used, gain - 1, 0)
        return (
            more,
            jnp.where(on_parabola, 2 * by_both, 0),
            jnp.where(on_parabola, by_cost, 0) - more,
        )


def _with_exercise(step: Step) -> Array:
    # Where the boundary advances fast, the excess is not a parabola and the plain step is better.
    moved = larger(BoundaryCorrection(step).moved, step.plain)
    # The corrections of a kink may be negative, and must be left to spread.
    return larger(step.own + moved, smaller(step.own + step.change, 0))


def near_exercise(
    coeffs: StageCoefficients, weights: Weights, nodes: Nodes, tape: Tape, slots: Slots
) -> Nodes:
    """The nodes that the exercise boundary may come near in this stage. Most stages have none.

    Where the excess is convex, a step lowers it by no more than the cost of waiting.
    """
    first, count = first_waiting(coeffs, weights), 2 * coeffs.stage.pairs
    ends = first, first.grown(*growth_by(coeffs, count))
    steps = count.astype(tape.stock.dtype)

    def wanted(block: Block) -> Array:
        near = [block.read(tape.even, slots.first + k) for k in (-1, 0, 1)]
        step, last = (Step(coeffs, weights, x, block, tape.stock, *near) for x in ends)
        cost = larger(step.cost, last.cost)
        least = step.own + steps * (smaller(step.change, 0) - cost)
        return (cost > 0) & (weights.weight * least <= 2 * cost)

    return nodes.spanning(wanted)


def take_steps(coeffs: StageCoefficients, nodes: Nodes, tape: Tape, slots: Slots) -> Tape:
    """Step from the first slot of the tape back to the early end of the stage."""
    weights, pairs = weights_of(coeffs), coeffs.stage.pairs
    first, growth = first_waiting(coeffs, weights), (1 + weights.income, 1 + weights.interest)
    near = near_exercise(coeffs, weights, nodes, tape, slots) if coeffs.american else None

    def table(numbers: Any) -> WaitingCost:
        return WaitingCost(*(x[None] for x in first)).grown(*growth_by(coeffs, numbers))

    def pair(i: Array, state: Any) -> Any:
        even, odd, waiting = state

        def step(half: int, source: Array, target: Array, waiting: WaitingCost) -> Array:
            waiting = nodes.carried(waiting, table, 2 * i + half)

            def new(exercise: bool, block: Block) -> Array:
                three = (block.read(source, slots.at(i + half) + k) for k in (-1, 0, 1))
                step = Step(coeffs, weights, waiting, block, tape.stock, *three)
                values = _with_exercise(step) if exercise else step.own + step.plain
                return nodes.if_running(i, pairs, values, step.own)

            plain, full = partial(new, False), partial(new, True)
            if near is None:
                return nodes.fill(plain, target, slots.at(i + 1), light=True)
            return nodes.fill_with(near, full, plain, target, slots.at(i + 1))

        odd = step(0, even, odd, waiting)
        even = step(1, odd, even, waiting := waiting.grown(*growth))
        return even, odd, waiting.grown(*growth)

    even, odd, _ = nodes.repeat(pairs, pair, (tape.even, tape.odd, first))
    return Tape(even, odd, tape.stock)
