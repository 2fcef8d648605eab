"""The slopes of a price in any number of inputs, from one solve and its transpose."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.loops import element
from ..schedule import SAME_DATE, all_events
from . import march, packed_march
from .coefficients import kind_of
from .solve import Contract, excess_today, problem_of, spot_derivatives, states
from .stage_pass import Problem, Slopes
from .stages import Stage
from .timeline import Date, Timeline, date_at, end_time, pillar_times, timeline


class Inputs(NamedTuple):
    """The inputs to differentiate in: `of` reads them from a contract, and `replaced` sets them."""

    of: Callable[[Contract], Any]
    replaced: Callable[[Contract, Any], Contract]
    # Whether they include the dividends. If so, a dividend of zero is not treated as padding.
    dividends: bool


class Solution(NamedTuple):
    slopes: Any  # in the inputs
    derivatives: Array  # the price and its first three derivatives in the spot
    exercised: Array
    first: Date
    paid: Array


def _problem(inputs: Inputs, contract: Contract) -> Problem:
    line = timeline(contract.option, contract.market, inputs.dividends)
    (x,) = states(contract, line)
    return problem_of(contract, line, x, x)


def _seed(contract: Contract, problem: Problem, stage: Stage, values: Array) -> Slopes:
    """The slopes of the price in today's values, from which the transposed solve starts."""

    def price(values: Array, strike: Array, paid: Array, spots: Array) -> tuple[Array, Any]:
        excess, exercised = excess_today(contract, problem, stage, values)
        moved = contract._replace(option=replace(contract.option, strike=strike), spots=spots)
        x = states(contract, problem.line)
        derivatives, exercised = spot_derivatives(moved, x, paid, excess, exercised)
        return derivatives[0, 0], (derivatives[:, 0], exercised[0])

    at = values, contract.option.strike, problem.terms.paid, contract.spots
    (density, strike, paid, spots), found = jax.grad(price, range(4), has_aux=True)(*at)
    return Slopes(density, jnp.zeros_like(problem.line.dates), strike, paid, (spots, *found))


def _date(contract: Contract, zeros: bool, line: Timeline, row: Array) -> Date:
    """One date of the timeline, recomputed from the contract so that it can be differentiated."""
    option, market = contract.option, contract.market
    t, previous = lax.stop_gradient((line.date(row).t, line.date(row - 1).t))
    times, cash, taken, drop = [end_time(option)[None]], *[jnp.zeros_like(t)] * 3
    if (listed := all_events(option, market, zeros)) is not None:
        counts = listed.counts
        times.append(jnp.where(counts, listed.times, jnp.inf))
        earlier = counts & (row > 1) & (listed.times <= previous + SAME_DATE)
        here = counts & ~earlier & (listed.times <= t + SAME_DATE)
        cash = jnp.sum(jnp.where(here, listed.amounts, 0))
        if listed.fractions is not None:
            income = -jnp.log1p(-listed.fractions)
            taken, drop = (jnp.sum(jnp.where(x, income, 0)) for x in (earlier, here))
    # The date takes its derivative from the first candidate time that equals it.
    candidates = jnp.concatenate(times + pillar_times(option, market))
    places = np.arange(len(candidates), dtype=np.int32)
    source = places == jnp.min(jnp.where(candidates == t, places, len(places)))
    return date_at(market, jnp.sum(jnp.where(source, candidates, 0)), cash, taken, drop, 0)


def _solution(inputs: Inputs, contract: Contract, line: Timeline, slopes: Slopes) -> Solution:
    """Apply the chain rule, from the slopes in the timeline's dates to those in the inputs."""
    at, (by_spots, derivatives, exercised) = inputs.of(contract), slopes.carried

    def add_date(done: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        row = line.last - done
        by_date = Date(*element(slopes.dates, row))
        # What is paid by a date counts in every later date's sum.
        by_date = by_date._replace(paid=by_date.paid + state[1])
        pull = jax.vjp(
            lambda x: _date(inputs.replaced(contract, x), inputs.dividends, line, row), at
        )
        return jax.tree.map(jnp.add, state[0], pull[1](by_date)[0]), by_date.paid

    def direct(x: Any) -> Array:
        moved = inputs.replaced(contract, x)
        return slopes.strike * moved.option.strike + by_spots[0] * moved.spots[0]

    total = lax.fori_loop(np.int32(0), line.last, add_date, (jax.grad(direct)(at), slopes.paid))[0]
    return Solution(total, derivatives, exercised, line.date(1), line.date(line.last).paid)


def solve_with_slopes(inputs: Inputs, contracts: Contract, side_by_side: bool) -> Solution:
    kind = kind_of(contracts.option, contracts.market)
    if side_by_side:
        problem = jax.vmap(partial(_problem, inputs))(contracts)
        seed = partial(jax.vmap(_seed), contracts, problem)
        slopes = packed_march.march_with_adjoint(kind, problem, seed)
        return jax.vmap(partial(_solution, inputs))(contracts, problem.line, slopes)

    def one(room: Any, contract: Contract) -> tuple[Any, Solution]:
        problem = _problem(inputs, contract)
        seed = partial(_seed, contract, problem)
        slopes, room = march.march_with_adjoint(kind, problem, seed, room)
        return room, _solution(inputs, contract, problem.line, slopes)

    return lax.scan(one, march.workspace(contracts.spots.dtype), contracts)[1]
