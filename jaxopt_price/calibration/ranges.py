"""The low and the high that a chain's spreads allow its figures at 30 days."""

import numpy as np

from .batching import Groups
from .chains_fit import ChainFits
from .many_surfaces import smile_vols
from .summary import MONTH

RANGES = tuple(f"{x}_30d_{y}" for x in ("atm_vol", "yield") for y in ("low", "high"))


def _at_a_month(times: np.ndarray, widths: np.ndarray) -> float:
    """Interpolate the known widths of something that, like a yield, accrues with time."""
    known = np.isfinite(widths)
    if not known.any():
        return np.nan
    within = np.clip(MONTH, times[known][0], times[known][-1])
    return np.interp(within, times[known], (widths * times)[known]) / within


def _timing(times: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """How much less and more variance may come within the month than is interpolated.

    If the period around it has more variance than its neighbours, that may come on any of its days.
    """
    end, ends = np.searchsorted(times, MONTH - 1e-9), np.append(0, times)
    if end == len(times) or len(times) == 1:
        return 0, 0
    forwards, span = np.diff(totals, prepend=0) / np.diff(ends), ends[end + 1] - ends[end]
    excess = span * (forwards[end] - max(forwards[max(end - 1, 0) : end + 2].min(), 0))
    share = (MONTH - ends[end]) / span
    return excess * share * (share < 1 - 1e-6), excess * (1 - share)


def ranges(fits: ChainFits, figures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the `RANGES`, and the `dividend_share`: the 30-day yield of 1 on each ex-date."""
    count, listed, good = len(fits.surfaces), fits.listed, np.isfinite(figures["atm_vol_30d"])
    wanted, totals = good[listed.chain] & np.isfinite(fits.vol_widths), np.zeros(len(listed.chain))
    own = listed[wanted]
    totals[wanted] = (
        smile_vols(fits.surfaces, own.chain, 0 * own.expiry, own.expiry) ** 2
        * fits.stocks.readings(own)[0]
    )
    found = np.full((5, count), np.nan)
    for chain, rows in enumerate(Groups(listed.chain, count).split(np.arange(len(totals)))):
        if good[chain]:
            surface, times, fitted = fits.surfaces[chain], listed.expiry[rows], wanted[rows]
            paid = 0 if surface.dividends is None else (surface.dividends.times <= MONTH).sum()
            widths = (_at_a_month(times, x[rows]) for x in (fits.vol_widths, fits.yield_widths))
            timing = _timing(times[fitted], totals[rows][fitted])
            found[:, chain] = *widths, *timing, paid / surface.spot / MONTH
    vol, paid = figures["atm_vol_30d"], figures["yield_30d"]
    low = np.sqrt(np.maximum((vol * np.maximum(1 - found[0], 0)) ** 2 - found[2] / MONTH, 0))
    high = np.sqrt((vol * (1 + found[0])) ** 2 + found[3] / MONTH)
    ends = low, high, paid - found[1], paid + found[1]
    return dict(zip(RANGES, ends, strict=True)) | {"dividend_share": found[4]}
