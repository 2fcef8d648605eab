"""Whether each chain's fit can be trusted."""

from typing import NamedTuple

import numpy as np

from .batching import Groups
from .chains_fit import ChainFits
from .dynamics import PARAMETERS

OK = "ok"
_LEAST_INSIDE = 0.7
# Of the median quote's vol. It judges lone prices, and fitted dynamics, where spreads cannot.
_LARGEST_ERROR = 0.1
# The median distance from bid vol to ask vol, over the mid vol.
_WIDEST_SPREAD = 1.2
_LEAST_VOL, _MOST_VOL = 0.005, 5.0
# The yield times the expiry, in size, for each root of a year and beyond that.
_FURTHEST_FORWARD = 1.0, 0.1


class FitStatuses(NamedTuple):
    """For each chain. `inside` is the share of its `quotes` with a spread repriced inside it."""

    status: list[str]
    quotes: np.ndarray
    inside: np.ndarray


def fit_statuses(fits: ChainFits, model: str) -> FitStatuses:
    quotes, price, vol, mid_vol = fits.scored
    chains, spread = Groups(quotes.chain, len(fits.surfaces)), quotes.bid < quotes.ask
    with np.errstate(invalid="ignore"):
        inside = chains.sum(spread & (quotes.bid <= price) & (price <= quotes.ask))
        inside /= chains.sum(spread)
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
        [a or b for a, b in zip(fits.faults, found, strict=True)], chains.sizes, inside
    )
