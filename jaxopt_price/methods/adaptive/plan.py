"""How fine and how wide one contract's grids must be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...contracts import American, Option
from ...numerics.loops import larger, smaller
from .timeline import Timeline, TimelineSummary

# The edges lie at most this many standard deviations from the spot.
REACH = 4.5
# Cells to a standard deviation of the whole life: the fewest and the most.
_CELLS = 6, 16
# On a trading clock, those for each root of the number of pillars, and their range.
_CELLS_ON_CLOCK, _RANGE_ON_CLOCK = 1.6, (12, 32)
# With a jump or the boundary nearby: cells to a standard deviation of the time that is left. And
# for the boundary, the share of the variance to the first jump that is left for the last stage.
_CELLS_UP_CLOSE, _LAST_SHARE = 4.5, 1 / 100


class GridPlan(NamedTuple):
    spots: tuple[Array, Array]  # the least and the greatest x today that must be served
    edges: tuple[Array, Array]  # log x over the least spot: nothing beyond these reaches the price
    widest: Array  # cell
    near: Array  # cells to a standard deviation of the time that is left
    last: Array  # the most variance that may be left for the last stage
    opening: Array  # what the cell is divided by at expiry


def min_cell(dtype: jnp.dtype) -> float:
    """Any narrower would be lost in rounding."""
    return 1e-7 if dtype == jnp.float64 else 3e-5


def widest_ladder(line: Timeline) -> Array:
    """The range of log spots that one solve can resolve."""
    return 40 * jnp.sqrt(line.summary.first_event)


def _edges(
    summary: TimelineSummary,
    is_call: Array,
    strike: Array,
    span: Array,
    paid: Array,
    total_std: Array,
) -> tuple[Array, Array]:
    """In logs, relative to the least spot, as `strike`, `span` (of the spots) and `paid` are.

    Away from where the value is curved, an edge cuts off as much as the option is worth at the
    spot's mirror image in it. Half the distance to where that is nothing is then enough.
    """
    bottom = strike - summary.max_carry - jnp.where(is_call, 0, summary.depth)
    top = jnp.log(jnp.exp(strike - summary.min_carry) + paid) + jnp.where(is_call, summary.depth, 0)
    reach = (REACH + 0.2 + total_std / 2) * total_std
    bottom = smaller((bottom - reach) / 2, -2 * total_std) - 2 * paid
    top = larger((top + span + reach) / 2, span + 2 * total_std)
    return jnp.where(paid > 0.05, -jnp.inf, bottom), top


def make_plan(
    line: Timeline, option: Option, spots: tuple[Array, Array], fineness: Array, on_clock: bool
) -> GridPlan:
    summary, (low, high), end = line.summary, spots, line.event_info(line.last)
    least = min_cell(low.dtype)
    total_std = jnp.sqrt(end.variance + least**2)
    strike, span = jnp.log(jnp.stack([option.strike, high]) / low)
    edges = _edges(summary, option.is_call, strike, span, end.paid / low, total_std)

    cells, opening = jnp.full_like(low, _CELLS[0]), jnp.ones_like(low)
    last = summary.first_event
    # A jump that comes early is resolved by the cells near today alone.
    near = jnp.where(last < end.variance / 3, _CELLS_UP_CLOSE, cells / 2)
    if isinstance(option.exercise, American):
        # The error at the boundary is in proportion to this stake, over the cube of the cells.
        exercise_gain = summary.forgone * jnp.where(
            option.is_call, 1, smaller(option.strike / high, 4)
        )
        exercise_gain *= jnp.where(summary.dividends > 0, 2.5, 1).astype(low.dtype)
        # Where drift outweighs vol, the value changes within a thin layer of the boundary.
        layer = jnp.where(summary.forgone > 0, larger(summary.layer, least), jnp.inf)
        cells = larger(cells, larger(14 * jnp.cbrt(exercise_gain), 10 * total_std / layer))
        cells = smaller(cells, _CELLS[1])
        if on_clock:
            # Exercise before each weekend leaves a kink, which a week's variance must spread.
            wanted = _CELLS_ON_CLOCK * jnp.sqrt(line.last.astype(low.dtype))
            wanted = smaller(larger(wanted, _RANGE_ON_CLOCK[0]), _RANGE_ON_CLOCK[1])
            cells = jnp.where(summary.forgone > 0, larger(cells, wanted), cells)
        opening = jnp.where(exercise_gain > 0.005, 2, opening)
        depth, root = jnp.where(option.is_call, span - strike, strike), jnp.sqrt(last)
        nearby = (depth > 0.3 * root) & (depth > summary.break_even - root)
        near = larger(cells / 2, jnp.where(nearby, _CELLS_UP_CLOSE, near))
        last = smaller(jnp.where(nearby, last * _LAST_SHARE, last), layer**2 / 16)
    widest = smaller(total_std / cells, 0.1 + 0.02 * total_std) / fineness
    near = larger(near * fineness, 1.5)
    # A rough price does without both refinements.
    last = jnp.where(fineness < 0.6, summary.first_event, last)
    opening = jnp.where(fineness < 0.6, 1, opening)
    return GridPlan(spots, edges, widest, near, larger(last, (near * least) ** 2), opening)
