"""A zero curve from a table."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from ...tables.cells import by_value
from ...tables.dates import DAYS_A_YEAR
from ...tables.messages import BookError
from ...tables.numbers import divided
from ..parsing.units import as_decimals, column_unit, unit_advice
from ..parsing.vocabulary import plain
from ..settings import Settings
from ..vendors.headers import CURVE_NAMES
from .table import SideTable

_A_YEAR = {"d": DAYS_A_YEAR, "w": DAYS_A_YEAR / 7, "m": 12, "y": 1}
_TENOR = re.compile(r"(\d+(?:\.\d+)?)-?(d(?:ay)?|w(?:k|eek)?|m(?:o|th|onth)?|y(?:r|ear)?)s?")


def _tenor(text: str) -> float | None:
    if plain(text) in ("on", "o/n", "overnight"):
        return 1 / DAYS_A_YEAR
    found = _TENOR.fullmatch(plain(text))
    return float(found[1]) / _A_YEAR[found[2][0]] if found else None


class Curve:
    """The `curve` setting, whose pillars are given as years, days, tenors such as 3M, or dates."""

    def __init__(self, settings: Settings, zone: str) -> None:
        self._table = table = SideTable("curve", CURVE_NAMES, settings, zone)
        rows, reader = table.rows, table.reader
        when, self._what = table.first_of("time", "days"), table.first_of("rate", "discount")
        if rows.is_empty():
            raise BookError(f"{table.name} has no rows")
        years, self._days = reader.times(rows, when)
        if when == "days":
            years, self._days = (
                divided(reader.amounts(rows, when), DAYS_A_YEAR),
                self._days.clear(len(rows)),
            )
        self._years = years.fill_null(by_value(rows[table.columns[when]], _tenor, pl.Float64))
        table.require(self._years.fill_null(self._days).is_finite(), "has no readable time")
        numbers = reader.numbers(rows, self._what)
        self._values = numbers.values
        table.require(self._values.is_finite(), f"has no readable {self._what}")
        if self._what == "rate":
            unit = column_unit("rate", table.columns["rate"], numbers, settings)
            self._values, too_large = as_decimals("rate", numbers, unit)
            table.require(~too_large, f"may be in percent, so {unit_advice('rate')}")
        else:
            table.require(self._values > 0, "has a discount factor that is not positive")
        table.report(when, self._what)

    def pillars(self, dates: Iterable[pl.Series]) -> tuple[np.ndarray, np.ndarray]:
        """Times and continuously compounded zero rates, for a book valued on `dates`."""
        table, years = self._table, self._years
        if years.has_nulls():
            days = pl.concat(dates).drop_nulls().floor().unique()
            if len(days) != 1:
                advice = "pick one with --on, or give tenors" if len(days) else "pass --date"
                raise BookError(f"{table.name} has dates, so it needs one valuation date: {advice}")
            years = years.fill_null(divided(self._days.floor() - days[0], DAYS_A_YEAR))
        table.require(years >= 0, "lies in the past")
        table.require(years.is_first_distinct(), "repeats a time")
        # A zero rate to time zero discounts nothing.
        kept = pl.select(years=years, value=self._values).filter(years > 0).sort("years")
        if kept.is_empty():
            raise BookError(f"{table.name} has no time after today")
        times, values = kept["years"].to_numpy(), kept["value"].to_numpy()
        return times, values if self._what == "rate" else -np.log(values) / times
