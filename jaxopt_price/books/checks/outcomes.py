"""The notes and warnings that are logged once all of a book's contracts have been read."""

import contextlib
from collections import Counter

import polars as pl

from ...tables.dates import DAYS_A_YEAR
from ...tables.messages import BookError, listed, log
from ...timekeeping.trading_clock import TradingClock
from ..columns.instruments import SET_ASIDE
from ..columns.schema import Schema
from ..contracts.quote_day import dates_in_words, quote_days
from ..contracts.rows import NO_SPOT

_NEAR_EX_DATE = (
    "with no time of day an ex-date's session counts before its drop, which overvalues "
    "calls this close to one: give a time, as in --date '2026-02-12 16:00'"
)
_ONLY_A_NIGHT = (
    "some contracts have only a night left before they settle, and on this clock a night has no "
    "variance: give nights a share of each day's variance, as in --night-weight 20%"
)


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{n:,} {kind} row{'s' * (n > 1)}" for kind, n in sorted(counts.items()))


def _has_near_ex_date(contracts: pl.DataFrame) -> bool:
    """Whether an American call with no time of day is within a week of an ex-date.

    In whole days the stock drops at the close of its ex-date, which matters for such a call.
    """
    if "dividend_times" not in contracts:
        return False
    near = pl.col("dividend_times").list.min() * DAYS_A_YEAR < 7.5
    calls = pl.col("is_call") & ~pl.col("european") & pl.col("instant").is_null()
    return contracts.select((near & calls).any()).item()


class Outcomes:
    """Collects findings from each chunk, so that each is reported once."""

    def __init__(self, schema: Schema, clock: TradingClock | None) -> None:
        self._schema, self._clock = schema, clock
        self._aside, self._spotless = Counter[str](), set[str]()
        self._days: set[float] = set()
        self._replaced: set[float] = set()
        self._warnings: set[str] = set()

    def add(self, rows: pl.DataFrame, contracts: pl.DataFrame) -> None:
        if self._schema.replaced_dates:
            with contextlib.suppress(BookError):  # the flag may be there because of such dates
                self._replaced.update(quote_days(self._schema, rows).drop_nulls().unique())
        faults = contracts.drop_nulls("status").group_by("underlying", "status").len()
        for name, status, count in faults.rows():
            self._aside[status.removeprefix(SET_ASIDE)] += count * status.startswith(SET_ASIDE)
            self._spotless |= {name} if name and status == NO_SPOT else set()
        self._days.update(contracts["date"].floor().drop_nulls().unique())
        if self._clock and _has_near_ex_date(contracts):
            self._warnings.add(_NEAR_EX_DATE)
        if self._clock and self._clock.has_only_a_night_left(contracts):
            self._warnings.add(_ONLY_A_NIGHT)

    def _warn_of_dates(self) -> None:
        schema, dates = self._schema, dates_in_words(self._days)
        settings = schema.reader.settings
        source, own = None, settings.surface is None or settings.spot
        if "spot" in schema.given.fields and not schema.given.by_date:
            source = "each name's one spot"
        elif "spot" in schema.constants and own and not schema.given.by_date:
            source = f"one spot, {schema.constants['spot']:g},"
        if source:
            log.warning(
                f"{source} is used for {dates}: give --spots FILE with the columns underlying, "
                "date and spot, or pick one date with --on"
            )
        if "positions" in schema.needs:
            log.warning(f"the sums add up the positions of {dates}: pick one with --on")

    def report(self, skipped: Counter[str]) -> None:
        for verb, counts in (("skipped", +skipped), ("set aside", +self._aside)):
            if counts:
                log.info(f"{verb} {_counted(counts)}")
        for warning in sorted(self._warnings):
            log.warning(warning)
        if len(self._replaced) > 1:
            log.warning(
                f"the rows are quoted on {dates_in_words(self._replaced)}, and all are valued on "
                "the one that --date gives: --on keeps the rows of one date"
            )
        if several := len(self._days) > 1:
            self._warn_of_dates()
        if self._spotless:
            log.warning(
                f"no spot for {listed(sorted(self._spotless), 40)}{' on some dates' * several}: "
                f"pass --spots FILE with the columns underlying{', date' * several} and spot"
            )
