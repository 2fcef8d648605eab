"""Fit Heston's or Bates's model to a chain of American quotes.

A search that priced on the grid would take minutes. So the search prices European options, and the
grid is used only a few times, to find what early exercise and cash dividends add to each price
under the latest fit.
"""

import functools
from dataclasses import replace

import numpy as np

from ..contracts import European, Option
from ..engine import run
from ..market import Market
from ..pricing import price_rows
from .chain import Quotes, Stocks
from .dynamics import PARAMETERS, Dynamics
from .errors import SurfaceError
from .forwards import Pairs, nearest_pairs, robust_means
from .heston_search import refine, search

# The most times that the grid updates those premiums. Each time prices the whole chain on it.
_ROUNDS = 8
# The quotes that a fit needs, beyond one for each parameter.
_SPARE_QUOTES = 3
# In vol. So few parameters seldom fit better than this, so a narrower spread earns no more weight.
_GOOD_FIT = 0.005
# The iteration ends once a round changes the residuals by less than this share of their size.
_TOLERANCE = 0.1


def _european(stocks: Stocks, quotes: Quotes, vol: Dynamics | np.ndarray) -> np.ndarray:
    """Return European prices, with NaN where a trial model fails, so that the search steps back."""
    option = Option(
        strike=quotes.strike, expiry=quotes.expiry, is_call=quotes.is_call, exercise=European()
    )
    future = Market(spot=stocks.forwards(quotes), rate=quotes.rate, is_future=True)
    future = vol.into(future) if isinstance(vol, Dynamics) else replace(future, vol=vol)
    return np.asarray(run(price_rows, option, future, None, scalar=True, strict=False))


def _extra_yields(stocks: Stocks, chain: Quotes, pairs: Pairs, model: Dynamics) -> np.ndarray:
    """Return by expiry the yield × time that would equalise the errors of calls and puts."""
    quotes = chain[pairs.rows]
    worth = stocks.forwards(quotes) * np.exp(-quotes.rate * quotes.expiry)
    residuals = ((stocks.model_prices(quotes, model) - quotes.mid) / worth).reshape(2, -1)
    # The floor, 0.1 basis point of the forward, keeps the weight of a locked quote finite.
    widths = np.hypot(((quotes.ask - quotes.bid) / worth).reshape(2, -1).mean(axis=0), 1e-5)
    gaps = robust_means(pairs.expiries, residuals[0] - residuals[1], widths)
    return np.where(pairs.expiries.sizes > 0, gaps, 0)


def fit_heston(
    stocks: Stocks,
    chain: Quotes,
    rows: np.ndarray,
    vols: np.ndarray,
    implied: np.ndarray,
    name: str,
) -> tuple[Dynamics, np.ndarray]:
    """Fit the model `name` to `rows` of the chain. Return it and its extra yield by expiry.

    `vols` are the implied vols at bid, mid and ask. The yields of the `implied` expiries were found
    with early-exercise premiums at a flat vol, and are corrected here for the model's own premiums.
    """
    if len(rows) < (fewest := len(PARAMETERS[name]) + _SPARE_QUOTES):
        raise SurfaceError(
            f"{name.title()}'s parameters need {fewest} quotes with a bid and an implied vol, "
            f"and this chain has {len(rows)}"
        )
    times, quotes, (bid, mid, ask) = np.unique(chain.expiry), chain[rows], vols[:, rows]
    moving = np.isin(chain.expiry, times[implied]) & ~chain.european
    pairs = nearest_pairs(chain, stocks.spot[chain.chain], moving)

    def adding(extra: np.ndarray, given: Quotes) -> Quotes:
        added = extra[np.searchsorted(times, given.expiry)]
        return replace(given, dividend_yield=given.dividend_yield + added)

    flat = _european(stocks, quotes, mid)
    band = np.hypot(np.where(np.isnan(bid), ask - mid, (ask - bid) / 2), _GOOD_FIT)
    widths = np.maximum(
        _european(stocks, quotes, mid + band) - flat, 1e-9 * stocks.spot[quotes.chain]
    )

    def residuals(quotes: Quotes, targets: np.ndarray, model: Dynamics) -> np.ndarray:
        return (_european(stocks, quotes, model) - targets) / widths

    distance = abs(np.log(quotes.strike / stocks.forwards(quotes)))
    near, far = (mid[np.lexsort((distance, side * quotes.expiry))[0]] ** 2 for side in (1, -1))
    model = search(functools.partial(residuals, quotes, flat), near, far, name == "bates")
    extra, before = np.zeros(len(times)), residuals(quotes, flat, model)
    for _ in range(_ROUNDS):
        if len(pairs.calls):
            extra += _extra_yields(stocks, adding(extra, chain), pairs, model) / times
        now = adding(extra, quotes)
        premiums = stocks.model_prices(now, model) - _european(stocks, now, model)
        corrected = functools.partial(residuals, now, now.mid - premiums)
        found = corrected(model)
        model = refine(corrected, model)
        # The added constant lets a nearly exact fit stop too.
        if abs(found - before).mean() < _TOLERANCE * (abs(found).mean() + 0.002):
            break
        before = corrected(model)
    return model, extra
