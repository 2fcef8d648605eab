"""When a stock drops by its dividend, and the last time to exercise before that."""

import polars as pl

from ..tables.dates import DAYS_A_YEAR
from .instants import Moments, to_instants, to_local
from .settlement import Settlement

# In days. On a clock, an ex-date that has an event is moved by a minute.
_NEAR_MIDNIGHT = 2 / (24 * 60)


def years_to_ex_dates(valuation: Moments, days: pl.Series, zone: str) -> pl.Series:
    """Return the years to the start of each ex-date in the exchange's `zone`.

    If the valuation has no time of day, whole days are counted.
    """
    starts = to_instants(days.floor(), zone) if valuation.instant.count() else None
    return valuation.years_to(days, starts)


def years_to_last_exercise(valuation: Moments, drops: pl.Series, close: Settlement) -> pl.Series:
    """Return the years to the last close before each dividend, which is `drops` years away.

    The result is negative once that close has passed. A dividend that does not fall at the start of
    a day, as when it is given in years, keeps its own time.
    """
    ahead = drops * DAYS_A_YEAR
    local = to_local(valuation.instant + ahead, close.zone).fill_null(valuation.local + ahead)
    ex_dates = local.round()
    dated = ((local - ex_dates).abs() < _NEAR_MIDNIGHT).fill_null(False)
    last = close.trading_days(ex_dates.set(~dated, None) - 1)
    closes = close.instants(last.set(~valuation.timed, None))
    return valuation.years_to(last, closes).fill_null(drops)
