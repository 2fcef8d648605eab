"""Step from expiry back to today, and step the adjoint from today to expiry.

Values have the shape (stock, variance, contract), and are per unit of strike.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...contracts import American, Option, sign
from ...market import Market
from ...market.curves import accrued
from ...market.state import carry, jump_drift
from ...models.heston import Heston
from ...numerics.checkpoints import turns_and_adjoint
from ...numerics.materialise import materialised
from ...numerics.safe import at_least
from ...numerics.tridiagonal import previous
from ..jump_sizing import jump_steps
from ..jumps import jump_generator
from ..pde.segments import Segments, may_stop, pick
from ..pde.time_steps import Timing, block, block_counts, max_blocks
from ..schedule import is_escrowed
from .axes import StockAxis, VarianceAxis, VarianceTerms, zero_variance_score
from .second_order import differences_along, rows_last
from .stepping import Equation, Scheme, State, equation_adjoints, make_scheme, step, transposed_step

# A contract is refused if `steps_a_year` asks for more steps than this. It bounds the time.
MAX_STEPS = 4000
# The adjoint stores this many steps, or more if the dates need them. Earlier steps are recomputed
# from checkpoints, so this trades memory for time.
_STEPS_KEPT = 96


class Problem(NamedTuple):
    option: Option
    market: Market
    dates: Segments
    stock: StockAxis
    variance: VarianceAxis
    terms: VarianceTerms
    # The generator of the jumps (node, node, contract), unless it changes at each ex-date.
    jumps: Array | None
    # The parameters behind the `terms`, from which a second derivative sizes its bumps.
    model: tuple[Array, ...]


class Stage(NamedTuple):
    """All that a block of steps takes from the contract and the market."""

    terms: VarianceTerms
    risky: Array
    jumps: Array | None  # their generator (contract, node, node)
    lengths: Array  # (step, 1, 1, contract)
    floors: Array | None  # (step, stock, 1, contract): an American's proceeds after each step
    proceeds: Array  # of exercise on the date that ends the block


def steps_a_year(market: Market, expiry: Any, xp: Any = jnp) -> Any:
    """The fewest steps a year that are stable under reversion and jumps, and resolve the skew."""
    model = market.vol
    skew = model.sigma * abs(model.rho) / xp.sqrt(1 + model.kappa * expiry)
    # A step lasts at most the reversion time 1 / κ. The factors on the skew and the jumps are
    # heuristic. They trade time for accuracy in those terms, which are explicit.
    pace = xp.maximum(model.kappa, 40 * skew)
    return pace if market.jumps is None else xp.maximum(pace, 6 * jump_steps(market.jumps, 1))


def refinement(model: Heston, expiry: Any, xp: Any = jnp) -> Any:
    """A factor from 1 to 2 on the steps. A variance near zero has finer cells, which need more."""
    return 1 + zero_variance_score(model, expiry, xp) ** 3


def _risky(problem: Problem, segment: Array) -> Array:
    """The part of each node that diffuses, which is what spot-model dividends have left of it."""
    option, market, dates, stock = problem[:4]
    if market.dividends is None or is_escrowed(market):
        return stock.nodes
    paid = (dates.later[-1] - pick(dates.later, segment)) / option.strike
    return at_least(stock.nodes - paid[None], 0)


def _proceeds(problem: Problem, segment: Array, t: Array) -> Array:
    """The present value of exercising at `t`, which may be negative: (stock, 1, contract)."""
    option, market, dates = problem[:3]
    stock = _risky(problem, segment)
    if market.jumps is not None:
        stock *= jnp.exp(jump_drift(market, t))[None]
    if is_escrowed(market):
        stock += (pick(dates.later, segment) / option.strike)[None]
    growth = jnp.exp(carry(market, t)) * pick(dates.retained_share, segment)
    discount = sign(option) * jnp.exp(-accrued(market.rate, t))
    return (discount[None] * (stock * growth[None] - 1))[:, None]


def _larger(held: Array, exercised: Array) -> Array:
    """The maximum, with a correction for its kink on the two nodes beside it.

    The correction comes from the Euler-Maclaurin formula. It keeps the scheme of fourth order
    wherever the kink falls.
    """
    gain = exercised - held
    left, right = gain[1:-1], gain[2:]
    jump = abs(right - left)
    crosses = ((left > 0) != (right > 0)) & (jump > 100 * float(jnp.finfo(gain.dtype).eps))
    s = left / jnp.where(crosses, left - right, 1)
    below, above = (jnp.where(crosses, jump * x * (2 * x * x - 1) / 12, 0) for x in (1 - s, s))
    inner = below + previous(above)
    return at_least(held, exercised) + jnp.pad(inner, ((1, 1), (0, 0), (0, 0)))


def _block_counts(problem: Problem, timing: Timing) -> Array:
    option, market, dates = problem[:3]
    pace = steps_a_year(market, option.expiry)
    wanted = lax.stop_gradient(pace[None] * (dates.top - dates.bottom))
    refused = ~(wanted.sum(axis=0) <= MAX_STEPS + 1)
    needed = jnp.ceil(jnp.where(refused[None], 0, wanted) / timing.size)
    factor = lax.stop_gradient(refinement(market.vol, option.expiry))
    usual = block_counts(timing, dates).astype(factor.dtype)
    refined = jnp.round(usual * jnp.where(factor <= 2, factor, 1)[None])
    return jnp.maximum(jnp.maximum(usual, refined), needed).astype(jnp.int32)


def _terminal_values(problem: Problem) -> Array:
    last = _proceeds(problem, jnp.zeros_like(problem.dates.last), problem.option.expiry)
    return _larger(jnp.zeros_like(last), last)


def _stage(
    problem: Problem, timing: Timing, counts: Array, index: Array
) -> tuple[Stage, Callable[[State, Array], State]]:
    """A block's inputs, and the function that applies its date to the state, given the proceeds."""
    dates = problem.dates
    steps = block(timing, dates, counts, index)
    ends, earlier = steps.times[2::2], jnp.minimum(steps.segment + 1, dates.last)
    floors = None
    if isinstance(problem.option.exercise, American):
        floors = jax.vmap(functools.partial(_proceeds, problem, steps.segment))(ends)
    lengths = (steps.times[:-1:2] - ends)[:, None, None]
    risky, proceeds = _risky(problem, steps.segment), _proceeds(problem, earlier, ends[-1])
    closes = steps.closes[None, None]
    stops = closes & pick(may_stop(problem.option, dates.exercise), steps.segment)[None, None]

    def event(state: State, proceeds: Array) -> State:
        def on_a_date(values: Array, multiplier: Array) -> State:
            best = jnp.where(stops, _larger(values, proceeds), values)
            return best, jnp.where(closes, 0, multiplier)

        return state if len(dates.top) == 1 else on_a_date(*state)

    jumps = problem.market.jumps
    if problem.jumps is not None:
        jumps = jnp.moveaxis(problem.jumps, -1, 0)
    elif jumps is not None:
        jumps = jump_generator(jumps, risky)
    return Stage(problem.terms, risky, jumps, lengths, floors, proceeds), event


def _scheme(problem: Problem, stage: Stage, transpose: bool = False) -> Scheme:
    half_variance = problem.variance.nodes[None] / 2
    equation = Equation(problem.stock, half_variance, stage.terms, stage.risky, stage.jumps)
    # The mixed derivative is explicit, so the stronger it is, the more implicit the rest must be.
    # The weight runs from 1/2, which is the most accurate, to 0.77 at |ρ| = 1. That is close to the
    # 1/2 + √3/6 that is usual for this scheme.
    implicit = 0.5 + 0.27 * problem.market.vol.rho**2
    return make_scheme(equation, implicit * stage.lengths.max(axis=(0, 1, 2)), transpose)


def _advance(
    problem: Problem, timing: Timing, counts: Array, index: Array, state: State
) -> tuple[State, Any]:
    """The state after a block, and the block's tape."""
    stage, event = _stage(problem, timing, counts, index)
    stage = materialised(stage)
    scheme = _scheme(problem, stage)
    state, tapes = lax.scan(lambda s, x: step(scheme, s, *x), state, (stage.lengths, stage.floors))
    return event(state, stage.proceeds), (tapes, state[0] if len(counts) > 1 else None)


def _start(problem: Problem) -> State:
    values = materialised(_terminal_values(problem)) + jnp.zeros_like(problem.variance.nodes)[None]
    return values, jnp.zeros_like(values)


def _today(timing: Timing, problem: Problem) -> State:
    counts = _block_counts(problem, timing)

    def advance(index: Array, state: State) -> State:
        return _advance(problem, timing, counts, index, state)[0]

    return lax.fori_loop(0, counts.sum(axis=0).max(), advance, _start(problem))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def march(timing: Timing, problem: Problem, weights: Array) -> tuple[Array, Array]:
    """The sum of today's values times `weights`, and today's multipliers, which have no slope.

    One transposed march gives the sum's slope in every number of the problem.
    """
    values, multiplier = _today(timing, problem)
    return jnp.sum(weights * values, axis=(0, 1)), multiplier


def _adjoint(
    timing: Timing, moved: Callable[[list[Array]], Problem], inputs: list[Array], weights: Array
) -> tuple[State, list[Array]]:
    """Today's state, and the slopes of the weighted sum in `inputs`, given `moved(inputs)`."""
    problem = moved(inputs)
    counts = _block_counts(problem, timing)

    def retreat(index: Array, tape: Any, carried: tuple[State, list[Array]]) -> Any:
        (tapes, before), (adjoint, slopes) = tape, carried
        stage, pull = jax.vjp(lambda x: _stage(moved(x), timing, counts, index)[0], inputs)
        stage, proceeds = materialised(stage), jnp.zeros_like(stage.proceeds)
        if before is not None:
            event = _stage(problem, timing, counts, index)[1]
            adjoint, proceeds = jax.vjp(event, (before, before), stage.proceeds)[1](adjoint)
        scheme = _scheme(problem, stage, transpose=True)

        def one_step(adjoint: State, item: Any) -> Any:
            dt, tape = item
            adjoint, change, floor = transposed_step(scheme, adjoint, dt, tape)
            return adjoint, (equation_adjoints(scheme.equation, dt, tape, change), floor)

        adjoint, ((terms, risky, jumps, lengths), floors) = lax.scan(
            one_step, adjoint, (stage.lengths, tapes), reverse=True
        )
        terms, risky, jumps = jax.tree.map(lambda x: x.sum(axis=0), (terms, risky, jumps))
        floors = None if stage.floors is None else floors
        (more,) = pull(Stage(terms, risky, jumps, lengths, floors, proceeds))
        return adjoint, jax.tree.map(jnp.add, slopes, more)

    usual = max_blocks(timing, problem.dates, None)
    today, ((terminal, _), slopes) = turns_and_adjoint(
        functools.partial(_advance, problem, timing, counts),
        retreat,
        _start(problem),
        ((weights, jnp.zeros_like(weights)), [jnp.zeros_like(x) for x in inputs]),
        counts.sum(axis=0, dtype=jnp.int32).max(),
        page=max(usual, _STEPS_KEPT // timing.size),
    )
    pull = jax.vjp(lambda x: _terminal_values(moved(x)), inputs)[1]
    return today, jax.tree.map(jnp.add, slopes, *pull(terminal.sum(axis=1, keepdims=True)))


def _with_slopes(
    timing: Timing, moving: tuple[int, ...], problem: Problem, weights: Array
) -> tuple[State, list[Array]]:
    """Today's state, and the slopes in the `moving` leaves, with the contract on the last axis."""
    leaves, treedef = jax.tree.flatten(problem)

    def moved(inputs: list[Array]) -> Problem:
        given = dict(zip(moving, inputs, strict=True))
        return jax.tree.unflatten(treedef, [given.get(i, x) for i, x in enumerate(leaves)])

    if not moving:
        return _today(timing, problem), []
    today, slopes = _adjoint(timing, moved, [leaves[i] for i in moving], weights)
    return today, [rows_last(problem, i, x) for i, x in zip(moving, slopes, strict=True)]


_american_slopes = jax.custom_jvp(_with_slopes, nondiff_argnums=(0, 1))


@_american_slopes.defjvp
def _second_order(timing: Timing, moving: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    solve = functools.partial(_american_slopes, timing, moving)
    return solve(*primals), differences_along(solve, primals, tangents)


def _march_slope(timing: Timing, primals: Any, tangents: Any) -> Any:
    (problem, weights), (d_problem, d_weights) = primals, tangents
    moves = {i: d for i, d in enumerate(jax.tree.leaves(d_problem)) if type(d) is not SymbolicZero}
    american = moves and isinstance(problem.option.exercise, American)
    solve = _american_slopes if american else _with_slopes
    (values, multiplier), slopes = solve(timing, tuple(moves), problem, weights)
    # Rows never interact, so each slope belongs to one contract's sum.
    change = jnp.zeros_like(values[0, 0])
    if type(d_weights) is not SymbolicZero:
        change += jnp.sum(d_weights * values, axis=(0, 1))
    for (i, move), slope in zip(moves.items(), slopes, strict=True):
        change += (slope * rows_last(problem, i, move)).sum(axis=range(slope.ndim - 1))
    multiplier = lax.stop_gradient(multiplier)
    total = jnp.sum(weights * values, axis=(0, 1))
    return (total, multiplier), (change, jnp.zeros_like(multiplier))


march.defjvp(_march_slope, symbolic_zeros=True)
