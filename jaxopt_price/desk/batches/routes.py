"""The cheaper routes of a large book. They need more programs, which a short one would not repay.

On a rate curve, all the American rows of a book form one batch for the grid, so that a single chain
compiles only one program. In a large book most of those rows need no grid.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from ...contracts import European, Option
from ...market import Market, RateCurve
from ...market.dividends import pays
from ...market.model import Model
from ...methods.adaptive.method import AdaptiveGrid
from ...methods.analytic.black_scholes import BlackScholes
from ...methods.integral.on_curves import CurveIntegral, FirstPass
from ...numerics.pytrees import pytree
from .batch import Batch

# From this many rows, a book takes these routes and the shorter searches of `implied_near`.
LARGE_BOOK = 16_384


@pytree()
class _NeverExercised(BlackScholes):
    """The closed form, for American calls that are never exercised early.

    It reports the price error of `CurveIntegral`, so that an implied vol's status does not depend
    on the route that its row takes.
    """

    def price_error(self, option: Option) -> Array | float:
        return CurveIntegral().price_error(option)


def _is_held(option: Option, market: Market) -> np.ndarray:
    """Which rows are calls with no yield, and no negative forward rate before their expiry."""
    if isinstance(market.dividend_yield, RateCurve):  # a future's, which is its rate
        return np.zeros_like(option.is_call)
    curve = market.rate
    falls = np.diff(curve.rates * curve.times, prepend=0) < 0
    met = curve.times - np.diff(curve.times, prepend=0) < (curve.start + option.expiry)[:, None]
    return option.is_call & (market.dividend_yield <= 0) & ~(falls & met).any(axis=1)


@pytree()
class _GridIfNeeded(AdaptiveGrid):
    def _routes(self, option: Option, market: Market) -> Any:
        assert market.dividends is not None
        unpaid, held = ~pays(market.dividends).any(axis=1), _is_held(option, market)
        plain, european = replace(market, dividends=None), replace(option, exercise=European())
        return (
            (unpaid & held, (_NeverExercised(), european, plain)),
            (unpaid & ~held, (FirstPass(), option, plain)),
            (None, (AdaptiveGrid(self.fineness), option, market)),
        )


def routed(batch: Batch) -> Batch:
    """The batch of a large book, with a method that sends each row by its cheapest route."""
    market = batch.market
    if (
        batch.is_exotic
        or batch.is_european
        or not isinstance(market.rate, RateCurve)
        or isinstance(market.vol, Model)
    ):
        return batch
    return batch._replace(method=_GridIfNeeded())
