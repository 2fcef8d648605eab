"""The default method for American options on rate and yield curves."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...contracts import American, Option
from ...market import Market
from ...numerics.loops import map_rungs
from ...numerics.pytrees import pytree
from ..adaptive.method import AdaptiveGrid
from ..base import Evaluation, Method
from ..derivatives import Greeks
from ..takes import Takes
from .curve_put import MAX_CORRECTION, solve_put, value
from .fallback import with_fallback
from .scheme import ON_CURVES


def _grid(option: Option) -> AdaptiveGrid:
    return AdaptiveGrid(jnp.ones_like(option.strike))


def _grid_prices(option: Option, market: Market, spots: Array) -> Array:
    return _grid(option).ladder(option, market, spots)


def _grid_price(option: Option, market: Market) -> Array:
    return _grid(option).price(option, market)


def _grid_greeks(option: Option, market: Market) -> Greeks:
    return _grid(option).greeks(option, market, False)


def _grid_higher_greeks(option: Option, market: Market) -> Greeks:
    return _grid(option).greeks(option, market, True)


@pytree()
class CurveIntegral(Method):
    """The integral equation for American options on a `RateCurve` of rates or yields.

    It has no settings, and takes a flat vol without cash dividends. It estimates each contract's
    error, and passes to `AdaptiveGrid` the contracts that it cannot price as accurately. Those have
    forward rates that jump far or change sign, or have two exercise boundaries.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    >>> market = jp.Market(spot=100.0, rate=jp.RateCurve([0.25, 1.0], [0.045, 0.04]), vol=0.2)
    >>> print(f"{jp.price(option, market, jp.CurveIntegral()):.3f}")
    6.379
    """

    takes: ClassVar[Takes] = Takes(exercise=(American,), rate_curves=True)
    _reverse: ClassVar[bool] = True
    _accuracy: ClassVar[str] = "standard"
    _max_correction: ClassVar[float] = MAX_CORRECTION

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"curve-integral": cls()}

    def _rough(self) -> Method | None:
        return _Rough()

    def _routes(self, option: Option, market: Market) -> Any:
        # So a plain call compiles the grid only if some row needs it.
        every, grid = np.ones(len(option.strike), bool), AdaptiveGrid(np.ones_like(option.strike))
        return (every, (FirstPass(), option, market)), (None, (grid, option, market))

    def price_error(self, option: Option) -> Array | float:
        return _grid(option).price_error(option)

    def _finished(self, results: Any, trusted: Array, task: Callable[..., Any], *rows: Any) -> Any:
        """Replace the `results` that are not `trusted` with `task(option, market, ...)`."""
        return with_fallback(task, ~trusted, results, rows, AdaptiveGrid._reverse)

    def _prices(self, option: Option, market: Market, spots: Array) -> tuple[Array, Array]:
        """Prices at `spots` (rung, contract) from one boundary, and which are trusted."""
        scheme = ON_CURVES[self._accuracy]
        solved = solve_put(scheme, option, market, self._max_correction)
        if spots.ndim == 1:
            return value(scheme, solved, option, spots)
        return map_rungs(lambda spot: value(scheme, solved, option, spot), spots)

    def price(self, option: Option, market: Market) -> Array:
        prices, trusted = self._prices(option, market, market.spot)
        return self._finished(prices, trusted, _grid_price, option, market)

    def solve(self, option: Option, market: Market) -> Evaluation:
        return Evaluation(price=self.price(option, market))

    def ladder(self, option: Option, market: Market, spots: Array) -> Array:
        prices, trusted = self._prices(option, market, spots.T)
        market = replace(market, spot=option.strike)
        return self._finished(prices.T, trusted.all(axis=0), _grid_prices, option, market, spots)

    def greeks(self, option: Option, market: Market, higher: bool) -> Greeks:
        found = FirstPass().greeks(option, market, higher)
        task = _grid_higher_greeks if higher else _grid_greeks
        return self._finished(found, found.price == found.price, task, option, market)

    def boundary(self, option: Option, market: Market, times: Array) -> tuple[Array, Array]:
        return _grid(option).boundary(option, market, times)


@pytree()
class FirstPass(CurveIntegral):
    """The integral equation alone. It leaves NaN where the grid is needed, and compiles no grid."""

    _routes: ClassVar[Any] = None

    def greeks(self, option: Option, market: Market, higher: bool) -> Greeks:
        return Method.greeks(self, option, market, higher)

    def _finished(self, results: Any, trusted: Array, task: Callable[..., Any], *rows: Any) -> Any:
        # Multiply by the spot, so that a gradient is NaN too.
        blank = jnp.where(trusted, 0, jnp.nan).astype(results.dtype) * rows[1].spot
        return (results.T + jnp.broadcast_to(blank, results.T.shape)).T


@pytree()
class _Rough(FirstPass):
    """A cheap price without the check on its error, to start the search for an implied vol."""

    _accuracy: ClassVar[str] = "fast"
    _max_correction: ClassVar[float] = np.inf

    def _rough(self) -> None:
        return None

    def _finished(self, results: Any, trusted: Array, task: Callable[..., Any], *rows: Any) -> Any:
        return results
