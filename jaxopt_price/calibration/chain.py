"""The quotes of many chains, and their vols and prices. A chain is one underlying at one moment."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..contracts import American, European, Option
from ..implied.guess import Neighbour
from ..implied.vol import implied_near
from ..market import CashDividends, Market
from ..market.state import with_flat_vol
from ..pricing import price
from ..timekeeping.surface_clock import SurfaceClock
from .batching import Groups, by_kind
from .black import log_time_values
from .carry import forward, stacked_dividends
from .dynamics import Dynamics
from .many_surfaces import clock_readings

_OF_SPREAD = 0.25


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Quotes:
    """Flat NumPy arrays with one valid contract a row. `rate` and the yield are to its expiry."""

    chain: np.ndarray  # numbered from 0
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

    def sorted(self) -> "Quotes":
        """Sort by chain, expiry and strike, in an order that does not depend on the input's."""
        keys = self.ask, self.bid, self.is_call, self.strike, self.expiry, self.chain
        return self[np.lexsort(keys)]

    def by_expiry(self) -> Groups:
        """Return a group for each expiry of each chain. The quotes must be sorted."""
        return Groups.of_runs(self.chain, self.expiry)


@dataclass(frozen=True)
class Stock:
    """What the quotes of one chain share."""

    spot: float
    dividends: CashDividends | None = None
    clock: SurfaceClock | None = None
    is_future: bool = False  # every quote's yield is then its rate


def _vols(quotes: np.ndarray, option: Option, market: Market) -> Any:
    return implied_near(quotes, Neighbour(), option, market, None, extrapolate=True)[0].vol


def _prices(vols: np.ndarray | Dynamics, option: Option, market: Market) -> Any:
    at = vols.into(market) if isinstance(vols, Dynamics) else with_flat_vol(market, vols)
    return price(option, at)


class Stocks:
    """The `Stock` of each chain. The methods take quotes of any chains, and cannot be traced."""

    def __init__(self, each: Sequence[Stock]) -> None:
        self.each = each
        self.spot = np.array([x.spot for x in each], float)
        self._dividends = paid = stacked_dividends([x.dividends for x in each])
        self._first_ex_date = np.where(paid.amounts > 0, paid.times, np.inf).min(axis=1)
        self._clocks = [x.clock and x.clock.vol(0.2, np) for x in each]
        self._pillars = np.array([len(x.times) if x else 0 for x in self._clocks])

    def readings(self, quotes: Quotes) -> np.ndarray:
        """Return the years over which each quote's vol acts, and the variance that events add."""
        return clock_readings([x.clock for x in self.each], quotes.chain, quotes.expiry)

    def forwards(self, quotes: Quotes) -> np.ndarray:
        if not len(quotes.chain):
            return np.empty(0)
        carry = quotes.rate - quotes.dividend_yield
        alike = Groups.of_runs(quotes.chain, quotes.expiry, carry)
        rows, chain = alike.starts, quotes.chain[alike.starts]
        found = forward(self.spot[chain], self._paid(chain), carry[rows], quotes.expiry[rows])
        return found[alike.ids]

    def vols(self, quotes: Quotes, prices: np.ndarray) -> np.ndarray:
        """Return the implied vols of `prices`, with NaN where no vol gives the price."""
        return self._by_kind(_vols, quotes, prices)

    def near_vols(self, quotes: Quotes, prices: np.ndarray) -> np.ndarray:
        """Like `vols`, but good only to a small part of each spread.

        Events put an American option on the grid. If its premium is small, its total variance is
        found without them instead, which is several times as fast.
        """
        only_events = np.array([bool(x.clock and not x.clock.calendar) for x in self.each])
        rows = np.flatnonzero(
            only_events[quotes.chain] & (quotes.expiry < self._first_ex_date[quotes.chain])
        )
        vols, rest = np.empty(len(prices)), np.ones(len(prices), bool)
        if len(rows):
            own, added = quotes[rows], self.readings(quotes[rows])[1]
            totals = self._without_clocks.vols(own, prices[rows]) ** 2 * own.expiry
            k = np.log(own.strike / (forwards := self.forwards(own)))
            black = np.exp(log_time_values(k, np.sqrt(totals))[0])
            black += np.maximum(np.where(own.is_call, -1, 1) * np.expm1(k), 0)
            premiums = prices[rows] - black * forwards * np.exp(-own.rate * own.expiry)
            # Events move the premium by less than their share of the variance.
            rest[rows] = premiums * added / totals > _OF_SPREAD * (own.ask - own.bid)
            vols[rows] = np.sqrt(np.where(totals > added, totals - added, np.nan) / own.expiry)
        vols[rest] = self.vols(quotes[rest], prices[rest])
        return vols

    @functools.cached_property
    def _without_clocks(self) -> "Stocks":
        return Stocks([replace(x, clock=None) for x in self.each])

    def prices(self, quotes: Quotes, vols: np.ndarray) -> np.ndarray:
        return self._by_kind(_prices, quotes, vols)

    def model_prices(self, quotes: Quotes, model: Dynamics) -> np.ndarray:
        return self._by_kind(lambda _, *contracts: _prices(model, *contracts), quotes, quotes.bid)

    def _paid(self, chain: np.ndarray) -> CashDividends:
        return jax.tree.map(lambda x: x[chain], self._dividends)

    def _clock(self, chain: np.ndarray) -> Any:
        if not self._pillars[chain[0]]:
            return None
        present, own = np.unique(chain, return_inverse=True)
        return jax.tree.map(lambda *x: np.stack(x)[own], *(self._clocks[i] for i in present))

    def _by_kind(self, task: Callable[..., Any], quotes: Quotes, given: np.ndarray) -> np.ndarray:
        results = np.empty(len(given))
        for rows, option, market in self._kinds(quotes):
            results[rows] = task(given[rows], option, market)
        return results

    def _kinds(self, quotes: Quotes) -> Iterator[tuple[np.ndarray, Option, Market]]:
        """Batch the rows as a book batches them, so that a book reprices the fit exactly."""
        pillars, paying = self._pillars[quotes.chain], self._first_ex_date[quotes.chain]
        on_grid = (quotes.expiry >= paying) | ((pillars > 0) & ~quotes.european)
        for rows, european, pays, _ in by_kind(True, quotes.european, on_grid, pillars):
            part = quotes[rows]
            option = Option(
                strike=part.strike,
                expiry=part.expiry,
                is_call=part.is_call,
                exercise=European() if european else American(),
            )
            market = Market(
                spot=self.spot[part.chain],
                rate=part.rate,
                dividend_yield=part.dividend_yield,
                vol=self._clock(part.chain),
                dividends=self._paid(part.chain) if pays else None,
            )
            yield rows, option, market
