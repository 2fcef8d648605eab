"""Split a book of quotes into chains: the rows of one underlying on one day."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import polars as pl

from ..books.book import Book
from ..books.columns.instruments import SET_ASIDE
from ..books.parsing.vocabulary import ticker
from ..runtime.threads import core_count, for_each
from ..tables.dates import DAYS_A_YEAR
from ..tables.messages import BookError, NoResultError, listed, log, quoted
from .values.implied import with_quote

# A callback that takes the share of the work that is done, and the number of rows just finished.
Progress = Callable[[float, int], None]

T = TypeVar("T")

# The rows that are fitted together. More rows spread the cost of each Python call, and need more
# memory. On a trading clock each row carries a table of a few kB, so fewer are taken.
_ROWS, _ROWS_ON_CLOCK = 30_000, 6_000
# In years. Times are rounded to seconds, so two that are this close count as equal.
ROUNDING = 2 / (DAYS_A_YEAR * 86400)


def _named(rows: pl.DataFrame, underlying: str) -> pl.DataFrame:
    names = rows["underlying"].drop_nulls().unique().sort()
    if len(names) and ticker(underlying) not in names:
        raise BookError(f"the chain has no {quoted(underlying)}, only {listed(names)}")
    named = rows.filter(pl.col("underlying") == ticker(underlying)) if len(names) else rows
    return named.with_columns(underlying=pl.lit(ticker(underlying)))


def _with_faults(rows: pl.DataFrame) -> pl.DataFrame:
    """Add the column `quote`, and a status to each row that a fit cannot use."""
    fault: Any = pl
    for name in ("spot", "strike"):
        fault = fault.when(pl.col(name) <= 0).then(pl.lit(f"{name} must be positive"))
    for name in ("spot", "strike", "expiry", "rate", "dividend_yield", "bid", "ask"):
        fault = fault.when(~pl.col(name).is_finite()).then(pl.lit(f"{name} must be finite"))
    return with_quote(rows).with_columns(status=pl.coalesce("status", fault))


def quoted_rows(rows: pl.DataFrame, underlying: str | None) -> pl.DataFrame:
    """Return a book's options, each with a bid and an ask or a status, and its `chain` number.

    Raises `BookError` if no row is usable.
    """
    rows = rows if underlying is None else _named(rows, underlying)
    if {"bid", "ask"} <= set(rows.columns) and (rows["ask"] > 0).any():
        if "price" in rows:
            log.info("the fit uses the bids and asks, not the price")
        rows = rows.drop("price", strict=False)
    elif "price" in rows:
        log.info("the chain has prices and no spreads, so the share inside bid-ask is not reported")
        rows = rows.with_columns(bid="price", ask="price")
    rows = _with_faults(rows).drop("quote", "price", strict=False)
    faults = Counter(dict(rows["status"].drop_nulls().value_counts().sort("status").rows()))
    causes = ", ".join(f"{reason} ({count:,})" for reason, count in faults.most_common(10))
    usable = pl.col("status").is_null()
    if faults.total() == len(rows):
        raise NoResultError(f"the chain has no usable quote: {causes or 'it has no rows'}")
    if faults:
        log.info(f"left out {faults.total():,} of {len(rows):,} rows: {causes}")
    # A row that is not an option, or whose name or date is unreadable, must not start a chain.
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
    """Add each row's `day` and its `chain` number, counted in order of underlying and day."""
    rows, keys = rows.with_columns(day=pl.col("date").floor()), ["underlying", "day"]
    chains = rows.select(keys).unique().sort(keys).with_row_index("chain")
    chain = rows.select(keys).join(chains, keys, nulls_equal=True, maintain_order="left")["chain"]
    # Make the frame contiguous, or polars would join its pieces again for each partition.
    return rows.with_columns(chain).rechunk()


def _partitions(rows: pl.DataFrame, size: int) -> Iterator[pl.DataFrame]:
    """Yield whole chains in order, about `size` rows at a time."""
    chain = rows["chain"].to_numpy()
    order, ends = np.argsort(chain, kind="stable"), np.cumsum(np.bincount(chain))
    cuts = ends[:-1][np.diff(ends // size, prepend=0)[:-1] > 0]
    return (rows[part] for part in np.split(order, cuts))


def map_chains(
    book: Book, rows: pl.DataFrame, job: Callable[[pl.DataFrame], T], client: Any
) -> Iterator[tuple[int, T]]:
    """Run `job` on partitions of whole chains. Yield each one's row count and result.

    `rows` come from `numbered`. The partitions and results do not depend on the Dask `client`.
    """
    parts = _partitions(rows, _ROWS_ON_CLOCK if book.clock else _ROWS)
    if client is None:
        # Two at a time, so that one's NumPy and polars run beside the other's programs.
        pairs = iter(lambda: [*itertools.islice(parts, 2)], [])
        return (x for two in pairs for x in for_each(lambda x: (len(x), job(x)), two, core_count()))
    from .cluster import on_partitions

    return on_partitions(parts, job, client)


def at_one_moment(rows: pl.DataFrame) -> pl.DataFrame:
    """Measure times from each chain's last quote, where its quotes have different times."""
    late = (pl.col("instant").max().over("chain") - pl.col("instant")).fill_null(0) / DAYS_A_YEAR
    if not rows.select((late > 0).any()).item():
        return rows
    moved = [pl.col("expiry") - late]
    if "dividend_times" in rows:
        moved.append(pl.col("dividend_times") - late)
    rows = rows.with_columns(moved).sort("chain", "expiry")
    # After the subtraction, the rows of one expiry differ by rounding, so give them one value.
    new = (pl.col("expiry").diff() > ROUNDING) | (pl.col("chain").diff() != 0)
    return rows.with_columns(pl.when(new.fill_null(True)).then("expiry").forward_fill())
