"""The terms of options: side, strike, style and time to expiry."""

import polars as pl

from ...tables.cells import by_value
from ...tables.dates import DAYS_A_YEAR, MAX_YEARS, time_of_day
from ...tables.messages import BookError
from ...tables.numbers import divided
from ..columns.instruments import FUTURES_OPTION, kinds_of
from ..columns.times import settlement_times, years_between
from ..vendors.listings import LISTINGS
from ..vendors.words import EUROPEAN, FUTURES, SIDES, TRUTHS
from .rows import Rows


def sides(read: Rows) -> pl.Series:
    field = "is_call" if "is_call" in read.columns else "type"
    values = read.word(field, TRUTHS if field == "is_call" else SIDES)
    if read.symbols is not None:
        values = read.or_symbol(field, values, read.symbols["is_call"], 0)
    return read.check(field, values, "is not call or put")


def strikes(read: Rows, spot: pl.Series) -> pl.Series:
    values = divided(read.reader.amounts(read.rows, "strike"), read.schema.strike_divisor)
    if read.symbols is not None:
        theirs, other = read.symbols["strike"], read.symbols["other_strike"]
        if other.count():
            # The two readings are a thousand times apart, so the strike or the spot decides.
            guide = values.fill_null(spot)
            far, near = ((x / guide).log10().abs() for x in (theirs, other))
            theirs = other.zip_with(((far > 2) & (near < 1)).fill_null(False), theirs)
        values = read.or_symbol("strike", values, theirs, 0.011)
    return read.check("strike", values, "is not a number")


def styles(read: Rows) -> pl.Series:
    if read.settings.exercise:
        return read.repeat(read.settings.exercise == "european", pl.Boolean)
    values = read.word("exercise", EUROPEAN)
    read.check("exercise", values, "is not American or European", optional=True)
    listed = by_value(read.roots["root"], lambda root: LISTINGS[root].european, pl.Boolean)
    return values.fill_null(listed).fill_null(False)


def futures(read: Rows) -> pl.Series:
    """Which rows are on a future, or are one."""
    schema = read.schema
    if not schema.takes_futures or not schema.marks_futures:
        marked = read.repeat(read.settings.asset == "future", pl.Boolean)
    else:
        marked = kinds_of(read.reader, read.rows, False).eq_missing(FUTURES_OPTION)
    said = read.word("asset", FUTURES)
    return read.check("asset", said, "is not stock or future", optional=True).fill_null(marked)


def yields(read: Rows, future: pl.Series, rate: pl.Series) -> pl.Series:
    """A future has none, though a book may say so by a blank, or by a yield equal to the rate."""
    before, values = read.faults, read.of_underlying("dividend_yield", 0)
    if not future.any():
        return values
    read.faults = before.zip_with(
        future & ~read.reader.filled(read.rows, "dividend_yield"), read.faults
    )
    # Where the book itself says which rows are futures, the flag is for the others.
    mixed = read.schema.marks_futures or "asset" in read.columns
    if not (mixed and read.settings.dividend_yield is not None):
        paying = future & (values != 0) & values.ne_missing(rate)
        read.fault(paying.fill_null(False), "a future has no dividend_yield")
    return values.set(future, 0)


def _at_time(read: Rows, days: pl.Series, field: str) -> pl.Series:
    if field not in read.columns:
        return days
    times = by_value(read.cells(field), time_of_day, pl.Float64)
    read.check(field, times, "is not a time of day", optional=True)
    return (days.floor() + times).fill_null(days)


def valuation_dates(read: Rows) -> pl.Series:
    if "date" not in read.columns:
        return _at_time(read, read.repeat(read.schema.constants.get("date")), "time")
    return _at_time(read, read.reader.calendar.days(read.cells("date")), "time")


def _years_to(read: Rows, days: pl.Series, date: pl.Series) -> pl.Series:
    if "date" not in {*read.columns, *read.schema.constants}:
        raise BookError(
            "the expiries are dates, so a valuation date is needed: pass --date, "
            "such as 2025-09-26 or today"
        )
    read.check("date", date.zip_with(days.is_not_null(), read.repeat(0)), "is not a date")
    close = read.repeat(read.schema.close)
    if read.settings.expiry_time is None and read.roots["root"].count() and (date % 1 != 0).any():
        zone = read.reader.calendar.timezone
        close = settlement_times(read.roots, date, days, zone).fill_null(close)
    return years_between(date, days, close)


def expiries(read: Rows, date: pl.Series) -> pl.Series:
    constants, symbols = read.schema.constants, read.symbols
    years, days = (read.repeat(constants.get(x)) for x in ("expiry", "expiry_day"))
    if "days" in read.columns:
        count = read.number("days")
        # On the last day, or where the count stands in for the date, the hours matter.
        dated = (count == 0) if symbols is None else (count == 0) | symbols["monthly"]
        dated = (dated & (date % 1 != 0) & (count % 1 == 0)).fill_null(False)
        years, days = (
            divided(count, DAYS_A_YEAR).set(dated, None),
            (date.floor() + count).set(~dated, None),
        )
        if symbols is not None:
            apart = symbols["monthly"] & ((date + count - symbols["day"]).abs() > 22)
            read.fault(apart, "days disagree with the symbol and the valuation date")
    elif read.settings.expiry is None:
        if "expiry" in read.columns:
            years, days = read.reader.times(read.rows, "expiry")
        if symbols is not None:
            theirs = symbols["day"].fill_null(read.reader.calendar.days(symbols["digits"]))
            # Older symbols carry the Saturday after the last day of trading.
            tolerance = 4 + 18 * symbols["monthly"].fill_null(False).cast(pl.Int8)
            days = read.or_symbol("expiry", days, theirs, tolerance)
        read.check("expiry", years.fill_null(days), f"is not a date or up to {MAX_YEARS} years")
    if days.count():
        years = years.fill_null(_years_to(read, _at_time(read, days, "expiry_time"), date))
    read.fault(years < 0, "expired")
    return years
