"""A book, opened: its rows as they will be written, and the contracts that they describe."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..tables.messages import log
from ..tables.reading import open_table
from ..tables.table import BLOCK_ROWS, Block, visible
from .curve import Curve
from .dividends import Schedule
from .layout import data_blocks, side_by_side, unstack
from .normalise import normalise, underlyings, valuation_dates
from .plan import make_plan
from .settings import Settings
from .vocabulary import BOOK_NAMES, header_score

# The rows that decide what the columns mean.
SAMPLE_ROWS = 20_000


class Chunk(NamedTuple):
    rows: pl.DataFrame
    contracts: pl.DataFrame
    done: float  # the share of the book that is read


class Book:
    """`source` is a path or a data frame. `needs` holds any of "vol", "quotes" and "positions".

    Contracts have these columns, in float64 and plain units:

    - `underlying`, `is_call`, `european`, `spot`, `strike`, `expiry` (years), `dividend_yield`
    - `rate`, null if there is a `curve` (its times and zero rates)
    - `date`, the valuation date as days since 1970, null if the book has none
    - for "vol", `vol`; for "positions", `position` (signed quantity times multiplier); for
      "quotes", those of `bid`, `ask` and `price` that the book has, null where blank
    - if the book has dividends, the lists `dividend_times` and `dividend_amounts`, null where
      none falls within the contract's life
    - with a surface, `forward`
    - `status`: null, or why the row cannot be read
    """

    def __init__(self, source: Any, settings: Settings, needs: Collection[str] = ()) -> None:
        self.settings = settings
        score = header_score(BOOK_NAMES, settings.columns.values())
        self.table = table = open_table(source, score, settings.encoding, settings.sheet)
        first = next(data_blocks(table, Counter()) if table.free_form else table.blocks())[0]
        self.pairs = side_by_side(table, first.head(SAMPLE_ROWS))
        if self.pairs:
            log.info("calls and puts are side by side: each gets a row of its own")
            first = next(self._blocks(Counter()))[0]
        sample = first.head(SAMPLE_ROWS)
        self.columns = visible(sample).columns
        self.marks = None
        if settings.surface is not None:
            from .surface import Marks

            self.marks, needs = Marks(settings, needs), set(needs) - {"vol"}
        defaults = self.marks.defaults if self.marks else {}
        self.plan = make_plan(table, sample, self._rows, needs, settings, defaults)
        self._schedule = None
        if settings.dividends is not None:
            self._schedule = Schedule(settings, underlyings(self.plan, first))
            if "dividend_times" in self.plan.reader.columns:
                log.info("rows that list their own dividends keep them in place of --dividends")
        self.curve: tuple[np.ndarray, np.ndarray] | None = None
        if settings.curve is not None:
            dates = (valuation_dates(self.plan, rows).unique() for rows in self._rows())
            self.curve = Curve(settings).pillars(dates)
        if self.marks:
            self.marks.curve, self.curve = self.curve, None

    def _blocks(self, skipped: Counter[str]) -> Iterator[Block]:
        table = self.table
        tidy = table.free_form or self.pairs
        for rows, done in data_blocks(table, skipped) if tidy else table.blocks():
            yield unstack(rows, table.header, self.pairs) if self.pairs else rows, done

    def _rows(self) -> Iterator[pl.DataFrame]:
        return (rows for rows, _ in self._blocks(Counter()))

    def rows(self) -> Iterator[pl.DataFrame]:
        """The rows alone, in blocks."""
        return map(visible, self._rows())

    def chunks(self, size: int = BLOCK_ROWS) -> Iterator[Chunk]:
        """At least one chunk, even of an empty book."""
        size = self.settings.chunk_rows or size
        skipped: Counter[str] = Counter()
        before = 0.0
        for block, done in self._blocks(skipped):
            count = max(len(block), 1)
            for start in range(0, count, size):
                rows = block.slice(start, size)
                reached = before + (done - before) * min(1, (start + size) / count)
                contracts = normalise(self.plan, rows, self._schedule)
                contracts = self.marks.apply(contracts, self.plan) if self.marks else contracts
                yield Chunk(visible(rows), contracts, reached)
            before = done
        for kind, count in (+skipped).items():
            log.info(f"skipped {count:,} {kind} row{'s' * (count > 1)}")

    def contracts(self) -> pl.DataFrame:
        """All of them at once, for work that needs the whole chain."""
        return pl.concat(chunk.contracts for chunk in self.chunks())
