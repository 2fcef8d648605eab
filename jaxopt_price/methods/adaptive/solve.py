"""One contract's prices at a ladder of spots."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, Bermudan, Option, sign
from ...market import Market
from ...market.clock import ClockVol
from ...numerics.loops import larger
from ...numerics.safe import is_positive, lifted
from ..pde.events import is_escrowed, may_exercise_now
from ..pde.grid import smallest_spot
from .march import SHOCKS, march
from .plan import make_plan, widest_ladder
from .readout import choose_stencil, read
from .timeline import Shock, timeline


class Contract(NamedTuple):
    """The market has no spot of its own."""

    option: Option
    market: Market
    spots: Array
    fineness: Array


class Solution(NamedTuple):
    derivatives: Array  # (4, spot): the price and its first three derivatives in the spot
    exercised: Array  # (spot)
    risky: Array  # (spot): the part of the spot that the vol applies to
    rates: Array  # (3): today's interest rate, yield and squared vol


def solve(contract: Contract, side_by_side: bool, shock: Shock | None = None) -> Solution:
    """With a `shock`, it must be mapped over the axis `SHOCKS`, where the first is zero."""
    option, market, spots, fineness = contract
    line, side = timeline(option, market, shock), sign(option)
    american, escrowed = isinstance(option.exercise, American), is_escrowed(market)
    least, first = lax.stop_gradient(smallest_spot(option)), line.date(1)
    x = larger(lax.stop_gradient(spots) - (line.landmark(line.last).paid if escrowed else 0), least)
    costly = american & (side * (first.income * spots - first.interest * option.strike) > 0)

    def served(low: Array, high: Array) -> tuple[Array, Array]:
        contract, ends, fine = lax.stop_gradient((option, (low, high), fineness))
        plan = make_plan(line, contract, ends, fine, isinstance(market.vol, ClockVol))
        grid, values = march(option, market, line, plan, side_by_side, shock is not None)
        stencil = choose_stencil(grid, values, x, costly)
        if shock is not None:
            stencil = jax.tree.map(lambda a: lax.all_gather(a, SHOCKS)[0], stencil)
        return read(grid, values, x, stencil)

    def next_group(state: Any) -> Any:
        pending, (excess, exercised) = state
        low = jnp.min(jnp.where(pending, x, jnp.inf))
        group = pending & ~(x > low * jnp.exp(widest_ladder(line)))
        found = served(low, jnp.max(jnp.where(group, x, low)))
        results = jnp.where(group[None], found[0], excess), jnp.where(group, found[1], exercised)
        return pending & ~group, results

    if len(x) == 1:
        excess, exercised = served(x[0], x[0])
    else:
        # A ladder is one group, unless a date is so near that the cells must be tiny.
        start = jnp.ones(x.shape, bool), (jnp.zeros((4, len(x)), x.dtype), jnp.zeros(x.shape, bool))
        excess, exercised = lax.while_loop(lambda state: state[0].any(), next_group, start)[1]

    risky = spots - line.date(line.last).paid if escrowed else spots
    offset, proceeds = risky - x, side * (spots - option.strike)
    square, cube = jnp.where((x > least)[None], excess[2:], 0)
    price = excess[0] + offset * (excess[1] + offset * (square + offset * cube)) + proceeds
    delta = excess[1] + offset * (2 * square + 3 * offset * cube) + side
    if isinstance(option.exercise, Bermudan):
        exercised = may_exercise_now(option) & is_positive(proceeds - larger(price, 0))
    pays = proceeds > 0
    payoff, none = jnp.where(pays, proceeds, 0), jnp.zeros_like(x)
    price = lifted(price, payoff if american else none)
    derivatives = jnp.where(
        (exercised | (option.expiry == 0))[None],
        jnp.stack([payoff, jnp.where(pays, side, 0), none, none]),
        jnp.stack([price, delta, 2 * square + 6 * offset * cube, 6 * cube]),
    )
    rates = jnp.stack([first.interest, first.income, first.variance]) / first.t
    return Solution(derivatives, exercised, risky, rates)
