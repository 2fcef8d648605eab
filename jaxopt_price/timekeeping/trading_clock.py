"""The trading time and the events' variance that accrue after a valuation date.

A date with no time of day is that day's close, and whole days count. One with a time counts the
hours for which the exchange is open. Either way the result is tabulated at each day's close.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..tables.dates import DAYS_A_YEAR
from .sessions import Sessions, sessions

SESSIONS_A_YEAR = 252
# In days.
_MINUTE, _SAME = 1 / (24 * 60), 1e-7


class Event(NamedTuple):
    day: int  # since 1970
    move: float  # the standard deviation of the log of the stock
    late: bool  # it comes after the close, and so moves the stock in the next session


class Readings(NamedTuple):
    """From the valuation to each of `times`, in years."""

    times: np.ndarray
    elapsed: np.ndarray
    added: np.ndarray


def _without_straight_runs(table: Readings) -> Readings:
    slopes = np.diff(table[1:], prepend=0) / np.diff(table.times, prepend=0)
    bends = np.append((abs(np.diff(slopes)) > 1e-6).any(axis=0), True)
    return Readings(*(x[bends] for x in table))


def has_near_ex_date(contracts: pl.DataFrame) -> bool:
    """Whether it matters much that, in whole days, the stock drops at its ex-date's close."""
    if "dividend_times" not in contracts:
        return False
    near = pl.col("dividend_times").list.min() * DAYS_A_YEAR < 7.5
    calls = pl.col("is_call") & ~pl.col("european") & (pl.col("date") % 1 == 0)
    return contracts.select((near & calls).any()).item()


@dataclass(frozen=True)
class TradingClock:
    """With no `calendar`, time is calendar time, and there are only the `events`."""

    calendar: str | None
    closed_weight: float
    events: Mapping[str | None, tuple[Event, ...]]
    zone: str

    @property
    def days_a_year(self) -> int:
        return SESSIONS_A_YEAR if self.calendar else DAYS_A_YEAR

    def events_of(self, name: str | None) -> tuple[Event, ...]:
        return self.events.get(name) or self.events.get(None, ())

    def _sessions(self, date: Any, years: Any) -> Sessions:
        last = np.max(date + years * DAYS_A_YEAR)
        return sessions(self.calendar, self.zone, np.min(date), last)

    def _event_days(self, name: str | None, open_: Sessions) -> tuple[np.ndarray, np.ndarray]:
        """The places in the table of the sessions in which events fall, and their variances."""
        days, moves, late = np.array(self.events_of(name), float).reshape(-1, 3).T
        trading = np.flatnonzero(open_.shares > 0)
        if self.calendar is None:
            following = np.busday_offset((days + 1).astype("datetime64[D]"), 0, "forward")
            late = late * (following.astype(float) - days)
        places = np.searchsorted(open_.days[trading], days + late)
        known = (places < len(trading)) & (days + late >= open_.days[0])
        return trading[places[known]], moves[known] ** 2

    def _read(
        self, name: str | None, date: float, days: np.ndarray, drops: np.ndarray, open_: Sessions
    ) -> Readings:
        """At `days` after the date. An event comes after any of the `drops` on its own day."""
        at, (places, variances) = date + np.append(0, days), self._event_days(name, open_)
        weights = np.where(open_.shares > 0, open_.shares, self.closed_weight)
        if date % 1 == 0:
            knots, rises = np.append(open_.days[0] - 1, open_.days), np.append(0, weights)
            ends = open_.days[places]
            earlier = np.where(drops[None] < (ends - date - _SAME)[:, None], drops[None], -np.inf)
            starts = np.maximum(ends - 1, date + earlier.max(axis=1, initial=-np.inf))
        else:
            spans = np.diff(open_.hours, prepend=open_.hours[:, :1]) * np.array([[0, 1, 0, 1]])
            knots = np.maximum.accumulate(open_.hours.ravel())
            rises = (spans * (weights / spans.sum(axis=1))[:, None]).ravel()
            # The stock jumps as the session opens.
            ends = open_.hours[places, 0]
            starts = ends - _MINUTE
        counted = np.interp(at, knots, np.cumsum(rises)) if self.calendar else at - date
        passed = np.clip(np.round((at[:, None] - starts[None]) / (ends - starts)[None], 6), 0, 1)
        counted, added = counted[1:] - counted[0], passed @ variances
        elapsed = np.where(counted < _SAME, 0, counted) / self.days_a_year
        return Readings(days / DAYS_A_YEAR, elapsed, added[1:] - added[0])

    def table(
        self, name: str | None, date: float, expiry: float, ex_dates: Any, others: Any, daily: bool
    ) -> Readings:
        """Pillars up to `expiry`: exact at the times given, in years, and if `daily` each close."""
        open_, last = self._sessions(date, expiry), expiry * DAYS_A_YEAR
        drops = np.asarray(ex_dates, float) * DAYS_A_YEAR
        closes = (open_.days if date % 1 == 0 else open_.hours[:, 3]) - date
        days = np.sort(np.concatenate([drops, np.multiply(others, DAYS_A_YEAR), closes * daily]))
        days = days[(days > _SAME) & (days < last - _SAME)]
        days = np.append(days[np.diff(days, prepend=0) > _SAME], max(last, _SAME))
        return _without_straight_runs(self._read(name, date, days, drops, open_))

    def to_next_session(self, dates: np.ndarray) -> np.ndarray:
        """Years from each date to the same time on the next trading day."""
        open_ = self._sessions(dates, 0)
        trading = np.append(open_.days[open_.shares > 0], open_.days[-1] + 1)
        today = np.floor(dates)
        return (trading[np.searchsorted(trading, today, "right")] - today) / DAYS_A_YEAR

    def _alike(self, contracts: pl.DataFrame) -> Iterator[tuple[str | None, float, np.ndarray]]:
        """The usable rows that share their events and their date."""
        named = pl.col("underlying").is_in([name for name in self.events if name])
        rows = contracts.with_row_index("row").filter(pl.col("status").is_null() & ~pl.col("share"))
        groups = rows.group_by(pl.when(named).then("underlying"), "date").agg("row")
        return ((name, date, np.array(places)) for name, date, places in groups.rows())

    def apply(self, contracts: pl.DataFrame) -> pl.DataFrame:
        """Add `trading_years`, and move each ex-date that has an event to a minute before it."""
        undated = pl.when(pl.col("date").is_null() & ~pl.col("share"))
        fault = undated.then(pl.lit("date is missing")).when(~pl.col("expiry").is_finite())
        status = pl.coalesce("status", fault.then(pl.lit("expiry must be finite")))
        contracts = contracts.with_columns(status=status)
        expiry, years = contracts["expiry"].to_numpy(), np.full(len(contracts), np.nan)
        listed = contracts.get_column("dividend_times", default=None)
        for name, date, rows in self._alike(contracts):
            open_, days = self._sessions(date, expiry[rows]), expiry[rows] * DAYS_A_YEAR
            years[rows] = self._read(name, date, days, np.zeros(0), open_).elapsed
            if listed is not None and date % 1 == 0 and self.events_of(name):
                ends = open_.days[self._event_days(name, open_)[0]] - date
                shared = (pl.element() * DAYS_A_YEAR).round(6).is_in(ends.tolist())
                earlier = pl.element() - shared.cast(pl.Float64) * (_MINUTE / DAYS_A_YEAR)
                mine = pl.Series(np.isin(np.arange(len(listed)), rows))
                listed = listed.list.eval(earlier).zip_with(mine, listed)
        contracts = contracts.with_columns(pl.Series("trading_years", years, nan_to_null=True))
        return contracts if listed is None else contracts.with_columns(listed)
