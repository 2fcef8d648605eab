"""The quotes on one underlying, and their vols and prices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..contracts import American, European, Option
from ..implied import implied_vol
from ..market import CashDividends, Market
from ..pricing import price


class SurfaceError(ValueError):
    """A chain cannot be fitted, or a surface file cannot be used."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Quotes:
    """Flat NumPy arrays with one valid contract a row. `rate` and the yield are to its expiry."""

    strike: np.ndarray
    expiry: np.ndarray
    is_call: np.ndarray
    european: np.ndarray
    rate: np.ndarray
    dividend_yield: np.ndarray
    bid: np.ndarray
    ask: np.ndarray

    def __getitem__(self, rows: Any) -> "Quotes":
        return jax.tree.map(lambda x: x[rows], self)

    @property
    def mid(self) -> np.ndarray:
        return (self.bid + self.ask) / 2


def _vols(quotes: np.ndarray, option: Option, market: Market) -> Any:
    """For the integral equation, bisecting a chain takes less time than compiling `implied_vol`."""
    if isinstance(option.exercise, European) or market.dividends is not None:
        return implied_vol(quotes, option, market).vol

    def excess(vols: np.ndarray) -> np.ndarray:
        return np.asarray(price(option, replace(market, vol=vols))) - quotes

    low, high = (deviation / np.sqrt(option.expiry) for deviation in (1e-6, 10))
    bracketed = (excess(low) < -1e-12 * option.strike) & (excess(high) > 0)
    for _ in range(30):
        vols = np.sqrt(low * high)
        above = excess(vols) > 0
        low, high = np.where(above, low, vols), np.where(above, vols, high)
    return np.where(bracketed, vols, np.nan)


@dataclass(frozen=True)
class Stock:
    """What all the quotes share. Its methods make plain calls, which compile once for any size."""

    spot: float
    dividends: CashDividends | None

    def forwards(self, quotes: Quotes) -> np.ndarray:
        carry = quotes.rate - quotes.dividend_yield
        return forward(self.spot, self.dividends, carry, quotes.expiry, np)

    def vols(self, quotes: Quotes, prices: np.ndarray) -> np.ndarray:
        """NaN where no vol gives the price."""
        return self._by_kind(_vols, quotes, prices)

    def prices(self, quotes: Quotes, vols: np.ndarray) -> np.ndarray:
        return self._by_kind(lambda x, o, m: price(o, replace(m, vol=x)), quotes, vols)

    def _by_kind(self, task: Callable[..., Any], quotes: Quotes, given: np.ndarray) -> np.ndarray:
        """Rows are grouped as a book groups them, so that a book reprices the fit exactly."""
        first = np.inf if self.dividends is None else self.dividends.times.min()
        kinds = quotes.european + 2 * (quotes.expiry >= first)
        results = np.empty(len(given))
        for kind in np.unique(kinds):
            rows = np.flatnonzero(kinds == kind)
            rows = np.resize(rows, max(len(rows), 2))  # a lone contract would be compiled apart
            part = quotes[rows]
            option = Option(
                strike=part.strike,
                expiry=part.expiry,
                is_call=part.is_call,
                exercise=European() if kind % 2 else American(),
            )
            market = Market(
                spot=self.spot,
                rate=part.rate,
                dividend_yield=part.dividend_yield,
                dividends=self.dividends if kind > 1 else None,
            )
            results[rows] = task(given[rows], option, market)
        return results


def forward(spot: Any, dividends: CashDividends | None, carry: Any, expiry: Any, xp: Any) -> Any:
    """The forward when rate less yield is `carry`; `xp` is NumPy or JAX's."""
    if dividends is not None:
        times, amounts = (
            xp.reshape(x, (-1,) + (1,) * expiry.ndim) for x in (dividends.times, dividends.amounts)
        )
        paid = (times > 0) & (times <= expiry[None])
        spot = spot - xp.sum(xp.where(paid, amounts * xp.exp(-carry[None] * times), 0), axis=0)
    return spot * xp.exp(carry * expiry)
