"""The valuation date, and the time from it to expiry."""

import datetime as dt
import re
from collections.abc import Collection

import polars as pl

from ...tables.dates import DAYS_A_YEAR, MAX_YEARS, Calendar, time_of_day, time_zone
from ...tables.messages import BookError, quoted
from ...tables.numbers import divided
from ...timekeeping.sessions import exchange_zone, usual_close
from ..parsing.descriptions import third_friday
from ..settings import Settings
from ..vendors.listings import CLOSE, LISTINGS, NEW_YORK

_EPOCH = dt.datetime(1970, 1, 1)


def book_zone(settings: Settings, roots: Collection[str | None]) -> str:
    """The zone of times that name none: that of the book's exchange, if it has just one."""
    if settings.calendar:
        return settings.timezone or exchange_zone(settings.calendar)
    zones = {LISTINGS[root].zone if root else NEW_YORK for root in roots}
    return settings.timezone or (zones.pop() if len(zones) == 1 else NEW_YORK)


def given_times(settings: Settings, zone: str) -> dict[str, float]:
    """What the flags give of `date` and `expiry_day`, in days, and of `expiry`, in years."""
    calendar, found = Calendar(settings.date_order, zone), {}
    if settings.date is not None:
        text = str(dt.date.today() if settings.date == "today" else settings.date).strip()
        if (day := calendar.day(text)) is None:
            raise BookError(
                f"cannot read {quoted(text)} for --date: write 2025-09-26 or '2025-09-26 15:30'"
            )
        found["date"] = day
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


def closing_time(settings: Settings, zone: str) -> float:
    """When contracts expire on their last day, as a fraction of it, unless listed otherwise."""
    if settings.calendar and settings.expiry_time is None:
        return usual_close(settings.calendar, zone)
    if (close := time_of_day(str(settings.expiry_time or CLOSE))) is None:
        raise BookError(
            f"cannot read {quoted(settings.expiry_time)} for --expiry-time: write 16:00"
        )
    return close


def _settlement(root: str, day: float, zone: str) -> float:
    listing, start = LISTINGS[root], _EPOCH + dt.timedelta(day)
    there = dt.datetime.combine(start, dt.time.fromisoformat(listing.settles))
    here = there.replace(tzinfo=time_zone(listing.zone)).astimezone(time_zone(zone))
    return (here.replace(tzinfo=None) - start) / dt.timedelta(1)


def _settles(zone: str, root: str, exact: bool, day: float, now: float) -> float:
    weekly, date = LISTINGS[root].weekly, (_EPOCH + dt.timedelta(day)).date()
    if weekly and not exact:
        # Under the index's bare name, only a third Friday that has not yet opened is a monthly.
        settled = now > _settlement(root, day, zone)
        root = weekly if settled or date != third_friday(date.year, date.month) else root
    return _settlement(root, day, zone)


def settlement_times(
    roots: pl.DataFrame, valuation: pl.Series, expiry: pl.Series, zone: str
) -> pl.Series:
    """The time of day at which each listed root settles, on the clock of `zone`; else null."""
    today = pl.when(valuation.floor() == expiry.floor()).then(valuation % 1).otherwise(-1.0)
    cases = roots.select("root", "exact", day=expiry.floor(), now=today)
    distinct = cases.drop_nulls().unique()
    times = pl.Series([_settles(zone, *case) for case in distinct.rows()], dtype=pl.Float64)
    known = distinct.with_columns(time=times)
    return cases.join(known, on=cases.columns, how="left", maintain_order="left")["time"]


def years_between(valuation: pl.Series, expiry: pl.Series, close: pl.Series) -> pl.Series:
    """Actual/365: whole days, or to the second if the valuation has a time of day."""
    ends = pl.when(expiry % 1 == 0).then(expiry + close).otherwise(expiry)
    days = pl.when(valuation % 1 == 0).then(expiry.floor()).otherwise(ends) - valuation
    return divided(pl.select((days * 86400).round()).to_series(), DAYS_A_YEAR * 86400)
