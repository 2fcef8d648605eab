"""Measure how far each expiry's given forward lies from the one that its pairs imply."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ...calibration.carry import forward_in, zero_rates
from ...calibration.chain import Quotes
from ...calibration.forwards import PAIRS, Pairs, Parity, all_pairs
from ...market import RateCurve
from ..batches.pricer import Pricer
from ..values.implied import implied_vols

# A price with no spread is taken to be good to this much of vol, or to half a cent if that is more.
_VOL_NOISE, _ROUNDING = 0.0025, 0.005
# Near the money, early exercise gains less than this share of the interest or the dividends. A pair
# is near the money if its cheaper option is worth this share of the other.
_GAINED, _BALANCED = 0.35, 0.25
# A gap is clear if this many pairs show it, and it is this many times their scatter.
_MANY, _CLEAR = 6, 2.5
# This many pairs are solved first. If their gap is under this share of what the spreads allow, the
# others are spared.
_FIRST, _FITS = 2, 0.25


class Gaps(NamedTuple):
    """By expiry: the `gap` in the log forward, and the least that a pair's spreads allow.

    A gap is `clear` if many pairs agree on it. The given forward is `excluded` if a pair's spreads
    rule it out, or if a clear gap is over half of what they allow. With no pair the gap is NaN.
    """

    gap: np.ndarray
    width: np.ndarray
    excluded: np.ndarray
    clear: np.ndarray


class Chains:
    """Whole chains at trial spots. `rows` are sorted by chain, expiry, strike and side."""

    def __init__(self, pricer: Pricer, rows: pl.DataFrame) -> None:
        self._pricer, self._rows = pricer, rows
        alike = rows.with_columns(pl.col("expiry").first().over("chain", "end"))
        if pricer.curve is not None:
            rates = zero_rates(RateCurve(*pricer.curve), alike["expiry"].to_numpy())
            alike = alike.with_columns(rate=rates)
        self.quotes = quotes = Quotes(**{x: alike[x].to_numpy() for x in Quotes.__annotations__})
        self._spots, self.expiries = rows["spot"].to_numpy(), quotes.by_expiry()
        self.listed = quotes[self.expiries.starts]
        self.parity = Parity(quotes, self._spots, self.forwards, self.total_stds)
        # The spot may be far off, so the money is where calls and puts cost the same.
        every = all_pairs(quotes, np.ones(len(rows), bool))
        apart = quotes.mid[every.calls] - quotes.mid[every.puts]
        ranks = every.expiries.ranks(abs(apart))
        self.pairs, self._first = every.only(ranks < PAIRS), ranks[ranks < PAIRS] < _FIRST
        self._solved, self._gaps = (
            np.zeros(len(self._first), bool),
            np.full(len(self._first), np.nan),
        )

    def _trial(self, chosen: np.ndarray, extra: np.ndarray) -> pl.DataFrame:
        """Return the rows with `extra` yield. A future has none, so its price moves instead."""
        future, extra_ = pl.col("future").cast(pl.Float64), pl.Series(extra)
        return self._rows[chosen].with_columns(
            pl.col("dividend_yield") + (1 - future) * extra_,
            pl.col("spot") * (-future * extra_ * pl.col("expiry")).exp(),
        )

    def forwards(self, chosen: np.ndarray, extra: np.ndarray) -> np.ndarray:
        rows, rate = self._trial(chosen, extra), pl.Series(self.quotes.rate[chosen])
        carry = (rate - rows["dividend_yield"]).set(rows["future"].fill_null(False), 0)
        found = (rows["spot"] * (carry * rows["expiry"]).exp()).to_numpy(writable=True)
        if "dividend_times" in rows:
            paying = rows["dividend_times"].is_not_null().arg_true().to_numpy()
            for batch in replace(self._pricer, clock=None, devices=None).batches(rows[paying]):
                forwards = forward_in(batch.market, batch.option.expiry)
                found[paying[batch.rows]] = batch.unpadded(forwards)
        return found

    def total_stds(self, chosen: np.ndarray, extra: np.ndarray) -> np.ndarray:
        some = self._trial(chosen, extra)
        vols = implied_vols(self._pricer, some, (some["bid"] + some["ask"]) / 2, short=True)["vol"]
        return (vols * some.get_column("trading_years", default=some["expiry"]).sqrt()).to_numpy()

    def _widths(self, pairs: Pairs, gaps: np.ndarray) -> np.ndarray:
        """Return the gap that each pair allows. Prices alone show their noise by their scatter."""
        quotes, (calls, puts, expiries) = self.quotes, pairs
        bare = (quotes.bid == quotes.ask)[calls] | (quotes.bid == quotes.ask)[puts]
        vega = np.sqrt(quotes.expiry[calls] / (2 * np.pi))
        noise = 2 * np.maximum(_VOL_NOISE * vega, _ROUNDING / self._spots[calls])
        scatter = expiries.median(abs(gaps - expiries.median(gaps)[expiries.ids]))
        scatter = np.where(expiries.sizes > 1, 2 * scatter, np.inf)[expiries.ids]
        return np.maximum(self.parity.widths(pairs), np.where(bare, np.fmax(noise, scatter), 0))

    def _solve(self, wanted: np.ndarray) -> np.ndarray:
        """Return the gaps of the `wanted` pairs with their premiums removed, and otherwise NaN."""
        if (new := wanted & ~self._solved).any():
            self._gaps[new] = self.parity.gaps(self.pairs.only(new), np.zeros(self.expiries.count))
            self._solved |= new
        return np.where(wanted, self._gaps, np.nan)

    @functools.cached_property
    def european_gaps(self) -> np.ndarray:
        return self.parity.european_gaps(self.pairs)

    @functools.cached_property
    def _premiums(self) -> tuple[np.ndarray, np.ndarray]:
        """The most that early exercise can take from each pair's gap, and add to it."""
        pairs = self.pairs
        quotes, spots = self.quotes[pairs.calls], self._spots[pairs.calls]
        interest = np.expm1(quotes.rate * quotes.expiry)
        income = 1 + interest - self.forwards(pairs.calls, np.zeros(len(spots))) / spots
        interest = interest * quotes.strike / spots
        prices = np.sort([quotes.mid, self.quotes.mid[pairs.puts]], axis=0)
        share = np.where(prices[0] > _BALANCED * prices[1], _GAINED, 1) * ~quotes.european
        calls = np.maximum(income, 0) + np.maximum(-interest, 0)
        return share * calls, share * (np.maximum(interest, 0) + np.maximum(-income, 0))

    def measured(self, wanted: np.ndarray) -> Gaps:
        """Measure the gaps. Only the `wanted` expiries have their premiums solved for.

        Those are spared too, if their spreads allow the given forward whatever the premiums are.
        """
        pairs, ids = self.pairs, self.pairs.expiries.ids
        european = self.european_gaps
        widths, (less, more) = self._widths(pairs, european), self._premiums
        low, high = european - more, european + less
        unsure = (np.maximum(-low, high) > widths) & (high > low)
        solved = (wanted & pairs.expiries.any(unsure))[ids]
        # Of the gaps that a pair may have, this is the smallest.
        gaps = np.clip(0, low, high)
        if solved.any():
            first = self.parity.mean(pairs, self._solve(solved & self._first))
            fits = abs(first) < _FITS * pairs.expiries.min(self.parity.widths(pairs))
            found = self._solve(solved & (self._first | ~fits[ids]))
            gaps = np.where(pairs.expiries.any(~np.isnan(found))[ids], found, gaps)
            widths = self._widths(pairs, gaps)
        gap = self.parity.mean(pairs, gaps)
        beyond = np.minimum(gaps * np.sign(gap)[ids], abs(gap)[ids]) > widths
        width, count = pairs.expiries.min(widths), pairs.expiries.sum(~np.isnan(gaps))
        scatter = pairs.expiries.median(abs(gaps - gap[ids]))
        clear = (count >= _MANY) & (abs(gap) > _CLEAR * scatter)
        return Gaps(
            gap, width, pairs.expiries.any(beyond) | (clear & (abs(gap) > width / 2)), clear
        )
