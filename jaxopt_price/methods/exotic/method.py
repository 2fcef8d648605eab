"""The grids that stand for `FiniteDifference` and `HestonADI`, given a barrier or a payoff."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import AssetOrNothing, CashOrNothing, KnockIn, Option, Payoff, payoff
from ...contracts.barriers import levels
from ...limits import Limit
from ...market import Market
from ...market.curves import VarianceCurve
from ...market.state import is_normal
from ...models.heston import Heston
from ...models.interfaces import LocalVarianceModel
from ...models.normal import NormalVol
from ...numerics.pytrees import pytree, static
from ...numerics.safe import floor_value_only
from ..base import Evaluation, Method
from ..heston.axes import variance_axis, variance_weights
from ..jump_sizing import jump_steps
from ..pde.clock import variance_clock
from ..pde.finite_difference import FiniteDifference
from ..pde.local_vol import profile_of, sign_limits
from ..pde.time_steps import MAX_PACE, Timing, block_counts, steps_to_add, with_added_steps
from ..schedule import is_escrowed, is_watch_date, may_exercise_now
from ..takes import EVERY_DIVIDEND, Takes
from .breaks import breaks_of
from .dates import dates_of
from .march import Problem, exercised, march
from .nodes import even_nodes, interpolated, is_continuous, pinned_nodes, spread_of

# The steps in a block of the fine grid, and the default number over a life.
_BLOCK, _TIME_STEPS = 4, 32
# The nodes do not follow the forward, so each deviation that it drifts needs this many cells.
_CELLS_A_DEVIATION = 32


@pytree()
class ExoticGrid(Method):
    """TR-BDF2 on two grids, with Richardson's extrapolation."""

    space_steps: int = static()
    time_steps: int = static()
    variance_nodes: int = static(default=0)

    takes: ClassVar[Takes] = Takes(
        vols=(float, VarianceCurve, LocalVarianceModel, NormalVol),
        jumps_on=(float, VarianceCurve, LocalVarianceModel),
        rate_curves=True,
        dividends=EVERY_DIVIDEND,
        barriers=("continuous", "discrete"),
        payoffs=(CashOrNothing, AssetOrNothing, Payoff),
    )
    _reverse: ClassVar[bool] = True

    @classmethod
    def standing_for(cls, method: Any) -> Method:
        usual = FiniteDifference(space_steps=method.space_steps, time_steps=method.time_steps)
        for name in (x.name for x in fields(usual)):
            mine, default = getattr(method, name), getattr(usual, name)
            if type(mine) is not type(default) or mine != default:
                method.refuse(
                    f"set {name} for a barrier or a payoff", "only space_steps and time_steps"
                )
        return cls(method.space_steps, method.time_steps or _TIME_STEPS)

    def check(self, option: Option, market: Market) -> None:
        if market.jumps is not None and is_escrowed(market):
            self.refuse(
                "price a barrier or a payoff with both jumps and escrowed dividends", "model='spot'"
            )

    def tile(self) -> int:
        return 4 if self.variance_nodes else 32

    def price_error(self, option: Option) -> Array:
        size = option.payoff.cash if isinstance(option.payoff, CashOrNothing) else option.strike
        return 2e-6 * abs(size) * (160 / self.space_steps) ** 2

    def _workload(self, option: Option, market: Market) -> np.ndarray | None:
        return FiniteDifference()._workload(option, market)

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        option, market = lax.stop_gradient(jax.tree.map(jnp.asarray, (option, market)))
        if isinstance(market.vol, LocalVarianceModel):
            yield from sign_limits(option, market)
        # A local vol is sampled here without its profile in time, which would cost a solve.
        std, _, _, fall, rise = spread_of(option, replace(market, dividends=None), None)
        needed = _CELLS_A_DEVIATION * (fall + rise) / std
        # Whoever asks for fewer cells than the default accepts a larger error.
        low = ((std == 0) | (needed > max(self.space_steps, 160))) & (option.expiry > 0)
        rule = "is too low beside the drift, for a barrier or a payoff: it needs {:.0f} space_steps"
        yield Limit(
            "vol", std / jnp.sqrt(option.expiry), low, rule, jnp.where(std > 0, needed, jnp.inf)
        )
        if market.jumps is not None:
            needed = steps_to_add(jump_steps(market.jumps, option.expiry))
            rule = "is too high for this expiry: the grid needs time_steps above {:.0f}"
            yield Limit(
                "jumps.intensity", market.jumps.intensity, needed > self.time_steps, rule, needed
            )

    def _prices(self, option: Option, market: Market, spots: Array) -> Array:
        """The prices at `spots` (rung, contract), on one grid that is centred on the first."""
        dates, profile = dates_of(option, market), profile_of(option, market, spots[0])
        watched = dates.watch.sum(axis=0).astype(spots.dtype)
        points = even_nodes(option, market, profile, spots, 2 * -(-self.space_steps // 2), watched)
        breaks, clock = (
            breaks_of(option, points),
            variance_clock(market.vol, option.expiry, profile),
        )
        axis = None
        if isinstance(market.vol, Heston):
            axis = variance_axis(
                *lax.stop_gradient((market.vol, option.expiry)), self.variance_nodes
            )
        plan = Timing(
            -(-self.time_steps // _BLOCK), _BLOCK, True, unit=min(self.time_steps, _TIME_STEPS)
        )
        counts, pace = block_counts(plan, dates.segments, clock), 1
        if market.jumps is not None:
            added = lax.stop_gradient(jump_steps(market.jumps, option.expiry))
            counts, pace = with_added_steps(plan, counts, added), MAX_PACE

        def solved(stride: int) -> Any:
            nodes = pinned_nodes(option, points[::stride], breaks)
            problem = Problem(option, market, dates, nodes, axis, profile, clock)
            values = march(problem, plan._replace(size=_BLOCK // stride), counts, pace)
            shares = 1 if axis is None else variance_weights(axis, market.vol.v0)[None]
            return jax.tree.map(
                lambda x: (interpolated(nodes, x, spots) * shares).sum(axis=1), values
            )

        before, after = jax.tree.map(
            lambda fine, coarse: (4 * fine - coarse) / 3, solved(1), solved(2)
        )
        return _today(option, market, spots, before, after)

    def solve(self, option: Option, market: Market) -> Evaluation:
        return Evaluation(price=self._prices(option, market, market.spot[None])[0])

    def ladder(self, option: Option, market: Market, spots: Array) -> Array:
        return self._prices(option, market, jnp.concatenate([market.spot[None], spots.T]))[1:].T


def _today(
    option: Option, market: Market, spots: Array, before: Array, after: Array | None
) -> Array:
    """The prices, from the values of holding `before` a hit and `after` it."""
    barrier, expiry = option.barrier, option.expiry[None]

    def decided(held: Array) -> Array:
        if not isinstance(option.payoff, Payoff) and not (option.payoff and is_normal(market)):
            held = floor_value_only(held, 0 * held)
        best = exercised(option, held, spots, jnp.ones_like(market.spot))
        best = jnp.where(may_exercise_now(option)[None], best, held)
        return jnp.where(expiry > 0, best, payoff(option, spots))

    if barrier is None:
        return decided(before)
    (lower, upper), rebate = levels(barrier), barrier.rebate[None]
    hit = (spots <= lower[None]) | (spots >= upper[None])
    hit &= (is_watch_date(option, 0 * option.expiry) | is_continuous(option))[None]
    if isinstance(barrier, KnockIn):
        assert after is not None
        waiting = before if option.payoff else floor_value_only(before, 0 * before)
        return jnp.where(hit, decided(after), jnp.where(expiry > 0, waiting, rebate))
    return jnp.where(hit, rebate, decided(before))


@pytree()
class ExoticADI(ExoticGrid):
    takes: ClassVar[Takes] = replace(ExoticGrid.takes, vols=(Heston,), jumps_on=(Heston,))

    @classmethod
    def standing_for(cls, method: Any) -> Method:
        # These differences are of second order, and those for plain options of fourth.
        cells = 2 * (method.space_steps or 80)
        return cls(cells, method.time_steps, method.variance_nodes)
