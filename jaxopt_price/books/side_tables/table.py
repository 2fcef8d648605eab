"""The reading and checking that all the side tables share."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from ...tables.cells import as_text, by_value
from ...tables.messages import BookError, listed, log, quoted
from ...tables.reading import open_table
from ...tables.table import OVERFLOW, visible
from ..columns.assign import check_not_repeated
from ..columns.reader import Reader
from ..layouts.dividers import Skipped, data_blocks
from ..layouts.records import record_finder
from ..parsing.vocabulary import header_score, named, ticker
from ..settings import Settings, is_implied


class SideTable:
    """The whole table in `source`, or in the setting `name`. A bad row raises `BookError`."""

    def __init__(
        self,
        name: str,
        names: Mapping[str, Sequence[str]],
        settings: Settings,
        zone: str,
        dates: Sequence[str] = ("ex_date", "time"),
        texts: Sequence[str] = (),
        source: Any = None,
    ) -> None:
        source = getattr(settings, name) if source is None else source
        table = open_table(source, header_score(names), record_finder(names), settings.encoding)
        self.name = f"the {name} in {table.name}"
        if twins := [part for part, header in table.others.items() if header == table.header]:
            raise BookError(f"{self.name} go on in {listed(twins)}: save them as one table")
        self.rows = pl.concat(rows for rows, _ in data_blocks(table, Skipped(), dividers=False))
        cells = visible(self.rows)
        self.columns = {f: found[0] for f, x in names.items() if (found := named(x, cells))}
        for field, column in self.columns.items():
            check_not_repeated(field, column, cells, f"remove one from {self.name}")
        reader = functools.partial(
            Reader,
            self.columns,
            lambda: [self.rows],
            separator=table.separator,
            numbers=[field for field in names if field not in ("underlying", "special", *texts)],
            dates=dates,
            zone=zone,
        )
        # This file may have another source than the book, so --decimal is used only if needed.
        try:
            self.reader = reader(replace(settings, decimal=None))
        except BookError:
            self.reader = reader(settings)
        if OVERFLOW in self.rows:
            self.require(~self.rows[OVERFLOW], "has more cells than the header")

    def first_of(self, *fields: str) -> str:
        for field in fields:
            if field in self.columns:
                return field
        raise BookError(
            f"no column of {self.name} is named {' or '.join(fields)}: "
            f"the columns are {listed(visible(self.rows).columns)}"
        )

    def require(self, good: pl.Series, complaint: str) -> None:
        bad = (~good.fill_null(False)).arg_true()
        if len(bad):
            cells = ", ".join(as_text(column)[0] or "" for column in visible(self.rows)[bad[:1]])
            raise BookError(f"row {bad[0] + 1} of {self.name} {complaint}: {quoted(cells)}")

    def unknown(self, field: str) -> pl.Series:
        """Whether each cell says that its value is to be implied."""
        if field not in self.columns:
            return pl.repeat(False, len(self.rows), eager=True)
        return by_value(self.rows[self.columns[field]], is_implied, pl.Boolean).fill_null(False)

    def require_one_value(self, found: pl.DataFrame, *keys: str) -> None:
        """Refuse rows, read as `found`, that agree in their `keys` and differ otherwise."""
        same = pl.struct(keys).is_first_distinct() == pl.struct(pl.all()).is_first_distinct()
        self.require(found.select(same).to_series(), "contradicts an earlier row")

    def underlying_names(self, underlyings: pl.Series | None) -> pl.Series | None:
        """Return each row's underlying, or None if the table applies to the whole book.

        `underlyings` are the names in the book, if it has any.
        """
        theirs = [] if underlyings is None else underlyings.drop_nulls().unique().sort().to_list()
        names = pl.repeat("", len(self.rows), eager=True)
        if "underlying" in self.columns:
            names = by_value(self.rows[self.columns["underlying"]], ticker, pl.String)
            self.require(names.is_not_null(), "names no underlying")
        if "underlying" in self.columns and underlyings is not None:
            if without := sorted(set(theirs) - set(names)):
                log.warning(f"{self.name} include none for {listed(without)}")
            if idle := sorted(set(names) - set(theirs)):
                log.info(f"{self.name} cover {listed(idle, 5)}, which no option read so far needs")
            return names
        if names.n_unique() > 1:
            raise BookError(
                f"{self.name} are for several underlyings, but the book names none: "
                "add a column, or point to it with --column underlying=NAME; for one contract, "
                "give a table of its underlying alone"
            )
        if len(theirs) > 1:
            raise BookError(
                f"{self.name} need an underlying column, as the book has {listed(theirs)}"
            )
        return None

    def report(self, *fields: str) -> None:
        taken = (f"{field} = {quoted(self.columns[field])}" for field in fields)
        log.info(f"{self.name}: {', '.join(taken)}")
