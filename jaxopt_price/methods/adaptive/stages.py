"""Divide a contract's life into stages, and choose the nodes of each.

A three-point scheme is of fourth order only if a step's variance is a third of the squared cell. So
each stage has its own cell size, chosen so that a whole number of steps fit. Cells are finer just
after a kink, until diffusion has smoothed it. They also shrink towards today, with the range that
the stock can still reach. That resolves a date that is minutes away, and an exercise boundary next
to the spot.

As in `plan`, the factors that say when to refine are heuristic, and trade time for accuracy.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...numerics.loops import larger, smaller
from .grid import BLOCK, CAPACITY, Grid
from .plan import REACH, GridPlan, min_cell
from .timeline import Timeline

# Near today, each stage divides the remaining variance by this, and so halves the cell.
_ZOOM = 4
# The most that a cell is divided by after a kink. The work per unit of variance grows with the cube
# of this.
_FINEST = 3
# After a kink, the cells per standard deviation of the time to the next kink or ex-date that the
# solve will meet, and of the time to expiry. Each kink is smoothed over about that deviation.
_CELLS_TO_NEXT_KINK, _CELLS_TO_EXPIRY = 1.5, 3
# A count this little above a whole number is rounded down, so that rounding error adds no steps.
_ROUNDING = 1e-3
# A cap on the steps of one stage, so that extreme inputs cannot hang the loop.
_MAX_STEPS = 100_000


class Progress(NamedTuple):
    """The solve has reached the point `share` of the way from date `row - 1` to date `row`."""

    row: Array
    share: Array
    settled: Array  # the variance at which the latest kink is smooth; infinite once it is
    cell: Array
    stages: Array  # the number of stages already done


class Stage(NamedTuple):
    """A run of steps on fixed nodes, back from `share` of the way from date `row - 1` to `row`."""

    centre: Array
    cell: Array
    share: Array
    step: Array  # the share that one step takes
    # The excess is the nodes' values plus `level + tilt (x - centre)`, which `transfer` chooses.
    level: Array
    tilt: Array
    row: Array
    size: Array
    pairs: Array  # the number of pairs of steps
    arrives: Array  # whether it ends on date `row - 1`
    on_date: Array
    expires: Array
    kinked: Array  # whether exercise is decided where it starts
    after_drop: Array  # whether that decision comes only after any dividend there
    # Whether the old excess can be floored at zero. The corrections of a fresh kink can be
    # negative, so then it cannot.
    floored: Array

    def part(self, done: Array, most: Array | int) -> "Stage":
        """At most `most` of the pairs of steps that follow the first `done`, on the same nodes."""
        return Stage(
            self.centre,
            self.cell,
            self.share - 2 * done.astype(self.step.dtype) * self.step,
            self.step,
            self.level,
            self.tilt,
            self.row,
            self.size,
            smaller(self.pairs - done, most),
            self.arrives & (self.pairs - done <= most),
            *(flag & (done == 0) for flag in self[_FLAGS + 1 :]),
        )

    @property
    def grid(self) -> Grid:
        return Grid(self.centre, self.cell, self.size)

    def line(self, x: Array) -> Array:
        return self.level + self.tilt * (x - self.centre)

    def as_numbers(self) -> Array:
        """Stack the fields on a new first axis, so that one operation stores or loads them all."""
        return jnp.stack([x.astype(self.cell.dtype) for x in self])

    @staticmethod
    def from_numbers(numbers: Array) -> "Stage":
        counts, flags = numbers[_COUNTS:_FLAGS].astype(jnp.int32), numbers[_FLAGS:] > 0
        return Stage(*numbers[:_COUNTS], *counts, *flags)


_COUNTS, _FLAGS = (Stage._fields.index(name) for name in ("row", "arrives"))


def at_expiry(line: Timeline) -> tuple[Progress, Stage]:
    """The progress at expiry, and a dummy stage to stand before the first real one."""
    one, none = jnp.ones((), line.dates.dtype), jnp.zeros((), jnp.int32)
    fields = [*[one] * 4, 0 * one, 0 * one, none + 1, none + BLOCK, none, *[none > 0] * 6]
    return Progress(line.last, one, one * jnp.inf, one, none), Stage(*fields)


def max_stages(dates: Any) -> Any:
    """A bound on the number of stages, which ends the loop if an input is bad."""
    # Zooming from a cell of 1 to the narrowest takes 24 halvings, so 64 leaves ample room.
    return 3 * dates + 64


def unfinished(line: Timeline, at: Progress) -> Array:
    return (at.row > 0) & (at.stages < max_stages(line.last))


def _span(plan: GridPlan, variance: Array, paid: Array) -> tuple[Array, Array]:
    """The logs, relative to the least spot, of the lowest and highest x that matter."""
    low, high = plan.spots
    # The cap keeps exp(2 reach), the ratio of the two ends, finite in float32.
    reach = smaller(REACH * jnp.sqrt(variance), 30)
    shrink = jnp.exp(-reach)
    # Dividends can take the stock to zero. Below a thousandth of the spot, the value is taken as
    # linear.
    bottom = jnp.log(larger(shrink - paid / low, smaller(shrink, 1e-3)))
    top = larger(jnp.log(larger((high / shrink - paid) / low, 1e-30)), bottom + 2 * reach)
    return larger(bottom, plan.edges[0]), smaller(top, plan.edges[1])


def _near_kink(
    plan: GridPlan, line: Timeline, at: Progress, variance: Array, usual: Array
) -> tuple[Array, ...]:
    """Choose the cell after a kink.

    Return the cell, whether to keep the last stage's cell instead, whether the cell is finer than
    usual, and the new `Progress.settled`.
    """
    late = line.event_info(at.row)
    # A kink needs finer cells if another follows soon, if the one at expiry is still sharp, or if
    # a boundary starts from it.
    kink = (at.share == 1) & (late.kinked > 0)
    gap = jnp.where(late.last_event < 0, jnp.inf, variance - late.last_event)
    fine = larger(jnp.sqrt(gap) / _CELLS_TO_NEXT_KINK, usual / _FINEST)
    sharp = larger(
        jnp.sqrt(larger(line.event_info(line.last).variance - variance, 0)) / _CELLS_TO_EXPIRY,
        usual / 2,
    )
    fine = smaller(fine, jnp.where(at.row == line.last, usual / plan.opening, sharp))
    refined = kink & (fine < usual)
    # A kink counts as smooth once its standard deviation is one usual cell. A refined kink at
    # expiry gets three times that variance.
    spread = jnp.where(refined & (at.row == line.last), 3 * usual**2, usual**2)
    settled = jnp.where(kink, variance - spread, at.settled)
    # Until a kink is smooth, the nodes must keep the spacing that its corrections were made for.
    # They change anyway if they are 1.5 times too wide, or if a new kink needs them 30% finer.
    keeps = (at.settled < variance) & (at.cell < 1.5 * usual) & ~(refined & (fine < 0.7 * at.cell))
    return jnp.where(refined, fine, usual), keeps, refined, settled


def next_stage(
    plan: GridPlan, line: Timeline, american: bool, at: Progress
) -> tuple[Stage, Progress]:
    late, early = line.event_info(at.row), line.event_info(at.row - 1)
    rise = late.variance - early.variance
    variance = early.variance + at.share * rise
    least = min_cell(variance.dtype)

    usual = smaller(plan.widest, jnp.sqrt(larger(variance, plan.last)) / plan.near)
    bottom, top = _span(plan, variance, early.paid)
    finest = larger((top - bottom) / (0.9 * CAPACITY), least)  # with room for whole steps to fit
    # Zooming ends at `plan.last`, with a margin of 1% for rounding, or when a standard deviation is
    # down to three of the finest cells.
    zooms = (variance > 1.01 * plan.last) & (variance > 9 * finest**2)
    usual = larger(usual, finest)
    stop = smaller(variance, (plan.near * plan.widest) ** 2) / _ZOOM
    # A zoom just short of the previous date would add a stage for little gain, so it is skipped.
    stop = jnp.where(zooms & (stop > 1.5 * early.variance), stop, -1)

    cell, keeps, refined, settled = _near_kink(plan, line, at, variance, usual)
    cell = jnp.where(keeps, at.cell, larger(cell, finest))
    pair = 2 * cell**2 / 3
    whole = variance - pair * jnp.ceil((variance - settled) / pair - _ROUNDING)
    ends = (keeps | refined) & (whole > early.variance) & (whole < variance)
    stop = jnp.where(ends, whole, stop)

    share = jnp.where(stop > 0, (stop - early.variance) / rise, 0)
    share = jnp.where(share < at.share, share, 0)
    length = at.share - share
    # At low vol, the steps must still be short enough to find the best time to exercise. So an
    # American takes a pair for each 1% of accrued interest and yield.
    pairs = jnp.ceil(length * larger(rise / pair, 100 * late.rates if american else 0) - _ROUNDING)
    pairs = jnp.where(pairs > 1, smaller(pairs, _MAX_STEPS / 2), 1)
    step = length * rise / (2 * pairs)
    cell = jnp.where(keeps, cell, larger(jnp.sqrt(3 * step), larger(usual / _FINEST, least)))
    # Nothing diffuses while a market is closed, so the nodes stay as they were.
    is_closed = (rise <= 1e-9 * variance) & (at.stages > 0) & (early.variance > 0)
    cell = jnp.where(is_closed & (late.kinked == 0) & (late.paid == early.paid), at.cell, cell)

    cell = smaller(larger(cell, (top - bottom) / (CAPACITY - 2)), 1)
    # Up to a tenth of a block is cut from the far tails, to save stepping a whole block more.
    blocks = jnp.ceil((top - bottom) / cell / BLOCK - 0.1)
    blocks = jnp.where(blocks > 1, smaller(blocks, CAPACITY // BLOCK), 1)
    # The nodes are whole cells from the strike. So they do not move for as long as the cell is the
    # same, and a move of the spot changes only which of them are used, which keeps the price
    # smooth. The centre node is half a cell above the middle of an even number of nodes. An offset
    # of 0.4 instead of 0.5 avoids a tie in the rounding when the range is symmetric.
    cells = jnp.round(((top + bottom) / 2 - plan.strike) / cell + 0.4)
    centre = plan.spots[0] * jnp.exp(plan.strike + cells * cell)
    then = Progress(
        jnp.where(share > 0, at.row, at.row - 1),
        jnp.where(share > 0, share, 1),
        jnp.where(ends | (early.variance + share * rise <= settled), jnp.inf, settled),
        cell,
        at.stages + 1,
    )
    on_date = at.share == 1
    stage = Stage(
        centre=centre,
        cell=cell,
        share=at.share,
        step=length / (2 * pairs),
        level=jnp.zeros_like(cell),
        tilt=jnp.zeros_like(cell),
        row=at.row,
        size=blocks.astype(jnp.int32) * BLOCK,
        pairs=pairs.astype(jnp.int32),
        arrives=share == 0,
        on_date=on_date,
        expires=at.stages == 0,
        kinked=on_date & (late.kinked > 0),
        after_drop=on_date & (late.kinked > 0) & (late.before == 0),
        floored=(at.settled == jnp.inf) & american,
    )
    return stage, then
