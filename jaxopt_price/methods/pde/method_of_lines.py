"""Differences in space, Runge-Kutta in time."""

from ...numerics.pytrees import pytree
from ..base import Method
from .grid_method import GridMethod
from .march import Advance, Problem
from .schedule import Timing, timing
from .stepping import runge_kutta_step


@pytree(kw_only=True)
class MethodOfLines(GridMethod):
    """Classical fourth-order Runge-Kutta on the grid of `FiniteDifference`.

    It takes that method's `space_steps`, `time_steps`, `space`, `concentrated`, `spot_min`,
    `spot_max` and `edges`. Too few time steps to be stable are refused. Early exercise is applied
    after each step.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=10.0, expiry=1.0, is_call=False)
    >>> market = jp.Market(spot=10.0, rate=0.06, vol=0.3)
    >>> print(f"{jp.price(option, market, jp.MethodOfLines()):.3f}")
    0.953
    """

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"method-of-lines": cls()}

    def _timings(self) -> list[Timing]:
        return [timing(self.time_steps or self._explicit_steps(), graded=False)]

    def _stable_step(self) -> float:
        # Stable down to -2.785 on the real axis, and eigenvalues reach twice the diagonal.
        return 2.785 / 2

    def _advance(self, problem: Problem) -> Advance:
        return runge_kutta_step
