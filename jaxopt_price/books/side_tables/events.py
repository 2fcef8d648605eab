"""Earnings and other days on which a stock moves more than usual, from a table."""

import math
import re

import polars as pl

from ...tables.cells import by_value, nulls
from ...tables.dates import time_of_day
from ...tables.messages import BookError, log, quoted
from ...tables.table import visible
from ...timekeeping.instants import Moments, to_local
from ...timekeeping.sessions import covered, exchange_zone, sessions
from ...timekeeping.trading_clock import Event
from ..settings import Settings
from ..vendors.headers import EVENT_NAMES
from ..vendors.words import AFTER_CLOSE, NOT_AFTER_CLOSE
from .table import SideTable

# A larger move with no percent sign is more likely in percent.
_LARGEST_MOVE = 0.99
# In days.
_SECOND = 1 / 86_400


def _after_close(text: str) -> bool | None:
    if re.search(AFTER_CLOSE, text, re.I):
        return True
    return False if re.search(NOT_AFTER_CLOSE, text, re.I) else None


def _moves(table: SideTable) -> pl.Series:
    """Return NaN for those that are to be implied."""
    if "move" not in table.columns:
        # A column of numbers under another name may be the moves.
        if others := [
            x.name
            for x in visible(table.rows)
            if x.name not in table.columns.values() and re.search("(?i)move|jump|vol|%", x.name)
        ]:
            raise BookError(
                f"column {quoted(others[0])} of {table.name} may hold the moves: name it move, or "
                "remove it to imply them"
            )
        return pl.repeat(math.nan, len(table.rows), eager=True)
    cells, unknown = table.rows[table.columns["move"]], table.unknown("move")
    if cells.dtype == pl.String:
        table.rows = table.rows.with_columns(cells.str.replace(r"^\s*(?:±|\+/-)", ""))
    moves, percent = table.reader.numbers(table.rows, "move")
    moves = moves.set(unknown, 0)
    table.require(
        moves.is_finite() & (moves >= 0), "needs a move such as 0.06 or 6%, or the word implied"
    )
    # A spreadsheet stores a cell shown as 6% as 0.06, under a heading in percent.
    most = 0 if re.search("(?i)%|pct|percent", cells.name) else _LARGEST_MOVE
    table.require(percent | (moves <= most), "has a move that needs its percent sign, as in 6%")
    return moves.set(unknown, math.nan)


def _on_exchange(events: Moments, calendar: str | None, zone: str) -> tuple[pl.Series, pl.Series]:
    """Return each event's date at the exchange and, if timed, whether it is after the close."""
    there = to_local(events.instant, exchange_zone(calendar) if calendar else zone)
    days = there.fill_null(events.local).floor()
    late: list[bool | None] = []
    during = False
    for day, instant in zip(days, events.instant, strict=True):
        if instant is None or (calendar and not covered(calendar, day)):
            late.append(None)
            continue
        table = sessions(calendar, zone, day, day)
        opens, *_, closes = table.hours[int(day - table.days[0])]
        late.append(bool(instant > closes - _SECOND))
        during |= opens + _SECOND < instant < closes - _SECOND
    if during:
        log.warning("an event during a session is taken to come at its opening")
    return days, pl.Series(late, dtype=pl.Boolean)


def read_events(
    settings: Settings, zone: str, underlyings: pl.Series | None
) -> dict[str | None, tuple[Event, ...]]:
    """Read the `events` setting by underlying. Events for every row are under the key None."""
    table = SideTable("events", EVENT_NAMES, settings, zone, dates=("date",), texts=("timing",))
    local = table.reader.calendar.days(table.rows[table.columns[table.first_of("date")]])
    table.require(local.is_finite(), "has no readable date")
    said, timed = nulls(len(local), pl.Boolean), local % 1 != 0
    if "timing" in table.columns:
        cells = table.rows[table.columns["timing"]]
        times = by_value(cells, time_of_day, pl.Float64)
        said = by_value(cells, _after_close, pl.Boolean).set(times.is_not_null(), None)
        readable = (
            said.is_not_null() | times.is_not_null() | ~table.reader.filled(table.rows, "timing")
        )
        table.require(readable, "needs a time such as 16:30, 'before open' or 'after close'")
        local, timed = (local.floor() + times).fill_null(local), timed | times.is_not_null()
    days, late = _on_exchange(Moments.of(local, zone, timed), settings.calendar, zone)
    late = said.fill_null(late).fill_null(False)
    events = pl.select(day=days.cast(pl.Int64), move=_moves(table), late=late)
    names = table.underlying_names(underlyings)
    events = events.with_columns(name=pl.lit(None, pl.String) if names is None else names)
    first = events.select(pl.struct("name", "day", "late").is_first_distinct()).to_series()
    table.require(first, "repeats a day")
    table.report(*table.columns)
    return {
        name: tuple(sorted(map(Event._make, own.select(Event._fields).rows())))
        for (name,), own in events.group_by("name")
    }
