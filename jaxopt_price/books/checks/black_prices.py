"""Black's prices of a few rows, in NumPy, so that a check neither loads JAX nor compiles."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...tables.dates import DAYS_A_YEAR

_erfc = np.frompyfunc(math.erfc, 1, 1)

# How far two valid models may differ: by a factor in vol, a day in expiry, a share of the spot
# (which may be quoted at another moment), and the rounding of a quote.
_VOL_FACTOR, _YEARS, _SPOT_SHARE, _ROUNDING = 1.15, 1 / DAYS_A_YEAR, 0.003, 0.005


def _normal(x: np.ndarray) -> np.ndarray:
    return _erfc(-x / math.sqrt(2)).astype(float) / 2


class Reading(NamedTuple):
    """One interpretation of a file's options, as arrays. A single price is both bid and ask."""

    side: np.ndarray  # 1 for a call and -1 for a put
    spot: np.ndarray
    strike: np.ndarray
    years: np.ndarray
    forward: np.ndarray
    discount: np.ndarray
    bid: np.ndarray
    ask: np.ndarray

    @property
    def mid(self) -> np.ndarray:
        return (self.bid + self.ask) / 2

    def part(self, rows: Any) -> "Reading":
        return Reading(*(x[rows] for x in self))

    def with_quotes(self, factor: Any) -> "Reading":
        return self._replace(bid=self.bid * factor, ask=self.ask * factor)

    def with_spot(self, factor: Any) -> "Reading":
        return self._replace(spot=self.spot * factor, forward=self.forward * factor)

    def with_years(self, years: np.ndarray) -> "Reading":
        """Return the options with other expiries, at the same rates of interest and carry."""
        share = years / self.years
        forward = self.spot * (self.forward / self.spot) ** share
        return self._replace(years=years, forward=forward, discount=self.discount**share)

    def _d1(self, total_std: np.ndarray) -> np.ndarray:
        return np.log(self.forward / self.strike) / total_std + total_std / 2

    def price(self, vol: np.ndarray) -> np.ndarray:
        total_std = np.maximum(vol * np.sqrt(np.maximum(self.years, 0)), 1e-12)
        d1 = self._d1(total_std)
        stock, cash = _normal(self.side * d1), _normal(self.side * (d1 - total_std))
        return self.discount * self.side * (self.forward * stock - self.strike * cash)

    def delta(self, vol: np.ndarray) -> np.ndarray:
        return self.side * _normal(
            self.side * self._d1(np.maximum(vol * np.sqrt(self.years), 1e-12))
        )

    def implied_vol(self) -> np.ndarray:
        """Return the vol of the mid by bisection, to about 0.1% of itself.

        Where the mid has no vol, the result is an end of the range, 0.1% or 2000%.
        """
        low, high = np.full((2, len(self.side)), [[1e-3], [20.0]])
        for _ in range(13):
            middle = np.sqrt(low * high)
            above = self.price(middle) > self.mid
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.sqrt(low * high)

    def excludes(self, vol: np.ndarray) -> np.ndarray:
        """Whether each quote is further from the price at `vol` than model differences explain."""
        low, high = (
            self.with_spot(1 + way * self.side * _SPOT_SHARE)
            ._replace(years=self.years + way * _YEARS)
            .price(vol * _VOL_FACTOR**way)
            for way in (-1, 1)
        )
        # Early exercise adds at most about what it would gain now over the forward's payoff.
        now = np.maximum(self.side * (self.spot - self.strike), 0)
        high += np.maximum(now - self.price(0 * vol), 0)
        return (self.ask + _ROUNDING < low) | (self.bid - _ROUNDING > high)
