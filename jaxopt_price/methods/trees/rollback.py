"""Backward induction when every step is alike: American or European, with no cash dividends."""

import jax.numpy as jnp
from jax import Array, lax

from .lattice import Lattice, better

_PAIRS_PER_BAND = 48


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
        return better(hold, signed[which] * growth - lattice.side, sharp[which])

    # Each step of a pair writes over the other's input; one step a turn would cost a copy.
    def pair(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, growth = state
        between = jnp.pad(step(values, growth * earlier, 0), ((spread, spread), (0, 0)))
        growth *= earlier * earlier
        return step(between, growth, 1), growth

    values, _ = lax.fori_loop(0, pairs, pair, (values, lattice.growth(start)))
    return values[spread * pairs : -spread * pairs]  # all that the padding has not reached


def roll_back(lattice: Lattice, root: Array, last: int, smoothing: bool, american: bool) -> Array:
    """Today's three values, from those at step `last`."""
    # A loop's arrays cannot shrink, so the triangle is cut into bands. More of them run faster but
    # compile for longer, above all in the smoothed tree, which is the one that is differentiated.
    bands = min(2 if smoothing else 6, -(-(last // 2) // _PAIRS_PER_BAND))
    spots = lattice.ratios(lattice.width(last)) * (root * lattice.growth(last))
    values, step = lattice.last_values(spots, smoothing), last
    if smoothing and american:
        values = lattice.exercise(values, spots)
    for left in range(bands, 0, -1):
        pairs = step // 2 // left
        values, step = _band(lattice, root, values, step, pairs, american), step - 2 * pairs
    if step:
        values = lattice.expect(values)
    return lattice.exercise(values, lattice.ratios(3) * root) if american and step else values
