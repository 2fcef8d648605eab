"""What the finite-difference methods share: settings, checks, and reading results off the grid."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import Option, aged_option
from ...limits import Limit, finite, not_negative, positive
from ...market import Market
from ...market.curves import VarianceCurve
from ...market.dividends import pays
from ...market.state import coordinate, is_normal, moved_market
from ...models.interfaces import LocalVarianceModel, NonlinearVol
from ...models.normal import NormalVol
from ...numerics.pytrees import Numbers, pytree, static
from ..base import Evaluation, Method
from ..schedule import SAME_DATE, is_escrowed
from ..takes import EVERY_DIVIDEND, Takes
from .clock import variance_clock
from .grid import Spacing, build_grid, coarsened
from .local_vol import profile_of, sign_limits
from .march import Advance, Problem, march, stiffness
from .operator import EDGES
from .readout import read_boundary, read_prices
from .segments import segments
from .time_steps import Timing


@pytree(kw_only=True)
class GridEvaluation(Evaluation):
    residual: Array


@pytree(kw_only=True)
class ValueSurface:
    """The result of `value_surface`: the value at every node, from today to expiry.

    The nodes may move with the forward, so each time level has its own spots. On an ex-date or a
    Bermudan date, the level is the one just after the event. If a contract needs fewer levels than
    the array has, today is repeated.

    Attributes:
        times: the years from now, with shape (..., level).
        spots: the stock prices in ascending order, with shape (..., level, node).
        values: the option's values at those spots, with the same shape.
    """

    times: Array
    spots: Array
    values: Array


@pytree(kw_only=True)
class GridMethod(Method):
    space_steps: int = static(default=160)
    time_steps: int | None = static(default=None)
    space: Literal["log", "spot", "heat"] = static(default="log")
    edges: Literal["dirichlet", "linear", "one-sided"] = static(default="dirichlet")
    concentrated: bool | None = static(default=None)
    spot_min: Numbers = None
    spot_max: Numbers = None

    takes: ClassVar[Takes] = Takes(
        vols=(float, VarianceCurve, LocalVarianceModel, NonlinearVol, NormalVol),
        rate_curves=True,
        dividends=EVERY_DIVIDEND,
    )
    _reverse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, choices in (("space", ("log", "spot", "heat")), ("edges", EDGES)):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        if self.space_steps < 8:
            raise ValueError(f"space_steps must be at least 8, not {self.space_steps}")
        if self.time_steps is not None and self.time_steps < 1:
            raise ValueError(f"time_steps must be at least 1, not {self.time_steps}")
        if self.space == "heat" and self.concentrated:
            raise ValueError("space='heat' needs even cells, so concentrated cannot be True")

    @abstractmethod
    def _timings(self) -> list[Timing]:
        """The time steps of the grid, then of a coarse one to extrapolate with, if any."""

    @abstractmethod
    def _advance(self, problem: Problem) -> Advance: ...

    @abstractmethod
    def _stable_step(self) -> float:
        """The largest stable product of a time step and the operator's diagonal."""

    def _explicit_steps(self) -> int:
        """Enough steps to be stable on the default bounds, which span at least 8 deviations."""
        return 12 * math.ceil((self.space_steps / 8) ** 2 / self._stable_step() / 12)

    def _problem(self, option: Option, market: Market, spots: Array) -> Problem:
        wanted = self.space == "log" and self._stable_step() == math.inf
        concentrated = wanted if self.concentrated is None else self.concentrated
        dates, profile = segments(option, market), profile_of(option, market, spots[0])
        spots = spots - dates.later[-1][None] if is_escrowed(market) else spots
        normal = is_normal(market)
        space = "spot" if normal else self.space
        spacing = Spacing(space, self.space_steps, concentrated, concentrated and wanted, normal)
        bounds = self.spot_min, self.spot_max
        grid = build_grid(spacing, option, market, dates, profile, spots, bounds)
        clock = variance_clock(market.vol, option.expiry, profile)
        return Problem(option, market, dates, grid, self._timings()[0], self.edges, clock, profile)

    def prices(
        self, option: Option, market: Market, spots: Array, audit: bool = False
    ) -> tuple[Array, Array]:
        """Price each contract at several spots, on one grid that is centred on the first.

        Args:
            option: the contracts, one in each row.
            market: the market, with the same rows.
            spots: the stock prices, with shape (rung, contract).
            audit: whether to measure the solver's residual, which is otherwise zero.

        Returns:
            The prices in the shape of `spots`, and each contract's largest residual.
        """
        fine = self._problem(option, market, spots)
        problems = [fine]
        problems += [
            fine._replace(grid=coarsened(fine.grid), timing=t) for t in self._timings()[1:]
        ]
        solved = [march(p, self._advance(p), audit=audit and p is fine) for p in problems]
        return read_prices(fine, solved, spots), solved[0].residual

    def check(self, option: Option, market: Market) -> None:
        super().check(option, market)
        if self.space == "heat" and isinstance(market.vol, LocalVarianceModel | NonlinearVol):
            self.refuse("turn local or nonlinear vol into the heat equation", "space='log'")

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        if isinstance(market.vol, NonlinearVol):
            yield from market.vol.horizon_limits(option.expiry)
        if isinstance(market.vol, LocalVarianceModel):
            yield from sign_limits(option, market)
        for name, side, where in (("spot_min", -1, "below"), ("spot_max", 1, "above")):
            bound = getattr(self, name)
            if bound is None:
                continue
            if is_normal(market):
                yield finite(name, bound)
            else:
                zero_allowed = self.space == "spot" and side < 0
                yield from (not_negative if zero_allowed else positive)(name, bound)
            outside = side * (market.spot - bound) > 0
            yield Limit("spot", market.spot, outside, f"must not be {where} {name}")
        if self._stable_step() < math.inf:
            problem = self._problem(option, market, jnp.asarray(market.spot)[None])
            timing = problem.timing
            # The slope of the grading in `schedule.block` peaks at 1.39, so the longest graded step
            # is that many times the mean one.
            longest = option.expiry * (1.39 if timing.graded else 1)
            needed = jnp.ceil(lax.stop_gradient(stiffness(problem) * longest) / self._stable_step())
            steps = jnp.full(needed.shape, timing.blocks * timing.size)
            rule = "is too few for an explicit step to be stable: {:.0f} are needed"
            yield Limit("time_steps", steps, steps.astype(needed.dtype) < needed, rule, needed)

    def price_error(self, option: Option) -> Array:
        # About 1e-4 on a strike of 100 on the default grid, and of second order in the cell.
        return 1e-6 * abs(option.strike) * (160 / self.space_steps) ** 2

    def tile(self) -> int:
        # Aim at 8,192 nodes in a tile, which is 64 KB for each array in float64.
        return max(16, min(64, 8192 // self.space_steps // 16 * 16))

    def _workload(self, option: Option, market: Market) -> np.ndarray | None:
        if market.dividends is None:
            return None
        share = market.dividends.times / np.maximum(option.expiry, 1e-30)[:, None]
        share = np.where((share > 0) & (share <= 1) & pays(market.dividends), share, 0)
        return 2 * (share > 0).sum(axis=-1) + option.is_call + share.max(axis=-1) / 2

    def solve(self, option: Option, market: Market) -> GridEvaluation:
        prices, residual = self.prices(option, market, market.spot[None], audit=True)
        return GridEvaluation(price=prices[0], residual=residual)

    def price(self, option: Option, market: Market) -> Array:
        return self.prices(option, market, market.spot[None])[0][0]

    def ladder(self, option: Option, market: Market, spots: Array) -> Array:
        prices = self.prices(option, market, jnp.concatenate([market.spot[None], spots.T]))[0][1:].T
        for bound, side in ((self.spot_min, -1), (self.spot_max, 1)):
            if bound is not None:
                prices = jnp.where(side * (spots - bound[:, None]) > 0, jnp.nan, prices)
        return prices

    def surface(self, option: Option, market: Market) -> ValueSurface:
        """The `ValueSurface` of each row of `option` and `market`. See `value_surface`."""
        problem = self._problem(option, market, jnp.stack([market.spot, option.strike]))
        levels = march(problem, self._advance(problem), keep=True).levels
        assert levels is not None

        def arranged(x: Array) -> Array:
            return jnp.moveaxis(
                jnp.where(option.is_call[None, None], x[::-1, ::-1], x[::-1]), -1, 0
            )

        spots, values = arranged(levels.spots), arranged(levels.values)
        return ValueSurface(times=levels.times[::-1].T, spots=spots, values=values)

    def boundary(self, option: Option, market: Market, times: Array) -> tuple[Array, Array]:
        """At each time, one solve finds both edges, and one more for each edge refines it."""
        absent = jnp.where(option.is_call, jnp.inf, coordinate(market).lowest).astype(times.dtype)
        # An explicit scheme keeps the grid that its stability was checked on.
        refined = self._stable_step() == math.inf
        reach = jnp.stack([option.strike / 1000, option.strike * 1000])
        if is_normal(market):
            width = 10 * (abs(option.strike) + market.vol.vol * jnp.sqrt(option.expiry))
            reach = jnp.stack([option.strike - width, option.strike + width])

        def at(tau: Array) -> Array:
            zero, years = jnp.zeros_like(tau), option.expiry - tau
            then = replace(aged_option(option, years), expiry=tau)
            there = moved_market(
                market, spot=zero, vol=zero, rate=zero, dividend_yield=zero, years=years
            )

            if there.dividends is not None:
                # On an ex-date, a call's boundary is the one of the instant before the drop.
                due = (abs(there.dividends.times) <= SAME_DATE) & option.is_call[:, None]
                early = replace(there.dividends, times=jnp.where(due, 1e-15, there.dividends.times))
                there = replace(there, dividends=early)

            def search(centres: Array, turn: Array) -> tuple[Array, Array]:
                spots = jnp.concatenate([centres[jnp.maximum(turn - 1, 0)][None], reach])
                problem = self._problem(then, there, spots)
                edges = jnp.stack(read_boundary(problem, march(problem, self._advance(problem))))
                return jnp.where((turn == 0) & (edges == edges), edges, centres), edges

            start = jnp.stack([option.strike] * 2)
            _, edges = lax.scan(search, start, jnp.arange(3 if refined else 1))
            edges = jnp.stack([edges[1, 0], edges[2, 1]]) if refined else edges[0]
            return jnp.where(edges == edges, edges, absent[None])

        near, far = lax.map(at, times.T).transpose(1, 2, 0)
        return near, far
