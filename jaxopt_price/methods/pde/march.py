"""The march from expiry back to today."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, Option, sign
from ...market import Market, VolCurve
from ...market.curves import accrued, variance
from ...market.dividends import has_fractions
from ...market.model import Model
from ...market.state import carry
from ...numerics.safe import at_least
from ...numerics.tridiagonal import following, previous
from .events import Segments, certain_value, is_escrowed, pick
from .grid import Grid, frame, interpolate
from .operator import Moment, is_edge, make_stencil, weights
from .schedule import Block, Timing, block, block_counts, most_blocks
from .stepping import Step

Advance = Callable[[Step, Array], tuple[Array, Array]]


class Problem(NamedTuple):
    option: Option
    market: Market
    dates: Segments
    grid: Grid
    timing: Timing
    edges: str


class Levels(NamedTuple):
    """Every time level, latest first: (level, ..., contract)."""

    times: Array
    spots: Array
    values: Array


def moments(problem: Problem, segment: Array, t: Array) -> Moment:
    """The market at times `t` (time, contract) within a segment."""
    option, market, dates, grid, _, _ = problem
    interest, grown, moved = accrued(market.rate, t), carry(market, t), frame(grid, market, t)
    owed, kept = pick(dates.later, segment)[None], pick(dates.kept, segment)[None]
    pure = grid.points[None, :: len(grid.points) - 1] * (jnp.exp(moved - grown) / kept)[:, None]
    pure = pure if is_escrowed(market) else pure - owed[None]
    same_everywhere = isinstance(market.vol, VolCurve) or not isinstance(market.vol, Model)
    return Moment(
        t=t,
        interest=interest,
        carry=grown,
        frame=moved,
        variance=variance(market.vol, t) if same_everywhere else jnp.zeros_like(t),
        growth=jnp.exp(accrued(market.rate, option.expiry)[None] - interest),
        edges=certain_value(option, market, dates, segment, pure) * jnp.exp(interest)[:, None],
        escrow=owed * kept * jnp.exp(grown) if is_escrowed(market) else jnp.zeros_like(t),
    )


def stock(grid: Grid, at: Moment) -> Array:
    return grid.points * jnp.exp(at.frame)[None] + at.escrow[None]


def proceeds(option: Option, spots: Array) -> Array:
    """What exercise brings, negative out of the money."""
    return sign(option)[None] * (spots - option.strike[None])


def _exercised(values: Array, proceeds: Array) -> Array:
    """The larger of the two, averaged over each cell.

    A kink then causes the same error wherever it falls, which extrapolation can remove.
    """
    gain = proceeds - values
    top, bottom = is_edge(len(gain))
    half = jnp.where(top | bottom, 0, abs(following(gain) - previous(gain)) / 4)
    crossed = abs(gain) < half
    average = (gain + half) ** 2 / (4 * jnp.where(crossed, half, 1))
    return jnp.where(crossed, values + average, at_least(values, proceeds))


def terminal_values(problem: Problem) -> tuple[Array, Array]:
    """The spots and the values at expiry."""
    option, grid = problem.option, problem.grid
    spots = grid.points * jnp.exp(frame(grid, problem.market, option.expiry))[None]
    return spots, _exercised(jnp.zeros_like(spots), proceeds(option, spots))


def _event(problem: Problem, part: Block, at: Moment, values: Array) -> Array:
    """The values just before the ex-date or the exercise date that ends a block."""
    option, market, dates, grid, _, _ = problem
    amount, spots, before = pick(dates.dividend, part.segment), stock(grid, at), values
    earlier = jnp.minimum(part.segment + 1, len(dates.kept) - 1)
    left = (pick(dates.kept, part.segment) / pick(dates.kept, earlier))[None]
    cash = (amount * jnp.exp(-at.frame))[None]
    if is_escrowed(market):
        spots += ((at.escrow + amount)[None] / left) - at.escrow[None]
        cash = jnp.zeros_like(cash)
    if market.dividends is not None and (
        has_fractions(market.dividends) or not is_escrowed(market)
    ):
        dropped = at_least(grid.points * left - cash, 0)
        before = jnp.where((cash != 0) | (left != 1), interpolate(grid, values, dropped), values)
    may = pick(dates.exercise, part.segment) | isinstance(option.exercise, American)
    before = jnp.where(may[None], _exercised(before, proceeds(option, spots)), before)
    return jnp.where(part.closes[None], before, values)


def _over_blocks(
    problem: Problem, visit: Callable[[Any, Block, Callable, Any], Any], state: Any
) -> Any:
    """Scan `visit(state, block, make_step, moments)`; `make_step` builds one `Step`."""
    option, market, dates, grid, timing, edges = problem
    stencil, counts = make_stencil(grid, edges), block_counts(timing, dates)

    def one_block(state: Any, index: Array) -> Any:
        part = block(timing, dates, counts, index)
        at = moments(problem, part.segment, part.times)
        thirds = [jax.tree.map(lambda x, k=k: x[k:][: 2 * timing.size : 2], at) for k in range(3)]

        def make_step(item: Any) -> Step:
            (late, middle, early), *counters = item
            american = isinstance(option.exercise, American)
            obstacle = at_least(proceeds(option, stock(grid, early)), 0) if american else None
            return Step(
                grid,
                stencil,
                market,
                edges == "dirichlet",
                late,
                middle,
                early,
                obstacle,
                *counters,
            )

        return visit(state, part, make_step, (thirds, part.since_kink, part.to_go))

    # Reverse mode keeps one level a block, and recomputes the steps between.
    indices = jnp.arange(most_blocks(timing, dates), dtype=jnp.int32)
    return lax.scan(jax.checkpoint(one_block, prevent_cse=False), state, indices)


def march(
    problem: Problem, advance: Advance, keep: bool = False, audit: bool = False
) -> tuple[Array, Array, Levels | None]:
    """Today's values; with `audit` the solver's largest residual; with `keep` every level."""
    has_events = len(problem.dates.top) > 1

    def visit(state: Any, part: Block, make_step: Callable, items: Any) -> Any:
        def one_step(state: Any, item: Any) -> Any:
            step = make_step(item)
            values, residual = advance(step, state[0])
            level = Levels(step.early.t, stock(problem.grid, step.early), values) if keep else None
            return (values, jnp.maximum(state[1], residual) if audit else state[1]), level

        if not has_events:
            return lax.scan(one_step, state, items)
        if keep:
            (values, residual), levels = lax.scan(one_step, state, items)
        else:
            values, residual = lax.cond(
                part.active.any(), lambda s: lax.scan(one_step, s, items)[0], lambda s: s, state
            )
            levels = None
        end = jax.tree.map(lambda x: x[-1], items[0][2])
        values = jnp.where(part.active[None], values, state[0])
        values = lax.cond(
            part.closes.any(), lambda v: _event(problem, part, end, v), lambda v: v, values
        )
        return (values, residual), levels

    spots, values = terminal_values(problem)
    (today, residual), levels = _over_blocks(problem, visit, (values, jnp.zeros_like(values[0])))
    if keep:
        levels = jax.tree.map(
            lambda first, rest: jnp.concatenate([first[None], rest.reshape(-1, *first.shape)]),
            Levels(problem.option.expiry, spots, values),
            levels,
        )
    return today, residual, levels


def stiffness(problem: Problem) -> Array:
    """The largest diagonal of the operator, per year, which limits an explicit step."""
    # Gamma is never larger than at the payoff's kink.
    values = terminal_values(problem)[1]

    def visit(worst: Array, part: Block, make_step: Callable, items: Any) -> Any:
        def rate(item: Any) -> Array:
            step = make_step(item)
            dt = step.late.t - step.early.t
            lower, upper = weights(
                step.stencil, step.variance(step.middle, values)[1], step.drift()
            )
            return jnp.where(dt > 0, jnp.max(lower + upper, axis=0) / jnp.where(dt > 0, dt, 1), 0)

        return jnp.maximum(worst, lax.map(rate, items).max(axis=0)), None

    return _over_blocks(problem, visit, jnp.zeros_like(values[0]))[0]
