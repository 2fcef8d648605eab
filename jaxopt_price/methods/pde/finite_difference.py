"""The θ-scheme."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ...contracts import Option
from ...limits import Limit
from ...market import Market
from ...market.curves import VarianceCurve
from ...models.interfaces import LocalVarianceModel
from ...numerics.complementarity import BrennanSchwartz, ComplementaritySolver
from ...numerics.pytrees import pytree, static
from ..base import Method
from ..takes import Takes
from .events import has_negative_yield
from .grid_method import GridMethod
from .march import Advance, Problem
from .schedule import Timing, timing
from .stepping import Step, euler_step, theta_step

_TIME_STEPS = 48
# Jumps are explicit, and a longer step than this would be unstable on the coarse grid.
_STEPS_A_JUMP = 3


@pytree(kw_only=True)
class FiniteDifference(GridMethod):
    """The pricing equation on a grid: any exercise, cash dividends, curves, vol models and jumps.

    Args:
        space_steps: intervals in the stock price.
        time_steps: steps over the contract's life; each ex-date or exercise date adds a few.
            By default 48, or for `theta` below ½ enough to be stable on default bounds.
        theta: 0 is explicit, ½ Crank-Nicolson and 1 implicit.
        rannacher: fully implicit steps after expiry and each later kink (Rannacher, 1984), and one
            to finish an American option. Default: 1 if graded, else 2. With 0 there are none.
        graded: even steps in the root of time, not in time. Default: for Crank-Nicolson.
        richardson: extrapolate from a grid half as fine. Default: for Crank-Nicolson, if both
            step counts are even.
        space: "log" spot, plain "spot", or the transformation to the "heat" equation.
        concentrated: smaller cells near the spot. Default: in log spot, unless explicit.
        spot_min, spot_max: the edges. Default: quantiles of the terminal distribution.
        edges: asymptotic "dirichlet" values, "linear" extrapolation or "one-sided" differences.
        solver: `BrennanSchwartz()`, `PSOR()` or `SolveThenProject()`.

    `evaluate` adds `residual`: the most that the solver left unsolved in any step, in currency.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=True)
    >>> dividends = jp.CashDividends(times=[0.25, 0.75], amounts=[2.0, 2.0])
    >>> market = jp.Market(spot=100.0, rate=0.05, vol=0.2, dividends=dividends)
    >>> print(f"{jp.price(option, market, jp.FiniteDifference()):.3f}")
    8.410
    """

    theta: float = static(default=0.5)
    rannacher: int | None = static(default=None)
    graded: bool | None = static(default=None)
    richardson: bool | None = static(default=None)
    solver: ComplementaritySolver = BrennanSchwartz()

    takes: ClassVar[Takes] = replace(
        GridMethod.takes, jumps_on=(float, VarianceCurve, LocalVarianceModel)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.theta <= 1:
            raise ValueError(f"theta must lie between 0 and 1, not {self.theta}")
        if (self.rannacher or 0) < 0:
            raise ValueError(f"rannacher must not be negative, not {self.rannacher}")
        if self.richardson and not self._can_halve():
            raise ValueError(
                f"richardson needs an even space_steps and time_steps a multiple of {self._ratio()}"
            )

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"finite-difference": cls()}

    def _steps(self) -> int:
        return self.time_steps or (self._explicit_steps() if self.theta < 0.5 else _TIME_STEPS)

    def _ratio(self) -> int:
        """How many times fewer steps make the time error four times larger."""
        return 2 if self.theta == 0.5 else 4

    def _can_halve(self) -> bool:
        return self.space_steps % 2 == 0 and self._steps() % self._ratio() == 0

    def _timings(self) -> list[Timing]:
        second_order = self.theta == 0.5
        graded = second_order if self.graded is None else self.graded
        wanted = second_order if self.richardson is None else self.richardson
        if not (wanted and self._can_halve()):
            return [timing(self._steps(), graded)]
        fine = timing(self._steps(), graded, self._ratio())
        return [fine, fine._replace(size=fine.size // self._ratio())]

    def _stable_step(self) -> float:
        return math.inf if self.theta >= 0.5 else 1 / (1 - 2 * self.theta)

    def _advance(self, problem: Problem) -> Advance:
        if self.theta == 0:
            return euler_step
        rannacher = self.rannacher
        if rannacher is None:
            rannacher = 1 if problem.timing.graded else 2
        inside = has_negative_yield(problem.market).any()

        def advance(step: Step, values: Array) -> tuple[Array, Array]:
            damped = step.since_kink < rannacher
            if step.obstacle is not None and rannacher:
                # The moving boundary keeps exciting the modes that Crank-Nicolson does not damp.
                damped |= step.to_go == 1
            # A quotient, which XLA computes once a contract and not again at every node.
            theta = 1 / jnp.where(damped, 1, 1 / self.theta).astype(values.dtype)
            return theta_step(step, values, theta, self.solver, inside)

        return advance

    def check(self, option: Option, market: Market) -> None:
        super().check(option, market)
        is_usual = self.theta >= 0.5 and self.space == "log" and self.edges == "dirichlet"
        if market.jumps is not None and not is_usual:
            self.refuse("price jumps in this scheme", "the default theta, space and edges")

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        if market.jumps is not None:
            needed = _STEPS_A_JUMP * market.jumps.intensity * option.expiry
            rule = "is too high for this expiry: FiniteDifference needs time_steps above {:.0f}"
            yield Limit(
                "jumps.intensity", market.jumps.intensity, needed > self._steps(), rule, needed
            )
        yield from self.solver.limits()
        yield from super().limits(option, market)
