"""Price each contract at one or several spots."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, Bermudan, Option, sign
from ...market import Market
from ...market.clock import is_on_clock
from ...numerics.loops import larger
from ...numerics.safe import floor_value_only, is_positive
from ..pde.grid import smallest_spot
from ..schedule import is_escrowed, may_exercise_now
from . import march, packed_march
from .coefficients import kind_of, terms_of
from .plan import make_plan, widest_ladder
from .readout import choose_stencil, read
from .stage_pass import Problem
from .stages import Stage
from .timeline import Timeline, timeline


class Contract(NamedTuple):
    """The inputs of a solve. The market's own spot is None, and `spots` takes its place."""

    option: Option
    market: Market
    spots: Array
    fineness: Array


def states(contract: Contract, line: Timeline) -> Array:
    """Today's x at each spot, treated as a constant under differentiation."""
    escrow = line.event_info(line.last).paid if is_escrowed(contract.market) else 0
    return lax.stop_gradient(larger(contract.spots - escrow, smallest_spot(contract.option)))


def problem_of(contract: Contract, line: Timeline, low: Array, high: Array) -> Problem:
    """The problem whose solution covers today's x from `low` to `high`."""
    option, fineness = lax.stop_gradient((contract.option, contract.fineness))
    plan = make_plan(line, option, (low, high), fineness, is_on_clock(contract.market.vol))
    return Problem(terms_of(contract.option, line), line, plan)


def excess_today(
    contract: Contract, problem: Problem, stage: Stage, values: Array
) -> tuple[Array, Array]:
    """The excess's Taylor coefficients (power, spot), and where the option is exercised."""
    option, first = contract.option, problem.line.date(1)
    cost = sign(option) * (first.income * contract.spots - first.interest * option.strike)
    costly = (cost > 0) & isinstance(option.exercise, American)
    grid, x = stage.grid, states(contract, problem.line)
    excess, exercised = read(grid, values, x, choose_stencil(grid, values, x, costly))
    line = stage.line(x), jnp.full_like(x, stage.tilt), *[jnp.zeros_like(x)] * 2
    return excess + jnp.stack(line), exercised


def spot_derivatives(
    contract: Contract, x: Array, paid: Array, excess: Array, exercised: Array
) -> tuple[Array, Array]:
    """The price and three derivatives in the spot (4, spot), and where it is exercised."""
    option, market, spots, _ = contract
    side, risky = sign(option), spots - paid if is_escrowed(market) else spots
    offset, proceeds = risky - x, side * (spots - option.strike)
    square, cube = jnp.where((x > smallest_spot(option))[None], excess[2:], 0)
    price = excess[0] + offset * (excess[1] + offset * (square + offset * cube)) + proceeds
    delta = excess[1] + offset * (2 * square + 3 * offset * cube) + side
    if isinstance(option.exercise, Bermudan):
        exercised = may_exercise_now(option) & is_positive(proceeds - larger(price, 0))
    pays = proceeds > 0
    payoff, none = jnp.where(pays, proceeds, 0), jnp.zeros_like(x)
    price = floor_value_only(price, payoff if isinstance(option.exercise, American) else none)
    derivatives = jnp.where(
        (exercised | (option.expiry == 0))[None],
        jnp.stack([payoff, jnp.where(pays, side, 0), none, none]),
        jnp.stack([price, delta, 2 * square + 6 * offset * cube, 6 * cube]),
    )
    return derivatives, exercised


def _ladders(contract: Contract, each: Callable[[Callable], Callable], run: Callable) -> Array:
    """Price at every spot. `each` maps a function over the contracts, and `run` solves them."""
    kind, line = kind_of(*contract[:2]), each(timeline)(contract.option, contract.market)
    x = each(states)(contract, line)

    def served(low: Array, high: Array) -> tuple[Array, Array]:
        problem = each(problem_of)(contract, line, low, high)
        return each(excess_today)(contract, problem, *run(kind, problem))

    def next_group(state: Any) -> Any:
        pending, (excess, exercised) = state
        low = jnp.min(jnp.where(pending, x, x.max(axis=-1, keepdims=True)), axis=-1)
        group = pending & ~(x > (low * jnp.exp(each(widest_ladder)(line)))[..., None])
        found = served(low, jnp.max(jnp.where(group, x, low[..., None]), axis=-1))
        excess = jnp.where(group[..., None, :], found[0], excess)
        return pending & ~group, (excess, jnp.where(group, found[1], exercised))

    if x.shape[-1] == 1:
        found = served(x[..., 0], x[..., 0])
    else:
        # One solve covers all the spots, unless a date is so near that the cells must be tiny.
        blank = jnp.stack([jnp.zeros_like(x)] * 4, axis=-2), jnp.zeros(x.shape, bool)
        found = lax.while_loop(lambda state: state[0].any(), next_group, (~blank[1], blank))[1]
    paid = each(lambda line: line.date(line.last).paid)(line)
    return each(spot_derivatives)(contract, x, paid, *found)[0]


def solve(contracts: Contract, side_by_side: bool) -> Array:
    """The price and its first three derivatives in the spot: (contract, 4, spot)."""
    if side_by_side:
        return _ladders(contracts, jax.vmap, packed_march.march)
    return lax.map(lambda contract: _ladders(contract, lambda fn: fn, march.march), contracts)
