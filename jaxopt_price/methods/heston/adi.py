"""Any exercise style under Heston's model, on a grid in stock and variance."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import American, Option, payoff
from ...limits import Limit
from ...market import Market
from ...market.state import growth, jump_drift, shifted
from ...models.heston import Heston
from ...numerics.pytrees import pytree, static
from ...numerics.safe import at_least, floor_value_only
from ..base import Evaluation, Method
from ..jump_sizing import resolution_limits
from ..jumps import jump_generator
from ..pde.finite_difference import FiniteDifference
from ..pde.segments import segments
from ..pde.time_steps import timing
from ..pde.zero_vol import zero_vol_value
from ..schedule import is_escrowed, may_exercise_now
from ..takes import EVERY_DIVIDEND, Takes
from .axes import stock_axis, variance_axis, variance_terms, variance_weights
from .march import MAX_STEPS, Problem, march, refinement, steps_a_year

# Further from the strike than this factor, an option has no time value that a user could see.
_FURTHEST = 1e8
# Jumps spread the stock more widely than the vol smooths it, so they need more cells.
_CELLS, _CELLS_WITH_JUMPS = 64, 128


def _problem(method: "HestonADI", option: Option, market: Market) -> tuple[Problem, Array]:
    """Build the grid, and convert the spot to the units of its nodes."""
    dates = segments(option, market)
    strike, jumps = 1 / growth(market, option.expiry), market.jumps
    if jumps is not None:
        # The nodes follow the stock's drift between jumps, and so do the dividends that they pay.
        strike *= jnp.exp(-jump_drift(market, option.expiry))
        if not is_escrowed(market):
            income = shifted(market.dividend_yield, jumps.compensator(), jnp.zeros_like(strike))
            dates = dates._replace(
                later=segments(option, replace(market, dividend_yield=income)).later
            )
    owed = dates.later[-1] / option.strike
    spot = market.spot / option.strike
    if is_escrowed(market):
        spot, strikes = spot - owed, [strike, jnp.maximum(1 - owed, 1 / _FURTHEST)]
    else:
        strikes = [strike + owed, jnp.ones_like(spot)]
    model, expiry, clipped_spot, (last, first) = lax.stop_gradient(
        (market.vol, option.expiry, jnp.clip(spot, 1 / _FURTHEST, _FURTHEST), strikes)
    )
    span = jnp.stack([jnp.minimum(first, last), jnp.maximum(first, last)])
    stock = stock_axis(
        model, lax.stop_gradient(jumps), expiry, clipped_spot, span, method._cells(market)
    )
    variance = variance_axis(model, expiry, method.variance_nodes)
    terms = variance_terms(variance, market.vol)
    parameters = market.vol.kappa, market.vol.theta, market.vol.sigma, market.vol.rho
    # The spot and v0 enter where the price is read, and the other parameters through the terms.
    market = replace(market, spot=clipped_spot, vol=model)
    generator = None
    if jumps is not None and (market.dividends is None or is_escrowed(market)):
        generator = jnp.moveaxis(jump_generator(jumps, stock.nodes), 0, -1)
    return Problem(option, market, dates, stock, variance, terms, generator, parameters), spot


def _readout(problem: Problem, spot: Array, v0: Array) -> Array:
    """Each node's weight in the parabola at the spot's own node, which carries delta and gamma."""
    stock, offset = problem.stock, (spot - lax.stop_gradient(spot))[None]
    slope, curvature = (
        jnp.take_along_axis(x, stock.spot_index[None, None], axis=1)[:, 0]
        for x in (stock.slope, stock.curvature)
    )
    near = offset * (slope + offset * curvature / 2)
    away = np.arange(len(stock.nodes), dtype=np.int32)[:, None] - stock.spot_index[None]
    along_stock = (away == 0).astype(near.dtype)
    for k in range(5):
        along_stock += jnp.where(away == k - 2, near[k][None], 0)
    return along_stock[:, None] * variance_weights(problem.variance, v0)[None]


def _is_exercised(problem: Problem, spot: Array, multiplier: Array) -> Array:
    """Whether the exercise multiplier is positive at the spot, on the first node at or above v0."""
    option, market, _, stock, variance = problem[:5]
    # The margin makes the node that was placed at v0 count, however it was rounded.
    above = jnp.sum(variance.nodes[:-1] < 0.9999 * market.vol.v0[None], axis=0)
    cost = multiplier[stock.spot_index, above, np.arange(len(above))]
    # A multiplier below this, 4e-10 of the strike and spot in float64, is taken for rounding.
    noise = float(jnp.finfo(cost.dtype).eps) ** 0.6 * (1 + spot / option.strike)
    return cost * option.expiry > noise


@pytree()
class HestonADI(Method):
    """A grid in the stock and the variance, for every exercise style under `Heston`.

    It takes jumps, rate curves and every kind of dividend. It steps by Hundsdorfer and Verwer's
    alternating directions, with Ikonen and Toivanen's multiplier for early exercise.

    Attributes:
        space_steps: the number of cells in the stock, at least 16. Differences are of fourth order.
            The default is 64, or 128 with jumps.
        variance_nodes: the number of Chebyshev points in the variance, at least 6.
        time_steps: the number of steps over the contract's life, at least 4. Ex-dates, exercise
            dates, jumps and extreme parameters add more.

    Raises:
        ValueError: if a count is below its minimum.

    >>> import jaxopt_price as jp
    >>> vol = jp.Heston(v0=0.0625, kappa=5.0, theta=0.16, sigma=0.9, rho=0.1)
    >>> put = jp.Option(strike=10.0, expiry=0.25, is_call=False)
    >>> market = jp.Market(spot=[8.0, 10.0], rate=0.1, vol=vol)
    >>> print(jp.price(put, market, jp.HestonADI()).round(3))
    [2.   0.52]
    """

    space_steps: int | None = static(default=None)
    variance_nodes: int = static(default=20)
    time_steps: int = static(default=40)

    takes: ClassVar[Takes] = Takes(
        vols=(Heston,), jumps_on=(Heston,), rate_curves=True, dividends=EVERY_DIVIDEND
    )
    _reverse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, least in (("space_steps", 16), ("variance_nodes", 6), ("time_steps", 4)):
            if getattr(self, name) is not None and getattr(self, name) < least:
                raise ValueError(f"{name} must be at least {least}, not {getattr(self, name)}")

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"heston-adi": cls()}

    def _cells(self, market: Market) -> int:
        return self.space_steps or (_CELLS if market.jumps is None else _CELLS_WITH_JUMPS)

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        if market.jumps is not None:
            option, market = lax.stop_gradient(jax.tree.map(jnp.asarray, (option, market)))

            def smoothing(u: Array) -> Array:
                return jnp.exp(market.vol.log_characteristic(u + 0j, option.expiry).real)

            # Whoever asks for fewer cells than the default accepts a larger error.
            cells = max(self._cells(market), _CELLS_WITH_JUMPS)
            yield from resolution_limits(option, market, cells, smoothing)
        steps = steps_a_year(market, option.expiry) * option.expiry
        rule = (
            "is too long for this kappa and sigma, or these jumps: the grid would need {:.0f} steps"
        )
        yield Limit("expiry", option.expiry, steps > MAX_STEPS, rule, steps)

    def tile(self) -> int:
        # Each contract has a whole two-dimensional grid, so few fit in the cache.
        return 8

    def _workload(self, option: Option, market: Market) -> np.ndarray | None:
        with np.errstate(all="ignore"):
            steps = steps_a_year(market, option.expiry, np) * option.expiry
            usual = refinement(market.vol, option.expiry, np)
        dates = FiniteDifference()._workload(option, market)
        return np.maximum(steps / self.time_steps, usual) + (0 if dates is None else dates)

    def boundary(self, option: Option, market: Market, times: Array) -> tuple[Array, Array]:
        self.refuse("give an exercise boundary, which moves with the variance", "a flat vol")

    def solve(self, option: Option, market: Market) -> Evaluation:
        problem, spot = _problem(self, option, market)
        dates = problem.dates if market.jumps is None else segments(option, market)
        weights = _readout(problem, spot, market.vol.v0)
        # Steps that shrink towards today damp the oscillations that the exercise boundary leaves.
        # The last is a tenth of the mean step, a heuristic: a shorter one lengthens the others.
        steps = timing(self.time_steps, graded=True)._replace(taper=0.1)
        value, multiplier = march(steps, problem, weights)
        at_zero_vol = zero_vol_value(
            option, market, dates, dates.last, market.spot - dates.later[-1]
        )
        # A put is not convex in the spot if a dividend can wipe out the stock.
        convex = option.is_call | (dates.later[-1] == 0) | is_escrowed(market)
        held = floor_value_only(option.strike * value, jnp.where(convex, at_zero_vol, 0))
        off_grid = (spot < 1 / _FURTHEST) | (spot > _FURTHEST) | (option.expiry == 0)
        held, now = jnp.where(off_grid, at_zero_vol, held), payoff(option, market.spot)
        if not isinstance(option.exercise, American):
            return Evaluation(price=jnp.where(may_exercise_now(option), at_least(held, now), held))
        stops = jnp.where(
            off_grid, held <= now, _is_exercised(problem, market.spot, multiplier) & (now > 0)
        )
        return Evaluation(price=jnp.where(stops, now, floor_value_only(held, now)))
