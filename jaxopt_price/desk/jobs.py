"""Run work on each chunk of a book, here or on a cluster, for Python and the command line."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
import polars as pl

from ..books.book import Book, Chunk
from ..runtime.threads import ahead
from ..tables.messages import BookError
from ..tables.table import BLOCK_ROWS
from .batches.pricer import Pricer
from .forwards.corrections import Corrections
from .forwards.pairs import telling_rows
from .forwards.stale import compared_rows, stale_rows, without_stale
from .risk.holdings import held
from .risk.scenarios import ScenarioGrid, changes
from .values.implied import imply_contracts
from .values.tally import Tally
from .values.vols import REMARK, price_contracts

Results = Iterator[tuple[Chunk, pl.DataFrame]]
T = TypeVar("T")

# On a trading clock each row carries a table of a few kB, so chunks are shorter to save memory.
_ROWS_ON_CLOCK = 16_384
# The results that are in proportion to the shares that an option delivers.
_AMOUNTS = (
    "^model_(price|european|exercise_premium|(smile_|dividend_)?(delta|gamma|rho)|vega|theta"
    "|vanna|volga|charm)$"
)
# A book of up to this many rows is kept in memory while its forwards are found, and not read again.
_KEPT_ROWS = 2 * BLOCK_ROWS


class Job:
    """Runs `work(pricer, *args, contracts)` on each chunk of a book.

    `client` is a Dask client or a scheduler's address. Without one, the programs of the Greeks and
    of any scenarios on a `grid` start compiling at the first chunk.
    """

    def __init__(
        self, book: Book, client: Any, grid: ScenarioGrid | None = None, size: int = BLOCK_ROWS
    ) -> None:
        # Each row is priced at every spot shock, so more shocks need shorter chunks.
        size = min(size, 8 * BLOCK_ROWS // len(grid.spots)) if grid else size
        self._grid = grid
        if grid and book.surface:
            book.surface.shocks = grid.spots
        self._book, self._client, self._pricer = book, client, Pricer.of(book)
        self._size = min(size, _ROWS_ON_CLOCK) if book.clock else size
        self.corrections: Corrections | None = None
        if client is not None:
            if book.settings.devices and not isinstance(book.settings.devices, int):
                raise BookError(
                    "a cluster's workers cannot use the devices of this process: for --devices, "
                    "give the number of its own that each is to use"
                )
            from .cluster import PARTITION_ROWS

            self._size = min(self._size, PARTITION_ROWS)

    @jax.enable_x64(True)
    def _compile_ahead(self, contracts: pl.DataFrame) -> None:
        pricer, grid = self._pricer, self._grid
        if pricer.is_large or pricer.devices or pricer.method:
            return
        # The grids come last, and take longest.
        batches = reversed([*pricer.batches(contracts.with_columns(vol=0.2))])
        rows = [batch.part(np.arange(1)) for batch in batches]
        ahead(*(row.greeks for row in rows))
        ahead(*(partial(next, changes(row, contracts, grid)) for row in rows if grid))

    def _chunks(self) -> Iterator[Chunk]:
        """Yield the chunks, with the forwards that their quotes imply."""
        book, schema, rows = self._book, self._book.schema, 0
        # A book of positions is no chain, and its rows need not agree.
        is_chain = schema.implies_vols and "quantity" not in schema.reader.columns
        parts, compared, kept = [], [], list[Chunk]()
        for number, chunk in enumerate(book.chunks(self._size)):
            if not number and self._client is None:
                self._compile_ahead(chunk.contracts)
            if not schema.implies_forwards:
                yield chunk
                continue
            numbered = chunk.contracts.with_row_index("row", rows)
            parts.append(telling_rows(numbered, schema.implies_spots))
            compared.append(compared_rows(numbered.head(len(numbered) * is_chain)))
            rows += len(chunk.rows)
            kept = [*kept, chunk] if rows <= _KEPT_ROWS else []
        if parts:
            stale, rows, compared = stale_rows(compared), 0, []
            self.corrections = found = Corrections(book, self._pricer, parts, self._client, stale)
            self._pricer, parts = replace(self._pricer, clock=book.clock), []
            for chunk in kept or book.chunks(self._size, quietly=True):
                contracts = without_stale(chunk.contracts.with_row_index("row", rows), stale)
                rows += len(chunk.rows)
                yield chunk._replace(contracts=found.applied(contracts))

    def run(self, work: Callable[..., T], *args: Any) -> Iterator[tuple[Chunk, T]]:
        """Yield each chunk in order, with its result."""
        chunks = self._chunks()
        chunks = itertools.chain([next(chunks)], chunks)  # by when any events are implied
        job = partial(work, self._pricer, *args)
        if self._client is not None:
            from .cluster import on_cluster

            yield from on_cluster(chunks, job, self._client)
            return
        for chunk in chunks:
            yield chunk, job(chunk.contracts)

    def tallied(
        self, work: Callable[..., tuple[T, pl.DataFrame]], *args: Any
    ) -> Iterator[tuple[Chunk, T]]:
        """`run` work that also gives each row's status and remark, and log a summary of those."""
        tally = Tally()
        for chunk, (result, outcomes) in self.run(work, *args):
            tally.add(outcomes)
            yield chunk, result
        tally.report()


def _per_unit(results: pl.DataFrame, contracts: pl.DataFrame) -> pl.DataFrame:
    """Give adjusted options their own results, from those of the plain ones in their place."""
    ratio = contracts["ratio"].fill_null(1)
    if (ratio != 1).any():
        results = results.with_columns(pl.col(_AMOUNTS) * ratio)
    if "special" in contracts:
        results = results.with_columns(
            pl.col("^model_(critical|ex_date)_spot$") + contracts["special"]
        )
    return results


def _rows(book: Book, work: Callable[..., pl.DataFrame], client: Any) -> Results:
    job, tally = Job(book, client), Tally()
    for chunk, added in job.run(work):
        tally.add(added)
        added = _per_unit(added.drop(REMARK, strict=False), chunk.contracts)
        result, source = (chunk, added), book.surface or job.corrections
        yield source.labelled(result) if source else result
    tally.report()


def prices(book: Book, client: Any = None) -> Results:
    return _rows(book, price_contracts, client)


def vols(book: Book, client: Any = None) -> Results:
    return _rows(book, imply_contracts, client)


def whole(job: Job) -> pl.DataFrame:
    """Return the valued rows of a book of positions, all at once."""
    parts, before = [], 0
    for chunk, rows in job.tallied(held):
        parts.append(rows.with_columns(pl.col("row") + before))
        before += len(chunk.rows)
    return pl.concat(parts, how="diagonal")
