"""Imply the yield to each expiry at which its calls and puts have the same vol.

Put-call parity fails for American options, since each has its own early-exercise premium. So the
pricer removes the premiums at a trial yield, parity on the remaining European prices gives a better
yield, and the two steps alternate until they agree. All the expiries of all the chains are iterated
together, and each drops out once it has converged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .batching import Groups
from .black import log_time_values
from .carry import to_expiry
from .chain import Quotes

# The pairs used for each expiry, and the most iterations. Strikes nearest the money have the
# tightest quotes and the smallest premiums. More pairs average out noise, but cost more solves.
_PAIRS, _ROUNDS = 8, 30
# An expiry has converged when the gap in its log forward is below this share of the uncertainty
# that its narrowest pair's spreads leave.
_TOLERANCE = 0.02
# A pair that has a vol on only one side of the root can keep the gap from closing. A gap in the log
# forward of up to this size is then accepted.
_ACCEPTED_GAP = 1e-3

# Takes rows of the quotes and a yield to add to each, and returns a number for each row.
AtYield = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Pairs(NamedTuple):
    """The rows of `calls` and of the `puts` on the same strikes, grouped by expiry."""

    calls: np.ndarray
    puts: np.ndarray
    expiries: Groups

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate([self.calls, self.puts])

    def only(self, kept: np.ndarray) -> "Pairs":
        expiries = Groups(self.expiries.ids[kept], self.expiries.count)
        return Pairs(self.calls[kept], self.puts[kept], expiries)


def nearest_pairs(quotes: Quotes, spots: np.ndarray, usable: np.ndarray) -> Pairs:
    """Return each expiry's pairs nearest the money, among the `usable` rows of sorted quotes."""
    expiries, rows = quotes.by_expiry(), np.flatnonzero(usable & (quotes.bid > 0))
    # Of quotes on the same contract, the tightest is taken.
    contracts = Groups.of_runs(expiries.ids[rows], quotes.strike[rows], quotes.is_call[rows])
    rows = rows[contracts.ranks((quotes.ask - quotes.bid)[rows]) == 0]
    strikes = Groups.of_runs(expiries.ids[rows], quotes.strike[rows])
    first = strikes.starts[strikes.sizes == 2]
    puts, calls = rows[first], rows[first + 1]
    pairs = Pairs(calls, puts, Groups(expiries.ids[calls], expiries.count))
    return pairs.only(pairs.expiries.ranks(abs(np.log(quotes.strike / spots)[calls])) < _PAIRS)


def robust_means(groups: Groups, values: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return each group's mean, with less weight on wide quotes and on outliers. NaN is ignored."""
    known = ~np.isnan(values)
    weights = np.where(
        known, 1 / (widths**2 + (values - groups.median(values)[groups.ids]) ** 2), 0
    )
    with np.errstate(invalid="ignore"):
        return groups.sum(np.where(known, weights * values, 0)) / groups.sum(weights)


def implied_yields(
    quotes: Quotes, spots: np.ndarray, pairs: Pairs, forwards: AtYield, total_stds: AtYield
) -> np.ndarray:
    """Return the yield to add to the quotes' own at each expiry, or NaN if no pair implies one.

    `total_stds` gives the σ√T that the pricer implies from each mid. It alone decides the result,
    and `forwards` only guides the steps.
    """
    slot, mid = quotes.by_expiry(), quotes.mid
    times, growth = quotes.expiry[slot.starts], np.exp(quotes.rate * quotes.expiry)
    half = (quotes.ask - quotes.bid) * growth / (2 * spots)
    side = np.where(quotes.is_call, 1, -1)
    at_intrinsic = ~quotes.european & (quotes.bid <= side * (spots - quotes.strike) + 1e-9 * spots)

    def widths(pairs: Pairs) -> np.ndarray:
        # The floor keeps the weight of a pair with no spread finite.
        return np.hypot(half[pairs.calls] + half[pairs.puts], 1e-5)

    def gaps(pairs: Pairs, ratios: np.ndarray) -> np.ndarray:
        """Return by expiry the log of the trial forward over the forward that the pairs imply.

        `ratios` are each pair's implied forward over the trial forward.
        """
        return robust_means(
            pairs.expiries, -np.log(np.where(ratios > 0, ratios, np.nan)), widths(pairs)
        )

    def stripped_gaps(pairs: Pairs, accrued: np.ndarray) -> np.ndarray:
        rows = pairs.rows
        extra = (accrued / times)[slot.ids[rows]]
        forward = forwards(rows, extra)
        k = np.log(quotes.strike[rows] / forward)
        values = np.exp(log_time_values(k, total_stds(rows, extra))[0])
        stripped = forward * (values + np.maximum(-side[rows] * np.expm1(k), 0))
        premiums = ((mid * growth)[rows] - stripped) / spots[rows]
        # An option that may be worth exercising now has the same price at any lower vol.
        uninformative = at_intrinsic[rows] & (premiums > half[rows] / 2)
        calls, puts = np.where(uninformative, np.nan, values).reshape(2, -1)
        return gaps(pairs, 1 + calls - puts)

    found = np.full(slot.count, np.nan)
    if not len(pairs.calls):
        return found
    tolerance = _TOLERANCE * pairs.expiries.min(widths(pairs))
    parity = (mid * growth)[pairs.calls] - (mid * growth)[pairs.puts] + quotes.strike[pairs.calls]
    accrued = gaps(pairs, parity / forwards(pairs.calls, np.zeros(len(parity))))
    last, last_gap, busy = accrued, found, ~np.isnan(accrued)
    for _ in range(_ROUNDS):
        if not busy.any():
            break
        gap = stripped_gaps(pairs.only(busy[pairs.expiries.ids]), accrued)
        # The premiums absorb part of each step, so a secant estimate lengthens it, up to fourfold.
        with np.errstate(all="ignore"):
            stretch = (accrued - last) / (last_gap - gap)
        stretch = np.where(stretch > 0, np.minimum(stretch, 4), 1)
        last, last_gap, accrued = accrued, gap, accrued + stretch * gap
        near = abs(gap) < np.maximum(tolerance, _ACCEPTED_GAP)
        found = np.where(busy, np.where(near, accrued, np.nan), found)
        busy = abs(gap) > tolerance
    return found / times


def filled_yields(chains: Groups, times: np.ndarray, implied: np.ndarray) -> tuple[Any, Any]:
    """Interpolate each missing yield, or else take zero. Also return the source of each."""
    known = np.isfinite(implied)
    some, filled = chains.any(known), np.where(known, implied, 0)
    for chain in np.flatnonzero(some & chains.any(~known)):
        own = chains.starts[chain] + np.arange(chains.sizes[chain])
        given = own[known[own]]
        filled[own] = to_expiry(times[given], implied[given], times[own], np)
    return filled, np.select([known, some[chains.ids]], ["implied", "interpolated"], "given")
