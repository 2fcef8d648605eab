"""The trading time and the events' variance that accrue after a valuation date.

A date with no time of day is that day's close, and whole days count. One with a time counts the
hours for which the exchange is open. Either way the result is tabulated at each day's close.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..tables.dates import DAYS_A_YEAR
from .instants import instant_of, instants_of, to_local
from .sessions import Sessions, exchange_zone, sessions
from .settlement import LATE

SESSIONS_A_YEAR = 252
# Hansen and Lunde (2005) found about this share of the Dow stocks' daily variance overnight.
NIGHT_WEIGHT = 0.2
# In days.
_MINUTE, _SAME = 1 / (24 * 60), 1e-7


class Event(NamedTuple):
    day: int  # since 1970
    move: float  # the standard deviation of the log of the stock, or NaN until it is implied
    late: bool  # it comes after the close, and so moves the stock in the next session


class ClockTable(NamedTuple):
    """The trading years `elapsed` and the event variance `added` by each of `times` (years)."""

    times: np.ndarray
    elapsed: np.ndarray
    added: np.ndarray


def _without_straight_runs(table: ClockTable) -> ClockTable:
    slopes = np.diff(table[1:], prepend=0) / np.diff(table.times, prepend=0)
    bends = np.append((abs(np.diff(slopes)) > 1e-6).any(axis=0), True)
    return ClockTable(*(x[bends] for x in table))


@dataclass(frozen=True)
class TradingClock:
    """Counts trading time on a `calendar`, or calendar time without one, and adds `events`.

    A closed day has `closed_weight` of a trading day's variance, and of any day's variance
    `night_weight` falls before its opening. Valuation dates are local times in `zone`. The
    sessions of the `late` underlyings end a quarter of an hour after the calendar's.

    Events that were implied belong to one underlying and day, and are kept in `dated`. If
    `finds_events`, the quotes are to show when they come.
    """

    calendar: str | None
    closed_weight: float
    events: Mapping[str | None, tuple[Event, ...]]
    zone: str
    night_weight: float = 0.0
    late: frozenset[str] = frozenset()
    dated: Mapping[tuple[str | None, float], tuple[Event, ...]] = field(default_factory=dict)
    finds_events: bool = False

    @property
    def days_a_year(self) -> int:
        return SESSIONS_A_YEAR if self.calendar else DAYS_A_YEAR

    @functools.cached_property
    def implies_events(self) -> bool:
        return self.finds_events or any(
            np.isnan(x.move) for own in self.events.values() for x in own
        )

    def events_of(self, name: str | None, date: float) -> tuple[Event, ...]:
        for key in ((name, date // 1), (None, date // 1)):
            if key in self.dated:
                return self.dated[key]
        return self.events.get(name) or self.events.get(None, ())

    def _sessions(self, date: Any, years: Any, name: str | None = None) -> Sessions:
        last = np.max(date + years * DAYS_A_YEAR)
        open_ = sessions(self.calendar, self.zone, np.min(date), last)
        if name not in self.late:
            return open_
        return open_._replace(hours=open_.hours + LATE * (open_.hours == open_.hours[:, -1:]))

    def _event_days(
        self, events: tuple[Event, ...], open_: Sessions
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the index in `open_` of the session of each event, and its variance."""
        days, moves, late = np.nan_to_num(np.array(events, float)).reshape(-1, 3).T
        trading = np.flatnonzero(open_.shares > 0)
        if self.calendar is None:
            following = np.busday_offset((days + 1).astype("datetime64[D]"), 0, "forward")
            late = late * (following.astype(float) - days)
        places = np.searchsorted(open_.days[trading], days + late)
        known = (places < len(trading)) & (days + late >= open_.days[0])
        return trading[places[known]], moves[known] ** 2

    def _start(self, date: float, timed: bool | None) -> tuple[float, bool]:
        """Return the valuation as an instant if it has a time, and else as a whole day."""
        timed = date % 1 != 0 if timed is None else timed
        return instant_of(date, self.zone) if timed else date, timed

    def _read(
        self,
        events: tuple[Event, ...],
        start: tuple[float, bool],
        days: np.ndarray,
        drops: np.ndarray,
        open_: Sessions,
    ) -> ClockTable:
        """Tabulate the clock at `days` after the start.

        An event comes after any dividend, among the `drops`, that falls on the same day.
        """
        date, timed = start
        at, (places, variances) = date + np.append(0, days), self._event_days(events, open_)
        is_open = open_.shares > 0
        nights = self.night_weight * np.where(is_open, 1, self.closed_weight)
        hours = (1 - self.night_weight) * np.where(is_open, open_.shares, self.closed_weight)
        if not timed:
            knots, rises = np.append(open_.days[0] - 1, open_.days), np.append(0, nights + hours)
            ends = open_.days[places]
            earlier = np.where(drops[None] < (ends - date - _SAME)[:, None], drops[None], -np.inf)
            starts = np.maximum(ends - 1, date + earlier.max(axis=1, initial=-np.inf))
        else:
            spans = np.diff(open_.hours, prepend=open_.hours[:, :1]) * np.array([[0, 1, 0, 1]])
            # Where one session opens as the last closes, there is no night to take a share.
            gaps = open_.hours[:, 0] - np.append(-np.inf, open_.hours[:-1, -1]) > _MINUTE
            rises = spans * ((hours + nights * ~gaps) / spans.sum(axis=1))[:, None]
            rises[:, 0] = nights * gaps
            knots, rises = np.maximum.accumulate(open_.hours.ravel()), rises.ravel()
            # The stock jumps as the session opens.
            ends = open_.hours[places, 0]
            starts = ends - _MINUTE
        counted = np.interp(at, knots, np.cumsum(rises)) if self.calendar else at - date
        passed = np.clip(np.round((at[:, None] - starts[None]) / (ends - starts)[None], 6), 0, 1)
        counted, added = counted[1:] - counted[0], passed @ variances
        elapsed = np.where(counted < _SAME, 0, counted) / self.days_a_year
        return ClockTable(days / DAYS_A_YEAR, elapsed, added[1:] - added[0])

    def table(
        self,
        name: str | None,
        date: float,
        expiry: float,
        ex_dates: Any,
        others: Any,
        daily: bool,
        timed: bool | None = None,
    ) -> ClockTable:
        """Return pillars up to `expiry`, at `ex_dates`, at `others` and, if `daily`, each close.

        Those times are in years. `timed` says whether `date` has a time of day. By default it has
        one unless it is midnight.
        """
        start = self._start(date, timed)
        open_, last = self._sessions(date, expiry, name), expiry * DAYS_A_YEAR
        drops = np.asarray(ex_dates, float) * DAYS_A_YEAR
        closes = (open_.hours[:, -1] if start[1] else open_.days) - start[0]
        days = np.sort(np.concatenate([drops, np.multiply(others, DAYS_A_YEAR), closes * daily]))
        days = days[(days > _SAME) & (days < last - _SAME)]
        days = np.append(days[np.diff(days, prepend=0) > _SAME], max(last, _SAME))
        return _without_straight_runs(
            self._read(self.events_of(name, date), start, days, drops, open_)
        )

    def readings(
        self,
        name: str | None,
        date: float,
        timed: bool,
        years: np.ndarray,
        events: tuple[Event, ...],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the trading years, and the variance of these `events`, up to each of `years`."""
        start, open_ = self._start(date, timed), self._sessions(date, years, name)
        return self._read(events, start, years * DAYS_A_YEAR, np.zeros(0), open_)[1:]

    def to_next_session(self, dates: np.ndarray) -> np.ndarray:
        """Return the years from each date to the same time on the next trading day."""
        open_ = self._sessions(dates, 0)
        trading = np.append(open_.days[open_.shares > 0], open_.days[-1] + 1)
        timed, now = dates % 1 != 0, instants_of(dates, self.zone)
        there = to_local(
            pl.Series(now), exchange_zone(self.calendar) if self.calendar else self.zone
        )
        today = np.floor(np.where(timed, there.to_numpy(), dates))
        days = trading[np.searchsorted(trading, today, "right")] - today
        # The clocks may change on the way.
        hours = np.round((instants_of(dates + days, self.zone) - now) * 24, 3)
        return np.where(timed, hours / 24, days) / DAYS_A_YEAR

    def alike(self) -> list[pl.Expr]:
        """Return keys that group the rows with the same events, hours and valuation."""
        named = pl.col("underlying").is_in(
            [*filter(None, {*self.events, *(x for x, _ in self.dated)}), *self.late]
        )
        return [pl.when(named).then("underlying"), pl.col("date"), pl.col("instant").is_not_null()]

    def apply(self, contracts: pl.DataFrame) -> pl.DataFrame:
        """Add `trading_years`."""
        undated = pl.when(pl.col("date").is_null() & ~pl.col("share"))
        fault = undated.then(pl.lit("date is missing")).when(~pl.col("expiry").is_finite())
        status = pl.coalesce("status", fault.then(pl.lit("expiry must be finite")))
        contracts = contracts.with_columns(status=status)
        expiry, years = contracts["expiry"].to_numpy(), np.full(len(contracts), np.nan)
        usable = contracts.with_row_index("row").filter(
            pl.col("status").is_null() & ~pl.col("share")
        )
        for name, date, timed, places in usable.group_by(self.alike()).agg("row").rows():
            years[places] = self.readings(name, date, timed, expiry[places], ())[0]
        return contracts.with_columns(pl.Series("trading_years", years, nan_to_null=True))
