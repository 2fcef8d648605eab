"""Prices, implied vols and risk as streams of chunks, for both Python and the command line."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import polars as pl

from ..books.book import Book, Chunk
from ..tables.messages import BookError
from ..tables.table import BLOCK_ROWS
from . import background_compile
from .implied import imply_contracts
from .parity_warning import with_parity_warning
from .pricer import Pricer
from .risk import Request, Sums, chunk_risk
from .scenarios import ScenarioGrid, changes
from .tally import Tally
from .vols import REMARK, price_contracts

Results = Iterator[tuple[Chunk, pl.DataFrame]]
T = TypeVar("T")

# Only for choosing the compiler's optimisation level: this many scenarios count as one row's work.
_USUAL_SCENARIOS = 40
# On a trading clock each row carries a table of a few kB, so chunks are shorter to save memory.
# Such a row counts as this many rows when the compiler's optimisation level is chosen.
_ROWS_ON_CLOCK, _WORK_ON_CLOCK = 16_384, 20


def run(
    book: Book,
    job: Callable[[pl.DataFrame], T],
    client: Any = None,
    size: int = BLOCK_ROWS,
    transform: Callable[[Iterator[Chunk]], Iterator[Chunk]] = iter,
) -> Iterator[tuple[Chunk, T]]:
    """Yield each chunk in order, with the result of `job` on its contracts.

    `client` is a Dask client or a scheduler's address. `transform` may change the chunks first.
    """
    size = min(size, _ROWS_ON_CLOCK) if book.clock else size
    if client is None:
        return ((chunk, job(chunk.contracts)) for chunk in transform(book.chunks(size)))
    if book.settings.devices and not isinstance(book.settings.devices, int):
        raise BookError(
            "a cluster's workers cannot use the devices of this process: for --devices, give the "
            "number of its own that each is to use"
        )
    from .cluster import PARTITION_ROWS, on_cluster

    return on_cluster(transform(book.chunks(min(size, PARTITION_ROWS))), job, client)


def _job(
    book: Book,
    work: Callable[..., T],
    calls: list[background_compile.Call],
    client: Any,
    *args: Any,
    weight: float = 1,
) -> Callable[[pl.DataFrame], T]:
    """Return the job `work(pricer, *args, contracts)`.

    If it runs in this process, it first starts compiling the programs that `calls` need.
    """
    pricer = Pricer.of(book)
    job = partial(work, pricer, *args)
    if not (book.surface or book.schema.has_vols):
        calls = [background_compile.vols, *calls]
    if {"higher", "smile"} & {*pricer.additions}:
        calls = [*calls, background_compile.higher_greeks]
    if client is not None:
        return job
    weight *= _WORK_ON_CLOCK if book.clock else 1
    # Optimise fully: the user's method may be slow, and the user's chunk size says nothing about
    # the length of the book.
    if pricer.method is not None or book.settings.chunk_rows is not None:
        weight = math.inf
    return background_compile.compiling_first(job, pricer, calls, weight)


def _tallied(book: Book, results: Results) -> Results:
    tally = Tally(book.schema.has_vols)
    for chunk, added in results:
        tally.add(added)
        yield chunk, added.drop(REMARK, strict=False)
    tally.report()


def prices(book: Book, client: Any = None) -> Results:
    job = _job(book, price_contracts, [background_compile.greeks], client)
    results = _tallied(book, run(book, job, client))
    return map(book.surface.labelled, results) if book.surface else results


def vols(book: Book, client: Any = None) -> Results:
    job = _job(book, imply_contracts, [background_compile.greeks], client)
    if not book.implies_yields:
        results = _tallied(book, run(book, job, client))
        yield from (
            with_parity_warning(results) if book.settings.vol_model == "lognormal" else results
        )
        return
    from . import yields

    transform = partial(yields.with_yields, yields.book_yields(book, client))
    yield from map(yields.labelled, _tallied(book, run(book, job, client, transform=transform)))


def risks(
    book: Book, grid: ScenarioGrid | None, client: Any = None, buckets: bool = False
) -> Iterator[tuple[Chunk, Sums]]:
    """Yield each chunk with its sums. Without a `grid` there are no scenarios."""
    if others := [x for x in book.settings.additions if x != "exercise"]:
        raise BookError(f"risk takes only exercise for --add: use price to add {others[0]}")
    calls: list[background_compile.Call] = [background_compile.greeks]
    size, weight = BLOCK_ROWS, 1.0
    if grid is not None:
        # Each row is priced at every spot shock, so more shocks need shorter chunks.
        size = min(BLOCK_ROWS, 8 * BLOCK_ROWS // len(grid.spots))
        calls.append(lambda batch: next(changes(batch, grid)))
        weight = max(1, len(grid.spots) * len(grid.others) / _USUAL_SCENARIOS)
    request = Request(grid, buckets, book.surface.curve if book.surface else book.curve)
    job = _job(book, chunk_risk, calls, client, request, weight=weight)
    tally = Tally(book.schema.has_vols)
    for chunk, (report, outcomes) in run(book, job, client, size):
        tally.add(outcomes)
        yield chunk, report
    tally.report()
