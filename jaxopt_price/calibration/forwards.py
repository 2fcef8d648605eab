"""The yield to each expiry at which its calls and puts imply the same vol.

Put-call parity fails for American options, since each has its own premium for early exercise.
So the pricer strips the premiums at a trial yield, parity on what is left gives a better yield,
and the two alternate until they agree.
"""

from dataclasses import replace

import numpy as np

from .black import log_time_values
from .chain import Quotes, Stock

# Strikes nearest the money have the tightest quotes and the smallest premiums.
_PAIRS, _ROUNDS = 8, 30
_TOLERANCE = 1e-7  # in the log of the forward


def nearest_pairs(quotes: Quotes, spot: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the calls and of the puts of each expiry's pairs nearest the money."""
    calls, puts = [], []
    for expiry in np.unique(quotes.expiry):
        usable = (quotes.expiry == expiry) & (quotes.bid > 0)
        sides = [np.flatnonzero(usable & (quotes.is_call == side)) for side in (True, False)]
        # Of quotes on the same contract, the tightest comes first and is taken.
        sides = [x[np.argsort((quotes.ask - quotes.bid)[x], kind="stable")] for x in sides]
        of_calls, of_puts = (quotes.strike[x] for x in sides)
        strikes, i, j = np.intersect1d(of_calls, of_puts, return_indices=True)
        nearest = np.argsort(abs(np.log(strikes / spot)))[:_PAIRS]
        calls.append(sides[0][i[nearest]])
        puts.append(sides[1][j[nearest]])
    return np.concatenate(calls), np.concatenate(puts)


def centre(values: np.ndarray, widths: np.ndarray) -> float:
    """A mean that favours narrow quotes and fades out stale ones; NaN values have no say."""
    known = np.isfinite(values)
    if not known.any():
        return np.nan
    values, widths = values[known], widths[known]
    weights = 1 / (widths**2 + (values - np.median(values)) ** 2)
    return float(np.average(values, weights=weights))


def implied_yields(stock: Stock, quotes: Quotes, times: np.ndarray) -> np.ndarray:
    """The yield beyond the quotes' own to each of `times`; NaN where no call and put imply one."""
    calls, puts = nearest_pairs(quotes, stock.spot)
    pairs = quotes[np.concatenate([calls, puts])]
    slot, count = np.searchsorted(times, pairs.expiry), len(calls)
    growth, side = np.exp(pairs.rate * pairs.expiry), np.where(pairs.is_call, 1.0, -1.0)
    widths = ((pairs.ask - pairs.bid) * growth).reshape(2, count).sum(axis=0) / (2 * stock.spot)
    widths = np.hypot(widths, 1e-5)

    def gaps(forwards: np.ndarray, values: np.ndarray) -> np.ndarray:
        """By expiry, how far the log forward is above the one of these undiscounted prices."""
        parity = values[:count] - values[count:] + pairs.strike[:count]
        each = np.log(forwards[:count] / np.where(parity > 0, parity, np.nan))
        groups = (slot[:count] == i for i in range(len(times)))
        return np.array([centre(each[rows], widths[rows]) for rows in groups])

    def stripped_gaps(accrued: np.ndarray) -> np.ndarray:
        trial = replace(pairs, dividend_yield=pairs.dividend_yield + (accrued / times)[slot])
        forwards, vols = stock.forwards(trial), stock.vols(trial, pairs.mid)
        years, added = stock.readings(pairs)
        logs, _ = log_time_values(np.log(pairs.strike / forwards), np.sqrt(vols**2 * years + added))
        intrinsic = np.maximum(side * (forwards - pairs.strike), 0)
        return gaps(forwards, intrinsic + forwards * np.exp(logs))

    accrued = gaps(stock.forwards(pairs), pairs.mid * growth)
    last, last_gap = accrued, np.full(len(times), np.nan)
    for _ in range(_ROUNDS):
        gap = stripped_gaps(accrued)
        if not (abs(gap) > _TOLERANCE).any():
            break
        # The premiums absorb part of each move, and the secant makes up for it.
        with np.errstate(all="ignore"):
            stretch = (accrued - last) / (last_gap - gap)
        stretch = np.where(stretch > 0, np.minimum(stretch, 4), 1)
        last, last_gap, accrued = accrued, gap, accrued + stretch * gap
    # A pair that has a vol only on one side of the root leaves a small gap for good.
    return np.where(abs(gap) < 1e-3, accrued / times, np.nan)
