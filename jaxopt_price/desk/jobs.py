"""The three jobs on a book, as streams: the library and the command line both consume these."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import polars as pl

from ..books.book import Book, Chunk
from ..tables.table import BLOCK_ROWS
from .batches import Pricer
from .risk import RiskReport, chunk_risk
from .scenarios import Grid
from .valuation import value_contracts

Results = Iterator[tuple[Chunk, pl.DataFrame]]
T = TypeVar("T")


def run(
    book: Book, job: Callable[[pl.DataFrame], T], client: Any = None, size: int = BLOCK_ROWS
) -> Iterator[tuple[Chunk, T]]:
    """Each chunk, in order, with `job` of its contracts. `client` is a Dask client or address."""
    if client is None:
        return ((chunk, job(chunk.contracts)) for chunk in book.chunks(size))
    from .cluster import PARTITION_ROWS, on_cluster

    return on_cluster(book.chunks(min(size, PARTITION_ROWS)), job, client)


def prices(book: Book, client: Any = None) -> Results:
    results = run(book, partial(value_contracts, Pricer.of(book)), client)
    return map(book.marks.labelled, results) if book.marks else results


def vols(book: Book, client: Any = None) -> Results:
    from .implied import imply_contracts

    return run(book, partial(imply_contracts, Pricer.of(book)), client)


def risks(book: Book, grid: Grid, client: Any = None) -> Iterator[tuple[Chunk, RiskReport]]:
    # Each row becomes a ladder of spots.
    size = min(BLOCK_ROWS, 8 * BLOCK_ROWS // len(grid.spots))
    return run(book, partial(chunk_risk, Pricer.of(book), grid), client, size)
