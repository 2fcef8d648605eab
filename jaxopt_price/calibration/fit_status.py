"""Give each chain's fit a status, which says whether it can be trusted."""

from typing import NamedTuple

import numpy as np

from .batching import Groups
from .chains_fit import ChainFits, Repriced
from .dynamics import PARAMETERS

OK = "ok"
# A fit is poor if it reprices less than this share of the quotes inside their spreads.
_LEAST_INSIDE = 0.7
# The limit on the median relative error in vol. It replaces the test above for quotes with no
# spread, and for Heston's and Bates's models, which seldom fit inside spreads.
_LARGEST_ERROR = 0.1
# The limit on the median of (ask vol - bid vol) / mid vol.
_WIDEST_SPREAD = 1.2
_LEAST_VOL, _MOST_VOL = 0.005, 5.0
# An implied forward is implausible if |yield| × T exceeds a √T + b, for these a and b.
_FURTHEST_FORWARD = 1.0, 0.1


class FitStatuses(NamedTuple):
    """Each chain's `status`, its number of `quotes`, and the share repriced `inside` spreads."""

    status: list[str]
    quotes: np.ndarray
    inside: np.ndarray
    inside_all: np.ndarray  # with the quotes in the money


def share_inside(count: int, *parts: Repriced) -> np.ndarray:
    """Among each chain's quotes that have a spread, the share that is repriced inside it."""
    hits, spreads = np.zeros((2, count))
    for quotes, price, *_ in parts:
        spread = quotes.bid < quotes.ask
        hits += np.bincount(
            quotes.chain, spread & (quotes.bid <= price) & (price <= quotes.ask), count
        )
        spreads += np.bincount(quotes.chain, spread, count)
    return hits / np.where(spreads > 0, spreads, np.nan)


def fit_statuses(fits: ChainFits, model: str) -> FitStatuses:
    quotes, _, vol, mid_vol = fits.scored
    chains, spread = Groups(quotes.chain, len(fits.surfaces)), quotes.bid < quotes.ask
    inside = share_inside(chains.count, fits.scored)
    error, level = chains.median(abs(vol / mid_vol - 1)), chains.median(mid_vol)
    by_spreads = (model not in PARAMETERS) & (2 * chains.sum(spread) > chains.sizes)
    allowed = _FURTHEST_FORWARD[0] * np.sqrt(quotes.expiry) + _FURTHEST_FORWARD[1]
    implied = Groups(fits.listed.chain, chains.count).any(fits.sources == "implied")
    failures = {
        "too few quotes: none out of the money has a bid and an implied vol": np.isnan(level),
        "implausible forwards: check the spot, the dividends and for adjusted contracts": (
            implied & chains.any(abs(quotes.dividend_yield) * quotes.expiry > allowed)
        ),
        "implausible vols: check the quotes, the spot and their units": (
            (level < _LEAST_VOL) | (level > _MOST_VOL)
        ),
        "the spreads are too wide to tell the vol": fits.spreads > _WIDEST_SPREAD,
        f"poor fit: under {_LEAST_INSIDE:.0%} of the quotes are repriced inside their spreads": (
            by_spreads & (inside < _LEAST_INSIDE)
        ),
        f"poor fit: most quotes are missed by over {_LARGEST_ERROR:.0%} of their vols": (
            ~by_spreads & ~(error <= _LARGEST_ERROR)
        ),
    }
    found = np.select([*failures.values()], [*failures], OK).tolist()
    return FitStatuses(
        [a or b for a, b in zip(fits.faults, found, strict=True)],
        chains.sizes,
        inside,
        share_inside(chains.count, fits.scored, fits.others),
    )
