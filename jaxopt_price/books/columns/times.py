"""The time conventions of a whole book: its zone, its date flags, and its exchange's close."""

import datetime as dt
import re
from collections.abc import Collection

import polars as pl

from ...tables.cells import share
from ...tables.dates import DAYS_A_YEAR, MAX_YEARS, Calendar, time_of_day
from ...tables.messages import BookError, quoted
from ...timekeeping.holidays import NEW_YORK_CALENDAR
from ...timekeeping.sessions import exchange_zone, usual_close
from ...timekeeping.settlement import Settlement
from ..settings import Settings
from ..vendors.listings import CLOSE, LISTINGS, NEW_YORK
from .reader import Reader, times_of_day

# Programs print a bare date with 00:00:00, but a person who types this means midnight.
_TYPED_MIDNIGHT = r"[T ]0?0:00(?:$|(?::00(?:\.0+)?)? ?(?:Z|UTC|GMT)$)"


def book_zone(settings: Settings, roots: Collection[str | None]) -> str:
    """Return the zone of times that name none: that of the book's exchange, if it has just one."""
    if settings.calendar:
        return settings.timezone or exchange_zone(settings.calendar)
    zones = {LISTINGS[root].zone if root else NEW_YORK for root in roots}
    return settings.timezone or (zones.pop() if len(zones) == 1 else NEW_YORK)


def read_day(flag: str, given: object, calendar: Calendar) -> tuple[str, float]:
    """Return the text of a flag that takes a date, and the local time that it means."""
    text = str(dt.date.today() if given == "today" else given).strip()
    if (day := calendar.day(text)) is None:
        timed = " or '2025-09-26 15:30'" * (flag == "--date")
        raise BookError(f"cannot read {quoted(text)} for {flag}: write 2025-09-26{timed}")
    return text, day


def given_times(settings: Settings, zone: str, midnight: bool) -> dict[str, float]:
    """Read the flags as `date` and `expiry_day` (local times), `instant`, and `expiry` (years)."""
    calendar, found = Calendar(settings.date_order, zone), {}
    if settings.date is not None:
        text, found["date"] = read_day("--date", settings.date, calendar)
        typed = isinstance(settings.date, str) and bool(re.search(_TYPED_MIDNIGHT, text))
        if (instant := calendar.instant(text, midnight or typed)) is not None:
            found["instant"] = instant
    if settings.expiry is not None:
        text = str(settings.expiry).strip()
        years, days = (x[0] for x in calendar.years_or_days(pl.Series([text]), "point"))
        if count := re.fullmatch(r"(\d+) ?d(?:ays?)?", text, re.I):
            years = int(count[1]) / DAYS_A_YEAR
        elif days is None and (years is None or not 0 <= years <= MAX_YEARS / 10):
            raise BookError(
                f"cannot read {quoted(text)} for --expiry: write a date such as 2026-02-20, "
                "days such as 46d, or up to 10 years"
            )
        found |= {"expiry": years} if days is None else {"expiry_day": days}
    return found


def exchange_close(settings: Settings, zone: str) -> Settlement:
    """Return the default expiry rule, which a listed root or --expiry-time overrides."""
    if settings.calendar:
        calendar = settings.calendar
        return Settlement(usual_close(calendar), exchange_zone(calendar), calendar)
    return Settlement(
        time_of_day(CLOSE) or 0, zone, NEW_YORK_CALENDAR if zone == NEW_YORK else None
    )


def expiry_time(settings: Settings) -> float | None:
    """The value of --expiry-time, as a fraction of a day."""
    if settings.expiry_time is None:
        return None
    if (time := time_of_day(str(settings.expiry_time))) is None:
        raise BookError(
            f"cannot read {quoted(settings.expiry_time)} for --expiry-time: write 16:00"
        )
    return time


def midnight_is_a_time(reader: Reader, sample: pl.DataFrame, on_coins: bool) -> bool:
    """Whether 00:00 in the valuation is an hour like any other, and not a way to write a date.

    It is on a market that never closes, and in a column whose other values have times.
    """
    columns = reader.columns
    if "time" in columns:
        times = times_of_day(sample[columns["time"]].unique())
        return on_coins or share(times != 0) >= 0.5
    if "date" not in columns:
        return on_coins
    cells = sample[columns["date"]].drop_nulls().unique(maintain_order=True).head(200)
    if on_coins:
        # A frame holds plain dates as datetimes, too.
        on_coins = not isinstance(cells.dtype, pl.Datetime) or bool(cells.dtype.time_zone)
    timed = reader.calendar.instants(cells, False).is_not_null()
    return on_coins or share(timed) >= 0.5
