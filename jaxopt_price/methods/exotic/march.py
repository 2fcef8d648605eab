"""Roll an option with a barrier or a payoff of its own back to today.

Values are discounted to today, and are (node, variance, contract). A knock-in has two arrays of
them: the option itself, and the one that it becomes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, KnockIn, Option, is_one_touch, payoff, sign
from ...contracts.barriers import levels
from ...market import Market
from ...market.curves import accrued, variance
from ...market.state import carry, drift, escrow, is_normal
from ...models.interfaces import LocalVarianceModel
from ...numerics.piecewise import Ramp
from ...numerics.reverse_mode import recomputed
from ...numerics.safe import at_least
from ..heston.axes import VarianceAxis, differences, variance_terms
from ..jumps import jump_generator
from ..pde.local_vol import Profile, variance_between
from ..pde.operator import Stencil, stencil_on, weights
from ..pde.segments import pick
from ..pde.time_steps import Timing, block, max_blocks
from ..schedule import is_escrowed, is_watch_date
from .breaks import averaged
from .dates import Dates, has_events
from .nodes import Nodes, interpolated, is_continuous
from .stepping import FIRST_STAGE, Operator, Rule, Variance, step

# The option before a hit, and for a knock-in after it.
Values = tuple[Array, Array | None]


class Problem(NamedTuple):
    option: Option
    market: Market
    dates: Dates
    nodes: Nodes
    axis: VarianceAxis | None
    profile: Profile | None
    clock: Ramp | None


def _each(x: Array, like: Array) -> Array:
    return jnp.broadcast_to(x, like.shape)


def _is_touched(option: Option, spots: Array) -> Array:
    return _each(sign(option), spots) * (spots - _each(option.strike, spots)) >= 0


def exercised(option: Option, held: Array, spots: Array, discount: Array) -> Array:
    """The value to a holder who may exercise now. A one-touch pays without being asked."""
    paid = _each(discount, spots) * payoff(option, spots)
    if is_one_touch(option):
        return jnp.where(_is_touched(option, spots), paid, held)
    return at_least(held, paid)


def _operator(
    problem: Problem, stencil: Stencil, jumps: Array | None, late: Array, early: Array
) -> Operator:
    option, market, _, nodes, axis, profile, _ = problem
    vol, points, dt, middle = market.vol, nodes.points, late - early, (late + early) / 2
    owed, risky, terms = jnp.zeros_like(dt), jnp.ones_like(points), None
    if is_escrowed(market) and not is_normal(market):
        owed = escrow(market, option.expiry, middle)
        risky = at_least(1 - owed[None] / points, 0)
    if axis is not None:
        total = (axis.nodes * dt[None])[None]
        own, (first, second) = (
            variance_terms(axis, vol),
            (x.astype(dt.dtype)[..., None] for x in differences(len(axis.nodes))),
        )
        own = jax.tree.map(lambda x: (x * dt[None])[:, None], own)
        slope = stencil.first[0] * risky[:, None], stencil.first[1] * risky[:, None]
        terms = Variance(own.second * second + own.first * first, own.mixed * first, slope)
    elif isinstance(vol, LocalVarianceModel):
        ends = (profile and profile.accrued(early), profile and profile.accrued(late))
        total = variance_between(vol, points * risky, owed, middle, (early, late), ends)[:, None]
    elif is_normal(market):
        to_forward = jnp.exp(carry(market, option.expiry) - carry(market, middle))
        total = ((vol.vol / to_forward) ** 2 * dt)[None, None]
    else:
        total = (variance(vol, late) - variance(vol, early))[None, None]
    growth = drift(market, late) - drift(market, early)
    back, ahead = weights(stencil, total * risky[:, None] ** 2, growth[None])
    # The edges have one-sided slopes, which must not outweigh the diagonal.
    stock = jnp.maximum(back, -1), jnp.maximum(ahead, -1)
    return Operator(stock, terms, None if jumps is None else jumps * dt[:, None, None])


def _advance(problem: Problem, operator: Operator, discounts: Array, values: Values) -> Values:
    """One step. `discounts` are those at the ends of its two stages."""
    option, points = problem.option, problem.nodes.points[:, None]
    barrier, (before, after) = option.barrier, values
    discounts, nowhere = discounts[:, None, None], jnp.zeros(points.shape, bool)
    paid = discounts * payoff(option, points)[None]
    rule = Rule(nowhere, paid, None, jnp.zeros_like(points))
    if is_one_touch(option):
        rule = rule._replace(fixed=_is_touched(option, points))
    elif isinstance(option.exercise, American):
        rule = rule._replace(floor=paid)
    if after is not None:
        stages = step(operator, rule, after)
        after, rule = stages[1], rule._replace(fixed=nowhere, given=stages, floor=None)
    if barrier is not None and is_continuous(option):
        lower, upper = (_each(x, points) for x in levels(barrier))
        hit = (points <= lower) | (points >= upper)
        if after is None:
            rebate = given = _each(discounts, paid) * _each(barrier.rebate, paid)
            if isinstance(option.exercise, American):
                on = (points == lower) | (points == upper)
                given = jnp.where(on[None], at_least(rebate, paid), rebate)
            widths = jnp.diff(points, axis=0, prepend=points[:1], append=points[-1:])
            outer = jnp.where(points <= lower, widths[:-1], widths[1:]) / (widths[:-1] + widths[1:])
            rule = rule._replace(
                given=jnp.where(hit[None], given, paid), beyond=outer * (rebate - given)[0]
            )
        rule = rule._replace(fixed=rule.fixed | hit)
    return step(operator, rule, before)[1], after


def _settled(
    problem: Problem,
    values: Values,
    walls: tuple[Array, Array],
    discount: Array,
    may_stop: Array | None,
) -> Values:
    """The values once the stock has been held to the `walls`, and the holder has decided.

    With no `may_stop` it is expiry, and the option pays. A wall that is not watched is infinite.
    """
    option, nodes = problem.option, problem.nodes
    points, barrier, (before, after) = nodes.points[:, None], option.barrier, values
    lower, upper = (x[None] for x in walls)
    wall = jnp.where(lower >= nodes.points[:-1], jnp.minimum(lower, upper), upper)
    splits = jnp.stack([nodes.breaks, jnp.clip(wall, nodes.points[:1], nodes.points[-1:])])

    def decided(held: Array, spots: Array) -> Array:
        if may_stop is None:
            return _each(_each(discount, spots) * payoff(option, spots), held)
        return jnp.where(_each(may_stop, held), exercised(option, held, spots, discount), held)

    def becomes(at: Callable[[Array], Array]) -> Array:
        assert after is not None
        return decided(at(after), at(points))

    def watched(at: Callable[[Array], Array]) -> Array:
        spots, held = at(points), at(before)
        if barrier is None:
            return decided(held, spots)
        rebate = _each(barrier.rebate * discount, held)
        if isinstance(barrier, KnockIn):
            inside, outside = rebate if may_stop is None else held, becomes(at)
        elif isinstance(option.exercise, American):
            inside, outside = decided(held, spots), exercised(option, rebate, spots, discount)
        else:
            inside, outside = decided(held, spots), rebate
        hit = (spots <= _each(walls[0], spots)) | (spots >= _each(walls[1], spots))
        return jnp.where(hit, outside, inside)

    return averaged(nodes.points, splits, watched), None if after is None else averaged(
        nodes.points, splits, becomes
    )


def _walls(option: Option, watched: Array) -> tuple[Array, Array]:
    none = jnp.full_like(option.expiry, jnp.inf)
    lower, upper = (-none, none) if option.barrier is None else levels(option.barrier)
    return jnp.where(watched, lower, -none), jnp.where(watched, upper, none)


def _held_to_barriers(problem: Problem, values: Values, discount: Array) -> Values:
    """Give the nodes on and beyond a continuous barrier the values of a hit."""
    option, points, (before, after) = problem.option, problem.nodes.points[:, None], values
    if option.barrier is None or not is_continuous(option):
        return values
    lower, upper = (_each(x, points) for x in levels(option.barrier))
    hit = _each(option.barrier.rebate * discount, points) if after is None else after
    if after is None and isinstance(option.exercise, American):
        hit = jnp.where(
            (points == lower) | (points == upper), exercised(option, hit, points, discount), hit
        )
    return jnp.where((points <= lower) | (points >= upper), hit, before), after


def _before_event(problem: Problem, values: Values, segment: Array) -> Values:
    option, market, (dates, fraction, watch), nodes = problem[:4]
    time, cash, fraction, watch, may_stop = (
        pick(x, segment) for x in (dates.bottom, dates.dividend, fraction, watch, dates.exercise)
    )
    discount, walls = jnp.exp(-accrued(market.rate, time)), _walls(option, watch)
    if market.dividends is not None:
        dropped = nodes.points * (1 - fraction)[None] - cash[None]
        dropped = dropped if is_normal(market) else at_least(dropped, 0)
        inside, (before, after) = dropped, values
        if is_continuous(option):
            lower = _walls(option, (cash != 0) | (fraction != 0))[0]
            inside, carried = at_least(dropped, lower[None]), lower > -jnp.inf
            walls = (
                jnp.where(carried, (jnp.where(carried, lower, 0) + cash) / (1 - fraction), lower),
                walls[1],
            )
        values = (
            interpolated(nodes, before, inside),
            None if after is None else interpolated(nodes, after, dropped),
        )
    may_stop |= isinstance(option.exercise, American)
    return _held_to_barriers(
        problem, _settled(problem, values, walls, discount, may_stop), discount
    )


def _at_expiry(problem: Problem) -> Values:
    option, market, _, nodes, axis = problem[:5]
    shape = len(nodes.points), 1 if axis is None else len(axis.nodes), len(option.expiry)
    zero, discount = (
        jnp.zeros(shape, option.expiry.dtype),
        jnp.exp(-accrued(market.rate, option.expiry)),
    )
    values = zero, zero if isinstance(option.barrier, KnockIn) else None
    values = _settled(
        problem, values, _walls(option, is_watch_date(option, option.expiry)), discount, None
    )
    return _held_to_barriers(problem, values, discount)


def march(problem: Problem, plan: Timing, counts: Array, pace: int) -> Values:
    """Today's values. Each segment has `counts` blocks, up to `pace` times the usual."""
    option, market, dates, nodes, _, _, clock = problem
    stencil = jax.tree.map(
        lambda x: x[:, None], stencil_on(nodes.points, is_normal(market), "linear")
    )
    jumps = None if market.jumps is None else jump_generator(market.jumps, nodes.points)

    def advance(values: Values, times: Array) -> tuple[Values, None]:
        late, early = times
        stages = jnp.stack([late + FIRST_STAGE * (early - late), early])
        operator = _operator(problem, stencil, jumps, late, early)
        return _advance(problem, operator, jnp.exp(-accrued(market.rate, stages)), values), None

    def chosen(where: Array, new: Values, old: Values) -> Any:
        return jax.tree.map(lambda x, y: jnp.where(_each(where, x), x, y), new, old)

    def run(values: Values, index: Array) -> Values:
        own = block(plan, dates.segments, counts, index, clock)
        ends = own.times[::2]
        later = lax.scan(recomputed(advance), values, jnp.stack([ends[:-1], ends[1:]], axis=1))[0]
        later = chosen(own.active, later, values)
        if not has_events(option, market):
            return later

        def event(x: Values) -> Values:
            return chosen(own.closes, _before_event(problem, x, own.segment), x)

        return lax.cond(own.closes.any(), event, lambda x: x, later)

    @jax.checkpoint
    def visit(values: Values, index: Array) -> tuple[Values, None]:
        return lax.cond(index < counts.sum(axis=0).max(), run, lambda x, _: x, values, index), None

    blocks = pace * max_blocks(plan, dates.segments, clock)
    return lax.scan(visit, _at_expiry(problem), jnp.arange(blocks, dtype=jnp.int32))[0]
