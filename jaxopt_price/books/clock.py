"""The valuation date, and the time from it to expiry."""

import datetime as dt

import polars as pl

from ..tables.dates import DAYS_A_YEAR, Calendar
from ..tables.messages import BookError, quoted
from ..tables.numbers import divided
from .settings import Settings


def valuation_day(settings: Settings) -> float | None:
    """The day of the `date` setting."""
    given = settings.date
    if given is None:
        return None
    text = str(dt.date.today() if given == "today" else given).strip()
    if (day := Calendar(settings.date_order, settings.timezone).day(text)) is None:
        raise BookError(
            f"cannot read {quoted(text)} for --date: write 2025-09-26 or '2025-09-26 15:30'"
        )
    return day


def years_between(valuation: pl.Series, expiry: pl.Series, close: float) -> pl.Series:
    """Actual/365: whole days, or to the second if the valuation has a time of day."""
    ends = pl.when(expiry % 1 == 0).then(expiry + close).otherwise(expiry)
    days = pl.when(valuation % 1 == 0).then(expiry.floor()).otherwise(ends) - valuation
    return divided(pl.select((days * 86400).round()).to_series(), DAYS_A_YEAR * 86400)
