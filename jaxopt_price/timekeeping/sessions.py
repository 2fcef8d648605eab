"""When an exchange is open, from exchange-calendars. Hours are instants."""

import datetime as dt
import difflib
import functools
from typing import Any, NamedTuple

import numpy as np

from ..tables.messages import BookError, quoted
from .instants import instants_of

# The years for which pandas knows holidays, on which most of the calendars rest.
_FIRST, _LAST = dt.date(1970, 1, 1), dt.date(2199, 12, 31)
# Without a calendar every day is a session, and these hours only decide when an event occurs.
_HOURS = np.array([9.5, 16, 16, 16]) / 24


class Sessions(NamedTuple):
    """An entry for each calendar day. A closed day has the hours of the session before it."""

    days: np.ndarray
    shares: np.ndarray  # of a full session: 0 when closed, and under 1 on a short day
    hours: np.ndarray  # (day, 4): the opening, the start and end of any break, and the close


def _library() -> Any:
    import exchange_calendars  # it takes a second

    return exchange_calendars


def calendar_name(given: str) -> str:
    """Return the library's name for a calendar, given in any case or as an alias such as NYSE."""
    library = _library()
    names = {name.upper(): name for name in library.get_calendar_names()}
    if (name := names.get(str(given).strip().upper())) is None:
        near = difflib.get_close_matches(str(given).upper(), names, 2)
        raise BookError(
            f"unknown calendar {quoted(given)}: --calendar takes a name from exchange-calendars, "
            f"such as {' or '.join(near or ['XLON'])}; options on US stocks follow XNYS"
        )
    return library.resolve_alias(name)


@functools.cache
def _exchange(name: str) -> Any:
    """Load a calendar for its rules alone. All cover this month, and a longer span is slow."""
    return _library().get_calendar(name, start="2022-01-03", end="2022-01-31")


def exchange_zone(name: str) -> str:
    return str(_exchange(name).tz)


@functools.cache
def _span(name: str) -> tuple[int, int]:
    exchange = _exchange(name)
    first, last = exchange.bound_min(), exchange.bound_max()
    ends = max(first.date(), _FIRST) if first else _FIRST, last.date() if last else _LAST
    return (ends[0] - _FIRST).days, (ends[1] - _FIRST).days


def covered(name: str, day: float) -> bool:
    """Whether `day` lies within the range of the calendar."""
    first, last = _span(name)
    return first <= np.floor(day + 1e-6) <= last


def _days(moments: Any) -> np.ndarray:
    return (moments.to_numpy("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")


@functools.lru_cache(maxsize=32)
def _sessions(name: str, first: int, last: int) -> Sessions:
    start, end = (str(np.datetime64(x, "D")) for x in (first, last))
    exchange = _library().get_calendar(name, start=start, end=end)
    schedule = exchange.schedule
    opens, pauses, resumes, closes = (
        _days(schedule[x].dt.tz_localize(None))
        for x in ("open", "break_start", "break_end", "close")
    )
    hours = np.stack([opens, np.fmin(pauses, closes), np.fmin(resumes, closes), closes], axis=1)
    lengths, labels = np.diff(hours)[:, ::2].sum(axis=1), _days(schedule.index)
    short = schedule.index.isin(exchange.early_closes.union(exchange.late_opens))

    def latest(among: np.ndarray, days: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(among, days, "right") - 1, 0)

    days = np.arange(first, last + 1.0)
    own, full = latest(labels, days), np.flatnonzero(~short)[latest(labels[~short], days)]
    is_open = labels[own] == days
    source = np.where(is_open, own, full)
    shares = np.where(is_open, np.minimum(lengths[own] / lengths[full], 1), 0)
    return Sessions(days, shares, hours[source] + (days - labels[source])[:, None])


@functools.lru_cache(maxsize=32)
def _every_day(zone: str, first: int, last: int) -> Sessions:
    days = np.arange(first, last + 1.0)
    return Sessions(days, np.ones(len(days)), instants_of(days[:, None] + _HOURS[None], zone))


def sessions(name: str | None, zone: str, first: float, last: float) -> Sessions:
    """Return the sessions from a little before `first` to a little after `last`.

    If `name` is None, every day is a session, with its hours in `zone`.
    """
    # Round to whole blocks of days, so that the contracts of a book share one cached table.
    start, end = int((first - 30) // 512 * 512), int((last + 30) // 512 * 512 + 512)
    if name is None:
        return _every_day(zone, start, end)
    least, most = _span(name)
    for day in (first, last):
        if not covered(name, day):
            dates = (np.datetime64(int(x), "D") for x in (least, most, np.floor(day + 1e-6)))
            raise BookError(
                "the calendar {} runs from {} to {}, and the book has {}".format(name, *dates)
            )
    return _sessions(name, max(start, least), min(end, most))


def usual_close(name: str) -> float:
    """Return the close of a full day, as a fraction of the day in the exchange's own zone."""
    exchange = _exchange(name)
    close = dt.datetime.combine(_FIRST, exchange.close_times[-1][1])
    return exchange.close_offset + (close - dt.datetime.combine(_FIRST, dt.time())) / dt.timedelta(
        1
    )


def opens_the_evening_before(name: str) -> bool:
    return bool(_exchange(name).open_offset < 0)
