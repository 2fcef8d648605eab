"""What the smiles are fitted to: each quote as a band of total standard deviation, σ√T."""

from typing import NamedTuple

import numpy as np

from .batching import Groups
from .black import log_time_values, total_stds_of
from .chain import Quotes, Stocks

FEWEST_STRIKES = 3
# A chain is thin if its expiries with that many strikes hold less than this share of its quotes.
_WELL_QUOTED = 0.9
# Each band reaches at least this share of its vol either side of the mid, so that a locked quote
# cannot dominate the fit.
_NARROWEST = 5e-4
# If the log of a quote is this close to the log of Black's price at its vol, early exercise adds
# little, and the vols at its bid and ask are scaled from Black's formula.
_NEARLY_EUROPEAN = 0.1
# A fitted smile may be this share of the vol off, one standard deviation from its nearest quote.
_SKEW = 0.05


class Targets(NamedTuple):
    """Bands by log-moneyness `k`, grouped into `expiries`, which are grouped into `chains`."""

    k: np.ndarray
    low: np.ndarray
    mid: np.ndarray
    high: np.ndarray
    expiries: Groups
    chains: Groups

    def _typical(self, values: np.ndarray) -> np.ndarray:
        """Return the median mid at the three lowest `values`, which one bad quote cannot upset."""
        return self.expiries.median(np.where(self.expiries.ranks(values) < 3, self.mid, np.nan))

    def at_the_money(self) -> np.ndarray:
        return self._typical(abs(self.k))

    def lowest(self) -> np.ndarray:
        return self._typical(self.mid)

    def strikes(self) -> np.ndarray:
        """Return the number of distinct strikes of each expiry."""
        return self.expiries.sum(Groups.of_runs(self.expiries.ids, self.k).places == 0)


def out_of_the_money(stocks: Stocks, quotes: Quotes) -> np.ndarray:
    spot = stocks.spot[quotes.chain]
    return np.where(quotes.is_call, quotes.strike >= spot, quotes.strike <= spot)


def _rounding_errors(quotes: Quotes, chains: Groups) -> np.ndarray:
    """Return half of the decimal place that a chain is rounded to, for quotes with no spread."""
    ticks = np.zeros(chains.count)
    for tick in 10.0 ** np.arange(-6, -1):
        rounded = ~chains.any(abs(quotes.ask / tick - np.round(quotes.ask / tick)) > 1e-3)
        ticks[rounded] = tick
    return np.where(quotes.bid == quotes.ask, ticks[chains.ids] / 2, 0)


def _band_vols(stocks: Stocks, quotes: Quotes, rounding: np.ndarray) -> np.ndarray:
    """Return the vols at bid, mid and ask. Most quotes need the American pricer only at the mid."""
    if not len(rounding):
        return np.empty((3, 0))
    mid, forwards = stocks.near_vols(quotes, quotes.mid), stocks.forwards(quotes)
    (years, added), k = stocks.readings(quotes), np.log(quotes.strike / forwards)
    sides, std = (
        np.stack([quotes.bid - rounding, quotes.ask + rounding]),
        np.sqrt(mid**2 * years + added),
    )
    worth, log_value = forwards * np.exp(-quotes.rate * quotes.expiry), log_time_values(k, std)[0]
    time_value = worth * np.exp(log_value)
    black = time_value + worth * np.maximum(np.where(quotes.is_call, -1, 1) * np.expm1(k), 0)
    with np.errstate(all="ignore"):
        factors = 1 + (sides / quotes.mid - 1) * black / time_value
        vols = np.sqrt((total_stds_of(k, log_value + np.log(factors)) ** 2 - added) / years)
        close = (abs(np.log(black / quotes.mid)) < _NEARLY_EUROPEAN) & (black < 2 * time_value)
    side, rows = np.nonzero(~np.isnan(mid) & (~close | np.isnan(vols)))
    vols[side, rows] = stocks.near_vols(quotes[rows], sides[side, rows])
    return np.stack([vols[0], mid, vols[1]])


def band_vols(stocks: Stocks, quotes: Quotes) -> tuple[np.ndarray, np.ndarray]:
    """Return the vols at bid, mid and ask of sorted quotes, and which quotes can be fitted.

    In-the-money quotes are left as NaN, unless their expiry has no usable out-of-the-money quote on
    that side of the spot. With no puts below the spot the calls there are used, and vice versa.
    """
    expiries, out = quotes.by_expiry(), out_of_the_money(stocks, quotes)
    rounding = _rounding_errors(quotes, Groups(quotes.chain, len(stocks.each)))
    vols, rows = np.full((3, len(out)), np.nan), out & (quotes.bid > 0)
    vols[:, rows] = _band_vols(stocks, quotes[rows], rounding[rows])
    usable = np.isfinite(vols[1:]).all(axis=0)
    calls, puts = (
        expiries.any(usable & (quotes.is_call == x))[expiries.ids] for x in (True, False)
    )
    rows = ~out & (quotes.bid > 0) & ~np.where(quotes.is_call, puts, calls)
    vols[:, rows] = _band_vols(stocks, quotes[rows], rounding[rows])
    # A bid at intrinsic value says only that the vol is below the ask's, which may be 500%.
    return vols, np.isfinite(vols[1:]).all(axis=0) & (out | np.isfinite(vols[0]))


def fitted_rows(quotes: Quotes, usable: np.ndarray, count: int) -> np.ndarray:
    """Return the `usable` rows of the expiries that get their own smile, among `count` chains.

    An expiry with one or two strikes is better priced from its neighbours, unless the whole chain
    is thin. A chain with fewer strikes in all than one expiry needs gets no rows.
    """
    rows = np.flatnonzero(usable)
    kept = quotes[rows]
    expiries, chains = kept.by_expiry(), Groups(kept.chain, count)
    distinct = Groups.of_runs(expiries.ids, kept.strike).places == 0
    enough = (expiries.sum(distinct) >= FEWEST_STRIKES)[expiries.ids]
    thin = chains.sum(enough) < _WELL_QUOTED * chains.sizes
    return rows[enough | (thin & (chains.sum(distinct) >= FEWEST_STRIKES))[chains.ids]]


def targets_of(stocks: Stocks, quotes: Quotes, vols: np.ndarray) -> Targets:
    """Build the targets from sorted quotes and their vols at bid, mid and ask."""
    (bid, mid, ask), expiries = vols, quotes.by_expiry()
    # A bid with no implied vol is only a weak lower bound, so half the mid vol stands in for it.
    low = np.minimum(np.where(np.isnan(bid), mid / 2, bid), mid * (1 - _NARROWEST))
    high, root_t = np.maximum(ask, mid * (1 + _NARROWEST)), np.sqrt(stocks.readings(quotes)[0])
    k = np.log(quotes.strike / stocks.forwards(quotes))
    chains = Groups.of_runs(quotes.chain[expiries.starts])
    return Targets(k, low * root_t, mid * root_t, high * root_t, expiries, chains)


def vol_widths(stocks: Stocks, quotes: Quotes, vols: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return how far each expiry's vol at the money can be off, as a share of itself, or NaN.

    That is half the narrowest spread of the fitted `rows`, widened by the doubt about the smile
    between that strike and the forward.
    """
    expiries, own, (bid, mid, ask) = quotes.by_expiry(), quotes[rows], vols[:, rows]
    deviations = np.log(own.strike / stocks.forwards(own)) / (mid * np.sqrt(own.expiry))
    halves = (ask - np.where(np.isnan(bid), mid / 2, bid)) / (2 * mid) + _SKEW * deviations**2
    least = Groups(expiries.ids[rows], expiries.count).min(halves)
    return np.where(np.isfinite(least), least, np.nan)
