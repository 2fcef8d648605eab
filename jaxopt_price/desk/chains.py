"""A book of quotes as chains: the rows of each underlying and day."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import polars as pl

from ..books.book import Book, Chunk
from ..books.columns.instruments import SET_ASIDE
from ..books.parsing.vocabulary import ticker
from ..tables.dates import DAYS_A_YEAR
from ..tables.messages import BookError, listed, log, quoted
from .implied import with_quote

# Told the share of the work that is done, and how many rows have been added to that.
Progress = Callable[[float, int], None]

T = TypeVar("T")

# Rows that are fitted together. On a clock each carries a table of a few kB.
_ROWS, _ROWS_ON_CLOCK = 40_000, 8_000
# Times are rounded to seconds.
ROUNDING = 2 / (DAYS_A_YEAR * 86400)


def _named(rows: pl.DataFrame, underlying: str) -> pl.DataFrame:
    names = rows["underlying"].drop_nulls().unique().sort()
    if len(names) and ticker(underlying) not in names:
        raise BookError(f"the chain has no {quoted(underlying)}, only {listed(names)}")
    named = rows.filter(pl.col("underlying") == ticker(underlying)) if len(names) else rows
    return named.with_columns(underlying=pl.lit(ticker(underlying)))


def _with_faults(rows: pl.DataFrame) -> pl.DataFrame:
    """With a `quote`, and a status where a row's numbers or quotes are of no use to a fit."""
    fault: Any = pl
    for name in ("spot", "strike"):
        fault = fault.when(pl.col(name) <= 0).then(pl.lit(f"{name} must be positive"))
    for name in ("spot", "strike", "expiry", "rate", "dividend_yield", "bid", "ask"):
        fault = fault.when(~pl.col(name).is_finite()).then(pl.lit(f"{name} must be finite"))
    return with_quote(rows).with_columns(status=pl.coalesce("status", fault))


def quoted_rows(book: Book, underlying: str | None) -> pl.DataFrame:
    """The book's options, each with a bid and an ask or a status, and the number of its `chain`.

    Raises `BookError` if no row is usable.
    """
    rows = book.contracts()
    rows = rows if underlying is None else _named(rows, underlying)
    if {"bid", "ask"} <= set(rows.columns) and (rows["ask"] > 0).any():
        if "price" in rows:
            log.info("the fit is to bids and asks, not to the price")
        rows = rows.drop("price", strict=False)
    elif "price" in rows:
        log.info("the chain has prices and no spreads, so no share inside them can be reported")
        rows = rows.with_columns(bid="price", ask="price")
    rows = _with_faults(rows).drop("quote", "price", strict=False)
    faults = Counter(dict(rows["status"].drop_nulls().value_counts().sort("status").rows()))
    causes = ", ".join(f"{reason} ({count:,})" for reason, count in faults.most_common(10))
    usable = pl.col("status").is_null()
    if faults.total() == len(rows):
        raise BookError(f"the chain has no usable quote: {causes or 'it has no rows'}")
    if faults:
        log.info(f"left out {faults.total():,} of {len(rows):,} rows: {causes}")
    # A row that is no option, or whose name or date is unreadable, makes no chain of its own.
    placed = ~pl.col("status").str.starts_with(SET_ASIDE) & ~pl.col("share")
    for name in ("underlying", "date"):
        given = rows.select(pl.col(name).filter(usable).drop_nulls()).to_series()
        if len(given):
            placed &= pl.col(name).is_not_null()
        if given.n_unique() == 1:
            rows = rows.with_columns(pl.col(name).fill_null(pl.when(usable).then(pl.lit(given[0]))))
    rows = rows.filter(usable | placed)
    return numbered(rows)


def numbered(rows: pl.DataFrame) -> pl.DataFrame:
    """With each row's `day`, and the number of its `chain`, in order of underlying and day."""
    rows, keys = rows.with_columns(day=pl.col("date").floor()), ["underlying", "day"]
    chains = rows.select(keys).unique().sort(keys).with_row_index("chain")
    chain = rows.select(keys).join(chains, keys, nulls_equal=True, maintain_order="left")["chain"]
    # In one piece, or else polars would join the pieces anew for each partition.
    return rows.with_columns(chain).rechunk()


def _partitions(rows: pl.DataFrame, size: int) -> Iterator[pl.DataFrame]:
    """Whole chains, in order, about `size` rows at a time."""
    chain = rows["chain"].to_numpy()
    order, ends = np.argsort(chain, kind="stable"), np.cumsum(np.bincount(chain))
    cuts = ends[:-1][np.diff(ends // size, prepend=0)[:-1] > 0]
    return (rows[part] for part in np.split(order, cuts))


def map_chains(
    book: Book, rows: pl.DataFrame, job: Callable[[pl.DataFrame], T], client: Any
) -> Iterator[tuple[int, T]]:
    """`job` of some whole chains of `numbered` rows at a time, with the count of their rows.

    The parts are the same with a Dask `client` and without, and so are the results.
    """
    parts = _partitions(rows, _ROWS_ON_CLOCK if book.clock else _ROWS)
    if client is None:
        return ((len(part), job(part)) for part in parts)
    from .cluster import on_cluster

    chunks = (Chunk(pl.DataFrame(), part, 0.0, pl.DataFrame()) for part in parts)
    return ((len(x.contracts), result) for x, result in on_cluster(chunks, job, client))


def at_one_moment(rows: pl.DataFrame) -> pl.DataFrame:
    """With times counted from each chain's last quote, where its quotes are moments apart."""
    late = (pl.col("instant").max().over("chain") - pl.col("instant")).fill_null(0) / DAYS_A_YEAR
    if not rows.select((late > 0).any()).item():
        return rows
    moved = [pl.col("expiry") - late]
    if "dividend_times" in rows:
        moved.append(pl.col("dividend_times") - late)
    rows = rows.with_columns(moved).sort("chain", "expiry")
    # The subtraction leaves one expiry as many numbers, which differ by rounding.
    new = (pl.col("expiry").diff() > ROUNDING) | (pl.col("chain").diff() != 0)
    return rows.with_columns(pl.when(new.fill_null(True)).then("expiry").forward_fill())
