"""Results beside the rows that they belong to."""

from collections.abc import Iterable, Iterator

import polars as pl

from ..books.book import Chunk
from ..tables.messages import log, quoted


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
