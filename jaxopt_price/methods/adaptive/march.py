"""The march from expiry back to today, stage by stage."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import American, Option, sign
from ...market import Market
from ...numerics.loops import larger
from ..pde.events import is_escrowed
from .grid import BLOCK, Grid, buffer
from .plan import Plan, least_cell
from .stages import Progress, next_stage
from .stepping import Steps, may_exercise, take_steps
from .timeline import Timeline
from .transfer import Jump, transfer

# The name of the mapped axis of shocked markets.
SHOCKS = "shocks"


def march(
    option: Option, market: Market, line: Timeline, plan: Plan, side_by_side: bool, shocked: bool
) -> tuple[Grid, Array]:
    """Today's nodes and the excess on them."""
    side, one = sign(option), jnp.ones_like(option.strike)
    american, escrowed = isinstance(option.exercise, American), is_escrowed(market)
    # The cells follow a change in the variance, so that vega has the price's order of accuracy.
    total, planned = line.date(line.last).variance, line.landmark(line.last).variance
    stretch = jnp.sqrt(1 + (total - planned) / larger(planned, (10 * least_cell(one.dtype)) ** 2))

    def one_stage(state: Any) -> Any:
        at, count, old, buffers = state
        stage = next_stage(plan, line, american, at)
        late, early, mark = line.date(at.row), line.date(at.row - 1), line.landmark(at.row)
        interest, income = late.interest - early.interest, late.income - early.income_after
        on_date, before = at.share == 1, early.income_after + at.share * income
        after, cash = (
            jnp.where(on_date, late.income_after, before),
            jnp.where(on_date, late.cash, 0),
        )
        *prices, discount = jnp.exp(
            -jnp.stack([before, after, early.interest + at.share * interest])
        )
        escrow = line.date(line.last).paid - early.paid if escrowed else jnp.zeros_like(one)
        strike, each = option.strike * discount, stage.length / (2 * stage.pairs).astype(one.dtype)
        variance = each * (late.variance - early.variance)
        grid = Grid(stage.centre, stage.cell * stretch, stage.size, side_by_side)
        jump = Jump(
            cash=None if escrowed or market.dividends is None else cash,
            price=(prices[0], prices[1]),
            escrow=(escrow, escrow - cash if escrowed else escrow),
            side=side,
            strike=strike,
            expires=count == 0,
            kinked=on_date & (mark.kinked > 0),
            before=mark.before > 0,
            floored=(at.settled == jnp.inf) & american,
        )
        values, spare, nodes = transfer(jump, old, grid, buffers)
        steps = Steps(
            side, prices[0], escrow, strike, each * interest, each * income, variance, stage.pairs
        )
        exercise = may_exercise(steps, grid, nodes) if american else None
        if shocked and american:
            exercise = lax.pmax(exercise, SHOCKS)
        values, spare = take_steps(steps, grid, exercise, values, spare, nodes)
        return stage.then, count + 1, grid, (values, spare, nodes)

    def unfinished(state: Any) -> Array:
        # Only bad values need the count.
        return (state[0].row > 0) & (state[1] < 3 * line.last + 64)

    start = Progress(line.last, one, one * jnp.inf, one)
    grid = Grid(one, one, np.int32(BLOCK), side_by_side)
    end = lax.while_loop(
        unfinished, one_stage, (start, np.int32(0), grid, (buffer(one.dtype),) * 3)
    )
    return end[2], end[3][0]
