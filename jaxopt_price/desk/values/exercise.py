"""Decide whether to exercise, and find the critical spot at which the decision changes.

Both come from the row's own pricing method, so they agree with the row's price.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from ... import engine, pricing
from ...contracts import European
from ...market import RateCurve
from ...methods.integral.method import IntegralEquation
from ...tables.dates import DAYS_A_YEAR
from ..batches.batch import Batch

NOW, BEFORE_EX_DATE, HOLD = "now", "before ex-date", "hold"

# Relative to the scale of prices (see `_terms`): the gain from holding that counts as none, and the
# precision of a critical spot. Each step towards that precision costs a set of Greeks.
_ROUNDING, _PRECISION = 1e-10, 1e-4
# The search stops at this multiple of the strike (or its inverse), or after this many steps.
_SEARCH_RANGE, _MOST_STEPS = 20, 40
# In years. Notice of exercise is still taken for an hour and a half after the close.
_AFTER_CLOSE = 1.5 / 24 / DAYS_A_YEAR

# Takes positions in a batch and their spots. Returns the value of holding less that of exercising,
# and its first two derivatives with respect to the spot.
Gain = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


def _terms(batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sign (1 for a call, -1 for a put), the strike, and the scale of prices."""
    strike = batch.unpadded(batch.option.strike)
    size = batch.coordinate.price_scale(strike, batch.unpadded(batch.market.spot))
    return np.where(batch.unpadded(batch.option.is_call), 1.0, -1.0), strike, size


def _short_rate(batch: Batch) -> np.ndarray:
    rate = batch.market.rate
    return np.asarray(rate.rates[0]) if isinstance(rate, RateCurve) else batch.unpadded(rate)


def _waiting_has_a_cost(batch: Batch, spots: np.ndarray) -> np.ndarray:
    """Whether delaying exercise loses carry, or the option expires now.

    Otherwise a price at intrinsic value is a tie, and no reason to exercise.
    """
    (side, strike, _), market = _terms(batch), batch.market
    rate = _short_rate(batch)
    income = rate if market.is_future else batch.unpadded(market.dividend_yield)
    return (side * (income * spots - rate * strike) > 0) | (
        batch.unpadded(batch.option.expiry) == 0
    )


def _gain(batch: Batch, kept: np.ndarray, cash: np.ndarray) -> Gain:
    """Return the gain from holding, if the stock first drops to `kept * spot - cash`."""
    side, strike, _ = _terms(batch)

    def gain(rows: np.ndarray, spots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        after = kept[rows] * spots - cash[rows]
        part = batch.part(rows).at(after)
        found = part.greeks("price", "delta", "gamma")
        return (
            found["price"] - side[rows] * (spots - strike[rows]),
            found["delta"] * kept[rows] - side[rows],
            found["gamma"] * kept[rows] ** 2,
        )

    return gain


def _before_ex_date(batch: Batch, contracts: pl.DataFrame) -> tuple[np.ndarray, Gain | None]:
    """Find the calls that can be exercised before an ex-date, and their gain from holding then.

    A holder who does not exercise at the last close before the ex-date is left with a call on the
    stock less that dividend.
    """
    if (dividends := batch.market.dividends) is None or batch.is_european:
        return np.zeros(len(batch.rows), bool), None
    first = batch.unpadded(np.where(dividends.times > 0, dividends.times, np.inf).min(axis=1))
    chance = (
        contracts["last_exercise"].to_numpy()[batch.rows] if "last_exercise" in contracts else first
    )
    due = np.isfinite(first) & batch.unpadded(batch.option.is_call) & (chance > -_AFTER_CLOSE)
    drop, chance = np.where(due, first, 0), np.where(due, np.maximum(chance, 0), 0)
    kept, cash = batch.drop(drop)
    waiting = np.exp(-_short_rate(batch) * (drop - chance))
    later = dividends.times > batch.padded(drop)[:, None]
    fractions = None if dividends.fractions is None else dividends.fractions * later
    rest = replace(dividends, amounts=dividends.amounts * later, fractions=fractions)
    without = batch._replace(market=replace(batch.market, dividends=rest))
    return due, _gain(without.later(chance), kept, cash * waiting)


def decisions(batch: Batch, contracts: pl.DataFrame, prices: np.ndarray) -> np.ndarray:
    """Return `NOW`, `BEFORE_EX_DATE` or `HOLD` for each row of a batch that is worth `prices`."""
    if batch.is_exotic:
        return np.full(len(prices), None, object)
    (side, strike, size), spot = _terms(batch), batch.unpadded(batch.market.spot)
    proceeds = side * (spot - strike)
    now = (
        (proceeds > 0) & (prices - proceeds <= _ROUNDING * size) & _waiting_has_a_cost(batch, spot)
    )
    if batch.is_european:
        now &= batch.unpadded(batch.option.expiry) == 0
    found = np.where(now, NOW, HOLD).astype(object)
    due, gain = _before_ex_date(batch, contracts)
    if gain and len(rows := np.flatnonzero(due & (proceeds > 0) & ~now)):
        found[rows[gain(rows, spot[rows])[0] < -_ROUNDING * size[rows]]] = BEFORE_EX_DATE
    return found


def _search_limit(batch: Batch) -> np.ndarray:
    side, strike, size = _terms(batch)
    if batch.coordinate.lowest == 0:
        return strike * float(_SEARCH_RANGE) ** side
    total_std = batch.unpadded(batch.market.vol.vol * np.sqrt(batch.option.expiry))
    return strike + side * _SEARCH_RANGE * (size + total_std)


def _critical(
    batch: Batch, gain: Gain, wanted: np.ndarray, pays: Callable[[np.ndarray], np.ndarray | bool]
) -> np.ndarray:
    """Find the spot nearest the strike at which exercise is optimal, or NaN if there is none.

    That is where the gain from holding reaches zero and `pays` is true. The search starts at the
    strike, and each step aims at the root of a quadratic model of the gain. The gain may be flat
    beyond the critical spot, so after an overshoot the search steps back within its bracket.
    """
    side, strike, size = _terms(batch)
    # Depths are measured from the strike into the money.
    most, found = side * (_search_limit(batch) - strike), np.full(len(strike), np.nan)
    depth, held, stopped = (
        np.zeros(len(strike)),
        np.zeros(len(strike)),
        np.full(len(strike), np.inf),
    )
    busy, overshot = wanted.copy(), np.zeros(len(strike), bool)
    for _ in range(_MOST_STEPS):
        if not len(rows := np.flatnonzero(busy)):
            break
        value, slope, curvature = results = np.full((3, len(strike)), np.nan)
        results[:, rows] = gain(rows, (strike + side * depth)[rows])
        fall, no_gain = -side * slope, value <= _ROUNDING * size
        stops = no_gain & pays(strike + side * depth)
        held, stopped = np.where(stops, held, depth), np.where(stops, depth, stopped)
        with np.errstate(all="ignore"):
            step = 2 * value / (fall + np.sqrt(np.maximum(fall**2 - 2 * value * curvature, 0)))
        aim = np.where(~no_gain & (fall > 0), depth + step, np.inf)
        close = np.minimum(aim, stopped) - held <= _PRECISION * size
        found = np.where(busy & close, np.minimum(aim, stopped), found)
        back = held + np.where(stops & ~overshot, 0.9, 0.5) * (stopped - held)
        lost = np.isinf(stopped) & (np.isinf(aim) | (depth >= most))
        busy &= ~close & ~lost & np.isfinite(value)
        depth, overshot = np.minimum(np.where(aim < stopped, aim, back), most), stops
    return strike + side * found


def _critical_today(batch: Batch) -> np.ndarray:
    _, option, market, method = batch
    if isinstance(method or engine.default_method(option, market), IntegralEquation):
        # This method solves for the boundary itself, which is more precise than a search in prices.
        lives = pricing.Points(option.expiry[:, None])
        near, _ = engine.run(pricing.boundary_rows, option, market, method, lives, strict=False)
        spots = batch.unpadded(near)[:, 0]
        return np.where(np.isfinite(spots) & (spots > 0), spots, np.nan)
    pays = functools.partial(_waiting_has_a_cost, batch)
    today = _gain(batch, np.ones(len(batch.rows)), np.zeros(len(batch.rows)))
    return _critical(batch, today, pays(_terms(batch)[1]) | pays(_search_limit(batch)), pays)


def exercise_columns(
    batch: Batch, contracts: pl.DataFrame, prices: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the columns of `add="exercise"` for a batch that is worth `prices`."""
    european, none = prices, np.full(len(prices), np.nan)
    critical = before = none
    if not batch.is_european:
        option = replace(batch.option, exercise=European())
        rows = engine.run(pricing.price_rows, option, batch.market, None, scalar=True, strict=False)
        # The two methods' errors could put the European price just above the American.
        european = np.minimum(batch.unpadded(rows), prices)
    if not batch.is_european and not batch.is_exotic:
        critical = _critical_today(batch)
        due, gain = _before_ex_date(batch, contracts)
        before = _critical(batch, gain, due, lambda spots: True) if gain else none
    return {
        "european": european,
        "exercise_premium": prices - european,
        "critical_spot": critical,
        "ex_date_spot": before,
        "exercise": decisions(batch, contracts, prices),
    }
