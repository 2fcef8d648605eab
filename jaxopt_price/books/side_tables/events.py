"""Earnings and other days on which a stock moves more than usual, from a table."""

import re

import polars as pl

from ...tables.cells import by_value
from ...tables.dates import time_of_day
from ...tables.messages import log
from ...timekeeping.sessions import usual_close
from ...timekeeping.trading_clock import Event
from ..settings import Settings
from ..vendors.headers import EVENT_NAMES
from ..vendors.words import AFTER_CLOSE, NOT_AFTER_CLOSE
from .table import SideTable

# A larger move with no percent sign is more likely in percent.
_LARGEST_MOVE = 0.99
# In days, about.
_SESSION = 6.4 / 24


def _after_close(text: str, close: float) -> bool | None:
    if (time := time_of_day(text)) is not None:
        return time >= close
    if re.search(AFTER_CLOSE, text, re.I):
        return True
    return False if re.search(NOT_AFTER_CLOSE, text, re.I) else None


def _moves(table: SideTable) -> pl.Series:
    cells = table.rows[table.columns[table.first_of("move")]]
    if cells.dtype == pl.String:
        table.rows = table.rows.with_columns(cells.str.replace(r"^\s*(?:±|\+/-)", ""))
    moves, percent = table.reader.numbers(table.rows, "move")
    table.require(moves.is_finite() & (moves >= 0), "needs a move such as 0.06 or 6%")
    # A spreadsheet stores a cell shown as 6% as 0.06, under a heading in percent.
    most = 0 if re.search("(?i)%|pct|percent", cells.name) else _LARGEST_MOVE
    table.require(percent | (moves <= most), "has a move that needs its percent sign, as in 6%")
    return moves


def read_events(
    settings: Settings, zone: str, underlyings: pl.Series | None
) -> dict[str | None, tuple[Event, ...]]:
    """The `events` setting, by underlying; under None if it serves every row."""
    table = SideTable("events", EVENT_NAMES, settings, zone, dates=("date",), texts=("timing",))
    moments = table.reader.calendar.days(table.rows[table.columns[table.first_of("date")]])
    table.require(moments.is_finite(), "has no readable date")
    close = usual_close(settings.calendar, zone)
    times = moments % 1
    late = times >= close - 1e-9
    if "timing" in table.columns:
        cells = table.rows[table.columns["timing"]]
        said = by_value(cells, lambda text: _after_close(text, close), pl.Boolean)
        readable = said.is_not_null() | ~table.reader.filled(table.rows, "timing")
        table.require(readable, "needs a time such as 16:30, 'before open' or 'after close'")
        late, times = (
            said.fill_null(late),
            by_value(cells, time_of_day, pl.Float64).fill_null(times),
        )
    if times.is_between(close - _SESSION, close, "none").any():
        log.warning("an event during a session is taken to come at its opening")
    events = pl.select(day=moments.floor().cast(pl.Int64), move=_moves(table), late=late)
    names = table.owners(underlyings)
    events = events.with_columns(name=pl.lit(None, pl.String) if names is None else names)
    first = events.select(pl.struct("name", "day", "late").is_first_distinct()).to_series()
    table.require(first, "repeats a day")
    table.report(*table.columns)
    return {
        name: tuple(sorted(map(Event._make, own.select(Event._fields).rows())))
        for (name,), own in events.group_by("name")
    }
