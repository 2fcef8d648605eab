"""Holidays and early closes, without loading a calendar for days that are plainly ordinary.

exchange-calendars takes about a second to load, so New York's holidays are listed here, and the
library is asked only for the hours of a short day. A test checks the list against it.
"""

import datetime as dt

import numpy as np
from dateutil.easter import easter

from .instants import as_moment
from .sessions import covered, sessions

NEW_YORK_CALENDAR = "XNYS"

_MONDAY, _THURSDAY, _FRIDAY = 0, 3, 4
_ANY = range(5)
# A month, its days, and the days of the week on which those may be closed or short.
_WINDOWS = (
    (1, (1,), _ANY),
    (1, (2, *range(15, 22)), (_MONDAY,)),
    (2, range(15, 22), (_MONDAY,)),
    (5, range(25, 32), (_MONDAY,)),
    (6, (18,), (_FRIDAY,)),
    (6, (19,), _ANY),
    (6, (20,), (_MONDAY,)),
    (7, (3, 4, 5), _ANY),
    (9, range(1, 8), (_MONDAY,)),
    (11, range(22, 30), (_THURSDAY, _FRIDAY)),
    (12, (24, 25, 26), _ANY),
)
# These are short days, unless a holiday that falls on a weekend is kept on them.
_SHORT = {(7, 3): _FRIDAY, (7, 5): _MONDAY, (12, 24): _FRIDAY, (12, 26): _MONDAY}
_FIRST_JUNETEENTH = 2022
# Storms and days of mourning. Before the first year there were many more.
_FIRST_YEAR = 2005
_CLOSURES = {"2007-01-02", "2012-10-29", "2012-10-30", "2018-12-05", "2025-01-09"}


def may_be_irregular(calendar: str, day: float) -> bool:
    """Whether `day` might be a holiday or a short day, so that the library must be asked."""
    date = as_moment(day, False)
    if calendar != NEW_YORK_CALENDAR:
        return True
    if date.weekday() > _FRIDAY:
        return False
    if date.year < _FIRST_YEAR or str(date) in _CLOSURES:
        return True
    if date.month == 6 and date.year < _FIRST_JUNETEENTH:
        return False
    return date == easter(date.year) - dt.timedelta(2) or any(
        date.month == month and date.day in days and date.weekday() in weekdays
        for month, days, weekdays in _WINDOWS
    )


def _session(calendar: str, day: float) -> tuple[float, float] | None:
    """Return the day's share of a full session and its close, or None for the usual hours."""
    if not may_be_irregular(calendar, day) or not covered(calendar, day):
        return None
    table = sessions(calendar, "UTC", day, day)
    at = int(day - table.days[0])
    return table.shares[at], table.hours[at, -1]


def _is_at_most_short(date: dt.date) -> bool:
    if date.month == 11:
        return date.weekday() == _FRIDAY or date.day == 29
    return _SHORT.get((date.month, date.day), date.weekday()) != date.weekday()


def is_open(calendar: str | None, day: float) -> bool:
    """Whether there is a session on a whole `day`. With no calendar, every weekday has one."""
    date = as_moment(day, False)
    if calendar == NEW_YORK_CALENDAR and date.year >= _FIRST_YEAR:
        is_holiday = may_be_irregular(calendar, day) and not _is_at_most_short(date)
        return date.weekday() <= _FRIDAY and not is_holiday
    session = _session(calendar, day) if calendar else None
    return date.weekday() <= _FRIDAY if session is None else session[0] > 0


def last_trading_day(calendar: str | None, day: float) -> float:
    """Return `day` if it has a session, or else the last day before it that has one."""
    while not is_open(calendar, day):
        day -= 1
    return day


def next_trading_day(calendar: str | None, day: float) -> float:
    """Return the first day after `day` that has a session."""
    while not is_open(calendar, day := day + 1):
        pass
    return day


def early_close(calendar: str | None, day: float) -> float:
    """Return the instant at which a short session ends, or infinity on any other day."""
    session = _session(calendar, day) if calendar else None
    return session[1] if session and 0 < session[0] < 1 else np.inf
