"""A spot, and perhaps a yield, for each underlying and date, from a table."""

import polars as pl

from ...tables.cells import by_value, nulls
from ...tables.messages import BookError
from ...timekeeping.holidays import last_trading_day
from ...timekeeping.instants import as_moment
from ...timekeeping.settlement import Settlement
from ..columns.spots import Spots
from ..parsing.units import as_decimals, column_unit, unit_advice
from ..parsing.vocabulary import ticker
from ..settings import Settings
from ..vendors.headers import SPOT_NAMES
from .table import SideTable


def _yields(table: SideTable, settings: Settings) -> pl.Series:
    numbers = table.reader.numbers(table.rows, "dividend_yield")
    unit = column_unit("dividend_yield", table.columns["dividend_yield"], numbers, settings)
    yields, too_large = as_decimals("dividend_yield", numbers, unit)
    blank = ~table.reader.filled(table.rows, "dividend_yield")
    table.require(yields.is_finite() | blank, "has no readable yield")
    table.require(~too_large, f"may be in percent, so {unit_advice('dividend_yield')}")
    return yields


def _names(table: SideTable, underlyings: pl.Series | None) -> pl.Series:
    """Return each row's underlying. A history of one underlying's prices need not name it."""
    if "underlying" not in table.columns and "date" in table.columns:
        table.underlying_names(underlyings)
        return nulls(len(table.rows), pl.String)
    names = by_value(table.rows[table.columns[table.first_of("underlying")]], ticker, pl.String)
    table.require(names.is_not_null(), "names no underlying")
    return names


def _days(
    table: SideTable,
    names: pl.Series,
    held: pl.Series | None,
    book_days: list[float],
    close: Settlement,
) -> pl.Series:
    """Return each row's date, or null if its spot applies whatever the book's date."""
    undated = nulls(len(table.rows))
    if "date" not in table.columns:
        return undated
    # One spot for each name is used for a book of one date, since it may be the last close.
    single = names.is_unique().all() and len(book_days) < 2
    try:
        days = table.reader.calendar.days(table.rows[table.columns["date"]]).floor()
    except BookError:
        if not single:
            raise
        return undated
    if not single:
        table.require(days.is_not_null(), "has no readable date")
        if not book_days:
            raise BookError(f"{table.name} are by date, so a valuation date is needed: pass --date")
        return days
    if book_days:
        latest, previous = (last_trading_day(close.calendar, book_days[0] - x) for x in (0, 1))
        wanted = names.is_in((names if held is None else held).implode()).fill_null(True)
        recent = close.trading_days(days).is_between(previous, latest).fill_null(True)
        table.require(
            recent | ~wanted,
            f"is not the spot of {as_moment(book_days[0])} or of the close before; to use it all "
            "the same, take out the column of dates",
        )
    return undated


def read_spots(
    settings: Settings,
    zone: str,
    close: Settlement,
    underlyings: pl.Series | None,
    book_days: list[float],
) -> Spots:
    """The `spots` setting, for a book with those underlyings and valuation dates."""
    table = SideTable("spots", SPOT_NAMES, settings, zone, dates=("date",), texts=("date",))
    names = _names(table, underlyings)
    spots = table.reader.amounts(table.rows, table.first_of("spot"))
    table.require(spots.is_finite() & (spots > 0), "needs a positive spot")
    found = pl.select(
        name=names, day=_days(table, names, underlyings, book_days, close), spot=spots
    )
    if "dividend_yield" in table.columns:
        found = found.with_columns(dividend_yield=_yields(table, settings))
    table.require_one_value(found, "name", "day")
    table.report(*table.columns)
    return Spots(found)
