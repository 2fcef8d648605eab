"""Join the results to the rows of the book."""

from collections.abc import Iterable, Iterator
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from ...books.book import Book, Chunk
from ...tables.frames import extended, gathered
from ...tables.messages import log, quoted
from ...tables.table import PLACE, SECOND


def renames(own: Iterable[str], added: Iterable[str]) -> dict[str, str]:
    """Return new names for those of a book's own columns that results would overwrite."""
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
    """Yield each chunk's rows with their results, and the share of the book that is done."""
    for count, (chunk, added) in enumerate(results):
        renamed = renames(chunk.rows.columns, added.columns)
        for old, new in renamed.items() if not count else ():
            log.info(f"the book's own column {quoted(old)} is kept as {quoted(new)}")
        yield chunk.rows.rename(renamed).hstack(added), chunk.done


def extend_pandas_or_arrow(
    frame: Any, book: Book, results: Iterable[tuple[Chunk, pl.DataFrame]]
) -> Any:
    """Add the results to a pandas frame or Arrow table, without converting its own cells."""
    parts = [(chunk.origins, added) for chunk, added in results]
    origins, added = map(pl.concat, zip(*parts, strict=True))
    header = book.table.header
    if book.pairs or len(origins) != len(frame) or len(set(header)) < len(header):
        second = origins[SECOND].to_numpy() if book.pairs else np.zeros(len(origins), bool)
        frame = gathered(frame, book.sources, origins[PLACE].to_numpy(), second)
        if book.pairs:
            types = pl.DataFrame({book.columns[0]: np.where(second, *book.pairs[0].sides[::-1])})
            frame = nw.from_native(extended(frame, {}, types)).select(book.columns).to_native()
        header = book.columns
    return extended(frame, renames(header, added.columns), added)
