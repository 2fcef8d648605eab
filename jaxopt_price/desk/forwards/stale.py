"""Give a status to the rows of a book whose quotes contradict those of their expiry."""

import numpy as np
import polars as pl

from ...books.vendors.listings import ON_FUTURES
from ...calibration.contradictions import CONTRADICTS, contradicted
from .pairs import end, with_spreads


def compared_rows(contracts: pl.DataFrame) -> pl.DataFrame:
    """Reduce a chunk, numbered in `row`, to the few bytes that `stale_rows` needs."""
    numbers = pl.col("strike", "spot", "expiry")
    usable = (
        pl.col("status").is_null()
        & ~pl.col("share")
        & pl.all_horizontal(numbers.is_finite() & (numbers > 0))
    )
    # A spot of VIX is not the price of any expiry's future.
    usable &= ~pl.col("underlying").is_in(ON_FUTURES).fill_null(False)
    return (
        with_spreads(contracts.filter(usable))
        .filter(pl.col("ask") > 0)
        .select(
            "row",
            pl.struct("underlying", "date", "spot").hash().alias("chain"),
            end(),
            "is_call",
            *((pl.col(x) / pl.col("spot")).cast(pl.Float32) for x in ("strike", "bid", "ask")),
        )
    )


def stale_rows(parts: list[pl.DataFrame]) -> np.ndarray:
    """Return the numbers of the rows to leave out, from the `compared_rows` of all chunks."""
    rows = pl.concat(parts)
    # A share of the chains at a time, to bound the memory.
    shares = rows.with_columns(share=pl.col("chain") % (1 + len(rows) // 200_000)).partition_by(
        "share"
    )
    columns = ([x.to_numpy() for x in share.drop("share")] for share in shares)
    return np.concatenate(
        [np.empty(0, np.uint32), *(row[contradicted(*rest)] for row, *rest in columns)]
    )


def without_stale(contracts: pl.DataFrame, stale: np.ndarray) -> pl.DataFrame:
    found = pl.when(pl.col("row").is_in(pl.Series(stale, dtype=pl.UInt32).implode()))
    return contracts.with_columns(
        status=pl.coalesce("status", found.then(pl.lit(CONTRADICTS)))
    ).drop("row")
