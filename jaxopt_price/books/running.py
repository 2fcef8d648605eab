"""A job over every chunk of a book, here or on a cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import polars as pl

from .book import Book, Chunk
from .messages import log, quoted
from .table import BLOCK_ROWS

T = TypeVar("T")


def run(
    book: Book, job: Callable[[pl.DataFrame], T], client: Any = None, size: int = BLOCK_ROWS
) -> Iterator[tuple[Chunk, T]]:
    """Each chunk, in order, with `job` of its contracts. `client` is a Dask client or address."""
    if client is None:
        return ((chunk, job(chunk.contracts)) for chunk in book.chunks(size))
    from .cluster import PARTITION_ROWS, on_cluster

    return on_cluster(book.chunks(min(size, PARTITION_ROWS)), job, client)


def renames(own: Iterable[str], added: Iterable[str]) -> dict[str, str]:
    """New names for those of a book's own columns that results would overwrite."""
    own, added = list(own), list(added)
    renamed = {}
    for name in (name for name in own if name in added):
        renamed[name] = f"input_{name}"
        while renamed[name] in own:
            renamed[name] = f"input_{renamed[name]}"
    return renamed


def with_results(
    results: Iterable[tuple[Chunk, pl.DataFrame]],
) -> Iterator[tuple[pl.DataFrame, float]]:
    """Each chunk's rows beside its results, and the share of the book that is done."""
    for count, (chunk, added) in enumerate(results):
        renamed = renames(chunk.rows.columns, added.columns)
        for old, new in renamed.items() if not count else ():
            log.info(f"the book's own column {quoted(old)} is kept as {quoted(new)}")
        yield chunk.rows.rename(renamed).hstack(added), chunk.done
