"""The three jobs on a book, as streams: the library and the command line both consume these."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import polars as pl

from .batches import Pricer
from .book import Book, Chunk
from .risk import RiskReport, chunk_risk
from .running import run
from .scenarios import Grid
from .table import BLOCK_ROWS
from .valuation import value_contracts

Results = Iterator[tuple[Chunk, pl.DataFrame]]


def prices(book: Book, client: Any = None) -> Results:
    results = run(book, partial(value_contracts, Pricer.of(book)), client)
    return map(book.marks.labelled, results) if book.marks else results


def vols(book: Book, client: Any = None) -> Results:
    from .quotes import imply_contracts

    return run(book, partial(imply_contracts, Pricer.of(book)), client)


def risks(book: Book, grid: Grid, client: Any = None) -> Iterator[tuple[Chunk, RiskReport]]:
    # Each row becomes a ladder of spots.
    size = min(BLOCK_ROWS, 8 * BLOCK_ROWS // len(grid.spots))
    return run(book, partial(chunk_risk, Pricer.of(book), grid), client, size)
