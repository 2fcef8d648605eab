"""The cells of named fields as values, under conventions that hold for the whole table."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import polars as pl

from ..tables.cells import as_text, is_filled
from ..tables.dates import Calendar, Clue, clues_in
from ..tables.notation import DecimalMark
from ..tables.numbers import Numbers, decimal_marks, read_numbers
from ..tables.table import DIVIDER
from .settings import Settings
from .symbols import read_symbols


class Reader:
    """`columns` maps fields to columns of the `blocks`, which are read only as far as needed."""

    def __init__(
        self,
        columns: Mapping[str, str],
        blocks: Callable[[], Iterable[pl.DataFrame]],
        settings: Settings,
        separator: str | None,
        *,
        numbers: Iterable[str],
        dates: Iterable[str],
    ) -> None:
        self.columns, self.settings, self._blocks = columns, settings, blocks
        self._dates = [field for field in dates if field in columns]
        self.calendar = Calendar(settings.date_order, settings.timezone, self._clues)
        fields = [field for field in numbers if field in columns]
        self.marks: dict[str, DecimalMark] = dict.fromkeys(fields, settings.decimal or "point")
        if not settings.decimal:
            self.marks |= decimal_marks(self._samples(fields), separator)

    def _samples(self, fields: list[str]) -> Iterator[dict[str, pl.Series]]:
        for block in self._blocks():
            for rows in block.iter_slices(10_000):
                yield {field: rows[self.columns[field]] for field in fields}

    def _clues(self) -> Iterator[list[Clue]]:
        for rows in self._blocks():
            columns = [rows[self.columns[field]] for field in self._dates]
            columns += [rows[DIVIDER]] if DIVIDER in rows else []
            clues = [clue for column in columns for clue in clues_in(column)]
            if {"symbol", "expiry"} <= self.columns.keys():
                known = read_symbols(rows[self.columns["symbol"]])["day"]
                pairs = pl.select(text=as_text(rows[self.columns["expiry"]]), known=known)
                clues += pairs.drop_nulls().unique().rows()
            yield clues

    def numbers(self, rows: pl.DataFrame, field: str) -> Numbers:
        return read_numbers(rows[self.columns[field]], self.marks.get(field, "point"))

    def amounts(self, rows: pl.DataFrame, field: str) -> pl.Series:
        """Numbers that make no sense as a percentage."""
        values, percent = self.numbers(rows, field)
        return values.set(percent, None) if percent.any() else values

    def times(self, rows: pl.DataFrame, field: str) -> tuple[pl.Series, pl.Series]:
        """Years where a cell gives years, and days where it gives a date."""
        cells = rows[self.columns[field]]
        return self.calendar.years_or_days(cells, self.marks.get(field, "point"))

    def filled(self, rows: pl.DataFrame, field: str) -> pl.Series:
        return is_filled(rows[self.columns[field]])
