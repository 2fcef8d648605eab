"""Instants, and the years between them.

An instant is a count of days since 1970 in UTC. A local time is the same count on a zone's wall
clock: it names a day or an hour, but is never subtracted from another, since clocks change.
"""

import datetime as dt
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from ..tables.dates import DAYS_A_YEAR, as_datetimes, day_counts, time_zone
from ..tables.numbers import divided

EPOCH = dt.datetime(1970, 1, 1)
_SECONDS_A_DAY = 86_400


def to_instants(local: pl.Series, zone: str) -> pl.Series:
    """Convert local times in `zone` to instants. An hour that is repeated gives the first."""

    def placed(times: pl.Series) -> pl.Series:
        return day_counts(
            as_datetimes(times).dt.replace_time_zone(
                time_zone(zone).key, ambiguous="earliest", non_existent="null"
            )
        )

    instants = placed(local)
    # An hour that the clocks skip is read as if they had not yet changed.
    return (
        instants.fill_null(placed(local - 1) + 1) if instants.count() < local.count() else instants
    )


def to_local(instants: pl.Series, zone: str) -> pl.Series:
    """Convert instants to local times in `zone`."""
    there = as_datetimes(instants).dt.replace_time_zone("UTC")
    there = there.dt.convert_time_zone(time_zone(zone).key)
    return day_counts(there.dt.replace_time_zone(None))


def instants_of(local: Any, zone: str) -> np.ndarray:
    """`to_instants` for a NumPy array of any shape."""
    flat = pl.Series(np.ravel(local), dtype=pl.Float64)
    return to_instants(flat, zone).to_numpy().reshape(np.shape(local))


def instant_of(local: float, zone: str) -> float:
    """`to_instants` for one number."""
    offset = time_zone(zone).utcoffset(EPOCH + dt.timedelta(local)) or dt.timedelta()
    return local - offset / dt.timedelta(1)


def as_moment(local: float, timed: bool | None = None) -> dt.date:
    """Convert a local time to a datetime if it is `timed`, and otherwise to a date.

    By default, every time except midnight counts as timed.
    """
    moment = EPOCH + dt.timedelta(seconds=round(local * _SECONDS_A_DAY))
    return moment if (local % 1 != 0 if timed is None else timed) else moment.date()


class Moments(NamedTuple):
    """Dates, each perhaps with a time of day. A date without one has no `instant`."""

    local: pl.Series
    instant: pl.Series

    @classmethod
    def of(cls, local: pl.Series, zone: str, timed: pl.Series | None = None) -> Self:
        """Build from local times in `zone`. Unless `timed` is given, midnight means no time."""
        timed = local % 1 != 0 if timed is None else timed
        instants = local.set(~timed.fill_null(False), None)
        return cls(local, to_instants(instants, zone) if instants.count() else instants)

    @property
    def timed(self) -> pl.Series:
        return self.instant.is_not_null()

    def years_to(self, days: pl.Series, instants: pl.Series | None) -> pl.Series:
        """Return Actual/365 years: to `instants` where there is a time, and else to `days`."""
        span = days.floor() - self.local
        if instants is not None:
            span = (instants - self.instant).zip_with(self.timed, span)
        return divided((span * _SECONDS_A_DAY).round(), DAYS_A_YEAR * _SECONDS_A_DAY)
