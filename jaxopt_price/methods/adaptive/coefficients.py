"""The coefficients of one stage, computed from the two dates that it lies between."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, Option, sign
from ...market import Market
from ...market.clock import is_on_clock
from ...numerics.loops import larger
from ..schedule import is_escrowed
from .grid import Grid
from .kinks import kink_corrections
from .stages import Stage
from .timeline import Date, Timeline


class ContractKind(NamedTuple):
    """The properties of a contract that are known at compile time."""

    american: bool
    escrowed: bool
    drops: bool  # whether x can fall by a dividend
    on_clock: bool


def kind_of(option: Option, market: Market) -> ContractKind:
    escrowed = is_escrowed(market)
    drops = market.dividends is not None and not escrowed
    return ContractKind(
        isinstance(option.exercise, American), escrowed, drops, is_on_clock(market.vol)
    )


class ContractTerms(NamedTuple):
    """The numbers that stay the same over the contract's whole life."""

    side: Array
    strike: Array
    paid: Array  # all the cash dividends, in units of x


def terms_of(option: Option, line: Timeline) -> ContractTerms:
    return ContractTerms(sign(option), option.strike, line.date(line.last).paid)


class Drop(NamedTuple):
    """A dividend's fall in x, with corrections at the two nodes around the x that falls to zero."""

    cash: Array
    above: Array
    below: Array


class Proceeds(NamedTuple):
    """Exercise brings `side (price (x + escrow) - strike)`, in today's money."""

    price: Array
    escrow: Array | None
    strike: Array

    def stock(self, x: Array) -> Array:
        return x if self.escrow is None else x + self.escrow


class JumpCondition(NamedTuple):
    """The dividend and the exercise proceeds on either side of it, at the late end of a stage."""

    before: Proceeds
    after: Proceeds
    drop: Drop | None


class Steps(NamedTuple):
    """The proceeds where the steps start, and what accrues over one step."""

    start: Proceeds
    interest: Array
    income: Array
    variance: Array


class StageCoefficients(NamedTuple):
    """Everything that is needed to compute the nodes of one stage."""

    american: bool
    on_clock: bool
    side: Array
    stage: Stage
    old_stage: Stage
    old: Grid
    grid: Grid
    jump: JumpCondition
    steps: Steps
    first_solvent: Array | None  # the first node that the dividend leaves above zero


def _drop(cash: Array, grid: Grid) -> tuple[Drop, Array]:
    """The dividend, with corrections for the kink where it takes the whole stock."""
    ruin = grid.position(larger(cash, 1e-30))
    first = lax.stop_gradient(jnp.ceil(ruin))
    return Drop(cash, *kink_corrections(first - ruin, cash * grid.cell, cash * grid.cell**2)), first


def stage_coefficients(
    kind: ContractKind, terms: ContractTerms, late: Date, early: Date, stage: Stage, old: Stage
) -> StageCoefficients:
    interest, income = late.interest - early.interest, late.income - early.income_after
    until = early.income_after + stage.share * income
    after = jnp.where(stage.on_date, late.income_after, until)
    exponents = jnp.stack([until, after, early.interest + stage.share * interest])
    price, price_after, discount = jnp.exp(-exponents)
    cash, strike = jnp.where(stage.on_date, late.cash, 0), terms.strike * discount
    escrow = terms.paid - early.paid
    before = Proceeds(price, escrow if kind.escrowed else None, strike)
    grid = stage.grid
    drop, first = _drop(cash, grid) if kind.drops else (None, None)
    jump = JumpCondition(
        before, Proceeds(price_after, escrow - cash if kind.escrowed else None, strike), drop
    )
    accrued = (stage.step * x for x in (interest, income, late.variance - early.variance))
    steps = Steps(before, *accrued)
    return StageCoefficients(
        kind.american, kind.on_clock, terms.side, stage, old, old.grid, grid, jump, steps, first
    )
