"""The quotes on one underlying, and their vols and prices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..contracts import American, European, Option
from ..implied import implied_vol
from ..market import CashDividends, Market
from ..market.dividends import padded_length
from ..market.heston import Heston
from ..market.state import with_flat_vol
from ..numerics.secant import find_roots_on_host
from ..pricing import price
from ..runtime.programs import compile_ahead
from ..timekeeping.surface_clock import SurfaceClock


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
    """For the integral equation, a search from here takes less time than compiling one."""
    if isinstance(option.exercise, European) or market.dividends is not None:
        return implied_vol(quotes, option, market).vol

    def prices(rows: np.ndarray, vols: np.ndarray) -> np.ndarray:
        rows, count = _at_least_two(rows), len(rows)
        some, at = jax.tree.map(lambda x: x[rows] if np.ndim(x) else x, (option, market))
        return np.asarray(price(some, replace(at, vol=np.resize(vols, len(rows)))))[:count]

    every, root_t = np.arange(len(quotes)), np.sqrt(option.expiry)
    bracket = 1e-6 / root_t, 10 / root_t
    floor, ceiling = (prices(every, vols) for vols in bracket)
    time_value = quotes - floor
    wanted = (time_value > 1e-12 * option.strike) & (quotes < ceiling)

    def gap(rows: np.ndarray, vols: np.ndarray) -> np.ndarray:
        # The root of the time value is nearly linear in vol, even where exercise stops paying.
        return np.sqrt(np.maximum(prices(rows, vols) - floor[rows], 0) / time_value[rows]) - 1

    # Black's formula at the money and far from it, each solved roughly for the deviation.
    share = np.clip(time_value / np.sqrt(market.spot * option.strike), 1e-12, 0.5)
    distance = abs(np.log(option.strike / market.spot))
    guess = (2.5 * share + distance / np.sqrt(-2 * np.log(share))) / root_t
    guess = np.clip(guess, 2 * bracket[0], bracket[1] / 2)
    found = find_roots_on_host(gap, (guess, 1 / guess), bracket, wanted, 1e-7)
    return np.where(found.found, found.x, np.nan)


def _prices(vols: np.ndarray | Heston, option: Option, market: Market) -> Any:
    at = replace(market, vol=vols) if isinstance(vols, Heston) else with_flat_vol(market, vols)
    return price(option, at)


def _padded(dividends: CashDividends) -> CashDividends:
    """Lengthened with zeros to one of a few lengths, since each is compiled anew."""
    count = np.shape(dividends.times)[-1]
    extra = padded_length(count) - count
    return jax.tree.map(lambda x: np.pad(np.broadcast_to(x, count), (0, extra)), dividends)


def _at_least_two(rows: np.ndarray) -> np.ndarray:
    """A lone contract would be compiled apart."""
    return np.resize(rows, max(len(rows), 2))


@dataclass(frozen=True)
class Stock:
    """What all the quotes share. Its methods make plain calls, which compile once for any size."""

    spot: float
    dividends: CashDividends | None
    clock: SurfaceClock | None = None
    is_future: bool = False  # every quote's yield is then its rate

    def readings(self, quotes: Quotes) -> tuple[np.ndarray, Any]:
        """The years over which each quote's vol acts, and the variance of events besides."""
        return self.clock.readings(quotes.expiry, np) if self.clock else (quotes.expiry, 0)

    def forwards(self, quotes: Quotes) -> np.ndarray:
        carry = quotes.rate - quotes.dividend_yield
        return forward(self.spot, self.dividends, carry, quotes.expiry, np)

    def vols(self, quotes: Quotes, prices: np.ndarray) -> np.ndarray:
        """NaN where no vol gives the price."""
        return self._by_kind(_vols, quotes, prices)

    def prices(self, quotes: Quotes, vols: np.ndarray) -> np.ndarray:
        return self._by_kind(_prices, quotes, vols)

    def model_prices(self, quotes: Quotes, model: Heston) -> np.ndarray:
        return self._by_kind(lambda _, *contracts: _prices(model, *contracts), quotes, quotes.bid)

    def compile_ahead(self, quotes: Quotes) -> None:
        for rows, option, market in self._kinds(quotes):
            for task in (_vols, _prices):
                compile_ahead(task, np.ones(len(rows)), option, market)

    def _by_kind(self, task: Callable[..., Any], quotes: Quotes, given: np.ndarray) -> np.ndarray:
        results = np.empty(len(given))
        for rows, option, market in self._kinds(quotes):
            results[rows] = task(given[rows], option, market)
        return results

    def _kinds(self, quotes: Quotes) -> Iterator[tuple[np.ndarray, Option, Market]]:
        """Rows are grouped as a book groups them, so that a book reprices the fit exactly."""
        first = np.inf if self.dividends is None else self.dividends.times.min()
        on_grid = (quotes.expiry >= first) | (bool(self.clock) & ~quotes.european)
        kinds, dividends = quotes.european + 2 * on_grid, self.dividends or CashDividends([0], [0])
        for kind in np.unique(kinds):
            rows = _at_least_two(np.flatnonzero(kinds == kind))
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
                vol=self.clock and self.clock.vol(0.2, np),
                dividends=_padded(dividends) if kind > 1 else None,
            )
            yield rows, option, market


def forward(spot: Any, dividends: CashDividends | None, carry: Any, expiry: Any, xp: Any) -> Any:
    """The forward when rate less yield is `carry`; `xp` is NumPy or JAX's."""
    if dividends is not None:
        times, amounts = (
            xp.reshape(x, (-1,) + (1,) * expiry.ndim) for x in (dividends.times, dividends.amounts)
        )
        paid = (times > 0) & (times <= expiry[None])
        spot = spot - xp.sum(xp.where(paid, amounts * xp.exp(-carry[None] * times), 0), axis=0)
    return spot * xp.exp(carry * expiry)
