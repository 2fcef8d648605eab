"""Backward induction when every step is alike: American or European, with no cash dividends."""

import math

import jax.numpy as jnp
from jax import Array, lax

from .lattice import Lattice, max_with_smooth_slope

# The triangle gets one band for each so many pairs of steps, up to a limit: see `_roll_back`.
_PAIRS_PER_BAND = 48
# In standard deviations at expiry: how far a pruned tree reaches, and how far its mean may drift.
# A path then leaves it with a chance below 1e-11.
_REACH, _DRIFT = 9.5, 2.7


def _band(
    lattice: Lattice, root: Array, values: Array, start: int, pairs: int, american: bool
) -> Array:
    """Take the values at step `start` back by some pairs of steps."""
    spread, earlier = lattice.spread, lattice.growth(-1)
    rows = [lattice.ratios(width) * root for width in (len(values) - spread, len(values))]
    sharp = [lattice.boundary_sharpness(row * lattice.growth(start - pairs)) for row in rows]
    signed = [lattice.side * row for row in rows]

    def step(values: Array, growth: Array, which: int) -> Array:
        hold = lattice.expect(values)
        if not american:
            return hold
        return max_with_smooth_slope(hold, signed[which] * growth - lattice.side, sharp[which])

    # Each step of a pair writes over the other's input; a single step would cost a copy.
    def pair(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, growth = state
        between = jnp.pad(step(values, growth * earlier, 0), ((spread, spread), (0, 0)))
        growth *= earlier * earlier
        return step(between, growth, 1), growth

    return lax.fori_loop(0, pairs, pair, (values, lattice.growth(start)))[0]


def _roll_back(
    lattice: Lattice, root: Array, last: int, smoothing: bool, american: bool, widest: int
) -> Array:
    """Rows are no wider than that of step `widest`, which has the parity of `last`."""
    spots = lattice.ratios(lattice.width(widest)) * (root * lattice.growth(last))
    values, step = lattice.last_values(spots, smoothing), widest
    if smoothing and american:
        values = lattice.exercise(values, spots)
    if widest < last:
        values = _band(lattice, root, values, last, (last - widest) // 2, american)
    # A loop's arrays cannot shrink, so the triangle is cut into bands. More of them run faster but
    # compile for longer, above all in the smoothed tree, which is the one that is differentiated.
    for left in range(min(2 if smoothing else 3, -(-(widest // 2) // _PAIRS_PER_BAND)), 0, -1):
        pairs = step // 2 // left
        spoilt = lattice.spread * pairs  # the nodes at each end that the padding reaches
        values = _band(lattice, root, values, step, pairs, american)[spoilt:-spoilt]
        step -= 2 * pairs
    if step:
        values = lattice.expect(values)
    return lattice.exercise(values, lattice.ratios(3) * root) if american and step else values


def roll_back(lattice: Lattice, root: Array, last: int, smoothing: bool, american: bool) -> Array:
    """Today's three values, from those at step `last`."""

    def up_to(widest: int) -> Array:
        return _roll_back(lattice, root, last, smoothing, american, widest)

    std_in_nodes = math.sqrt(last) / 2  # in nodes
    widest = last % 2 + 2 * math.ceil(_REACH * std_in_nodes)
    # Pruning to 0.7 of the full width would save only 0.3², or 9%, of the nodes.
    if smoothing or lattice.spread != 1 or widest > 0.7 * last:
        return up_to(last)
    # A call's value comes from paths above the mean, by a quarter of the spacing for each step.
    shape = lattice.branching
    drift = last * (jnp.abs(shape.probabilities[1] - 0.5) + shape.spacing / 4)
    far = jnp.any(drift > _DRIFT * std_in_nodes)
    return lax.cond(far, lambda: up_to(last), lambda: up_to(widest))
