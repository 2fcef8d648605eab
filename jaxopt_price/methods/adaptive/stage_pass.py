"""One stage, forward and transposed, on whichever nodes it is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .coefficients import ContractKind, ContractTerms, StageCoefficients, stage_coefficients
from .density import last_change, transpose_steps
from .grid import Slots, Tape
from .nodes import Nodes
from .plan import GridPlan
from .stages import Stage
from .stepping import take_steps
from .timeline import Date, Timeline
from .transfer import transfer, transpose_transfer, with_stock


class Problem(NamedTuple):
    """The inputs of one contract's solve."""

    terms: ContractTerms
    line: Timeline
    plan: GridPlan


class Slopes(NamedTuple):
    """The slopes of the price that the transposed solve has accumulated so far."""

    density: Array  # in the excess on the nodes
    dates: Array  # in `Timeline.dates`
    strike: Array
    paid: Array  # in `Terms.paid`
    carried: Any  # anything else that the seed passes through to the end


# A seed maps today's stage, and the excess on its nodes, to the price's slopes in them.
Seed = Callable[[Stage, Array], Slopes]


class StagePass(NamedTuple):
    """A stage, with the dates around it and the `old` stage that it starts from."""

    terms: ContractTerms
    late: Date
    early: Date
    stage: Stage
    old: Stage

    def run(
        self, kind: ContractKind, nodes: Nodes, old: tuple[Array, Any], tape: Tape, slots: Slots
    ) -> tuple[Stage, Tape]:
        """Transfer and step. `old` is a buffer with the old stage's excess, and its offset."""
        coeffs = stage_coefficients(kind, *self)
        stage, tape = transfer(coeffs, nodes, *old, tape, slots)
        return stage, take_steps(coeffs, nodes, tape, slots)

    def _by_ex_date(self, by_early: Date, pace: Array) -> Array:
        """What this stage adds to the slope in the time of an ex-date at its early end.

        The chain rule spreads a move of the date over every step up to the next date. That takes in
        the error of the first steps after a kink, which is large beside the slope. So its result is
        exchanged for the `pace` at which the price changes in the steps next to the ex-date.
        """
        late, early, stage = self.late, self.early, self.stage
        chained = by_early.interest * (late.interest - early.interest)
        chained += by_early.income_after * (late.income - early.income_after)
        chained += by_early.variance * (late.variance - early.variance)
        change = chained + jnp.where(stage.arrives, pace, 0)
        return jnp.where(early.drops, change / (early.t - late.t), 0)

    def transpose(
        self,
        kind: ContractKind,
        nodes: Nodes,
        old: tuple[Array, Any],
        tape: Tape,
        slots: Slots,
        density: Array,
        into: tuple[Array, Any],
    ) -> tuple[Array, tuple[Array, ...]]:
        """Add the old stage's density `into` a buffer, and give the slopes in the stage's inputs.

        Those inputs are the late date, the early date, the strike and the total of the dividends.
        """

        def numbers(
            late: Date, early: Date, strike: Array, paid: Array
        ) -> tuple[Any, StageCoefficients]:
            terms = self.terms._replace(strike=strike, paid=paid)
            coeffs = stage_coefficients(kind, terms, late, early, self.stage, self.old)
            return (coeffs.jump, coeffs.steps), coeffs._replace(american=None, on_clock=None)  # type: ignore[arg-type]

        at = self.late, self.early, self.terms.strike, self.terms.paid
        _, pull, coeffs = jax.vjp(numbers, *at, has_aux=True)
        coeffs = coeffs._replace(american=kind.american, on_clock=kind.on_clock)
        tape = with_stock(coeffs, nodes, tape)
        pace = last_change(coeffs, nodes, tape, slots, density) / self.stage.step
        density, by_steps = transpose_steps(coeffs, nodes, tape, slots, density)
        density, by_jump = transpose_transfer(coeffs, nodes, *old, tape, slots, density, into)
        late, early, strike, paid = pull((by_jump, by_steps))
        early = early._replace(t=self._by_ex_date(early, pace))
        return density, (jnp.stack(late, -1), jnp.stack(early, -1), strike, paid)
