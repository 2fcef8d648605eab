"""Differences in space, Runge-Kutta in time."""

from ...numerics.pytrees import pytree
from ..base import Method
from .grid_method import GridMethod
from .march import Advance, Problem
from .stepping import runge_kutta_step
from .time_steps import Timing, timing


@pytree(kw_only=True)
class MethodOfLines(GridMethod):
    """Classical fourth-order Runge-Kutta steps on the grid of `FiniteDifference`.

    Early exercise is applied after each step. It takes what `FiniteDifference` does, except jumps.

    Attributes:
        space_steps: the number of intervals in the stock price, at least 8.
        time_steps: the number of steps over the contract's life. The default is enough to be stable
            on the default bounds, and too few are refused.
        space: the coordinate of the grid: "log" spot, plain "spot", or that of the "heat" equation.
        edges: the boundary condition: "dirichlet", "linear" or "one-sided".
        concentrated: whether cells are smaller near the spot. By default they are not.
        spot_min: the lowest node, as a stock price. The default is that of `FiniteDifference`.
        spot_max: the highest node, likewise.

    Raises:
        ValueError: if a setting is out of range, or two settings conflict.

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
