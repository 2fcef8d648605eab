"""Heston's model from a chain of American quotes.

Searching on the grid would take minutes. So the search prices European options, and the grid only
says, a few times over, what early exercise and cash dividends add to each at the latest fit.
"""

import functools
from dataclasses import replace

import numpy as np

from ..contracts import European, Option
from ..market import Market
from ..market.heston import Heston
from ..pricing import price
from .chain import Quotes, Stock, SurfaceError
from .forwards import centre, nearest_pairs
from .heston_search import refine, search

_ROUNDS, _FEWEST_QUOTES = 8, 8
# In vol. Five parameters seldom fit better than this, so a narrower spread earns no more weight.
_GOOD_FIT = 0.005
# A round that moves the misses by less than this share of their size is the last.
_SETTLED = 0.1


def _european(stock: Stock, quotes: Quotes, vol: Heston | np.ndarray) -> np.ndarray:
    option = Option(
        strike=quotes.strike, expiry=quotes.expiry, is_call=quotes.is_call, exercise=European()
    )
    future = Market(spot=stock.forwards(quotes), rate=quotes.rate, vol=vol, is_future=True)
    return np.asarray(price(option, future))


def _extra_yields(stock: Stock, pairs: Quotes, model: Heston, times: np.ndarray) -> np.ndarray:
    """To each of `times`, the yield that would make the model miss calls and puts alike."""
    worth = stock.forwards(pairs) * np.exp(-pairs.rate * pairs.expiry)
    misses = ((stock.model_prices(pairs, model) - pairs.mid) / worth).reshape(2, -1)
    widths = np.hypot(((pairs.ask - pairs.bid) / worth).reshape(2, -1).mean(axis=0), 1e-5)
    groups = (pairs.expiry[: len(widths)] == t for t in times)
    gaps = [centre((misses[0] - misses[1])[rows], widths[rows]) for rows in groups]
    return np.nan_to_num(gaps) / times


def fit_heston(
    stock: Stock, chain: Quotes, rows: np.ndarray, vols: np.ndarray, implied: np.ndarray
) -> tuple[Heston, np.ndarray]:
    """The model that fits `rows` of the chain, and the yield that it adds to each expiry.

    `vols` are the flat ones at bid, mid and ask. The `implied` expiries took their yields from
    premiums for early exercise at a flat vol, and now take them from the model's own.
    """
    if len(rows) < _FEWEST_QUOTES:
        raise SurfaceError(
            f"Heston's five parameters need {_FEWEST_QUOTES} quotes with a bid and an implied vol, "
            f"and this chain has {len(rows)}"
        )
    times, quotes, (bid, mid, ask) = np.unique(chain.expiry), chain[rows], vols[:, rows]
    pairs = chain[np.concatenate(nearest_pairs(chain, stock.spot))]
    pairs = pairs[np.isin(pairs.expiry, times[implied]) & ~pairs.european]

    def adding(extra: np.ndarray, given: Quotes) -> Quotes:
        added = extra[np.searchsorted(times, given.expiry)]
        return replace(given, dividend_yield=given.dividend_yield + added)

    flat = _european(stock, quotes, mid)
    band = np.hypot(np.where(np.isnan(bid), ask - mid, (ask - bid) / 2), _GOOD_FIT)
    widths = np.maximum(_european(stock, quotes, mid + band) - flat, 1e-9 * stock.spot)

    def misses(quotes: Quotes, targets: np.ndarray, model: Heston) -> np.ndarray:
        return (_european(stock, quotes, model) - targets) / widths

    distance = abs(np.log(quotes.strike / stock.forwards(quotes)))
    near, far = (mid[np.lexsort((distance, side * quotes.expiry))[0]] ** 2 for side in (1, -1))
    model, extra = search(functools.partial(misses, quotes, flat), near, far), np.zeros(len(times))
    before = misses(quotes, flat, model)
    for _ in range(_ROUNDS):
        if len(pairs.strike):
            extra += _extra_yields(stock, adding(extra, pairs), model, times)
        now = adding(extra, quotes)
        premiums = stock.model_prices(now, model) - _european(stock, now, model)
        corrected = functools.partial(misses, now, now.mid - premiums)
        found = corrected(model)
        model = refine(corrected, model)
        if abs(found - before).mean() < _SETTLED * (abs(found).mean() + 0.002):
            break
        before = corrected(model)
    return model, extra
