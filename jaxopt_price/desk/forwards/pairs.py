"""Reduce a book to the calls and puts that show its forwards, and group them into chains."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from ...calibration.forwards import PAIRS
from ...tables.dates import DAYS_A_YEAR
from ..values.implied import with_quote

# Rows that agree in these form a line: one expiry, at one moment and one spot.
LINE = ("underlying", "date", "end", "spot", "future")

_MINUTES_A_YEAR = DAYS_A_YEAR * 24 * 60
# Rows of one expiry whose spots differ by more than this share are not one snapshot.
_SAME_SPOT = 0.01
_KEPT = (
    *LINE,
    *("share", "status", "is_call", "european", "strike", "instant", "expiry", "rate"),
    *("dividend_yield", "open_yield", "listed", "bid", "ask", "trading_years", "row"),
    *("dividend_times", "dividend_amounts", "dividend_fractions"),
)


def end() -> pl.Expr:
    """The minute of expiry, since quotes at different times have different years to it."""
    since = (pl.col("instant") - pl.col("date").floor()).fill_null(0) / DAYS_A_YEAR
    return ((since + pl.col("expiry")) * _MINUTES_A_YEAR).round().alias("end")


def with_spreads(contracts: pl.DataFrame) -> pl.DataFrame:
    """Give each row a `bid` and an `ask`: its own if valid, or else its price, or else zero."""
    blank = {
        name: pl.lit(None, pl.Float64) for name in ("bid", "ask", "price") if name not in contracts
    }
    rows, price = contracts.with_columns(**blank), pl.col("price")
    spread = with_quote(rows.drop("price"))["status"].is_null() & rows["ask"].is_finite()
    single = pl.when(price.is_finite() & (price > 0)).then(price).otherwise(0.0)
    return rows.with_columns(
        pl.when(spread).then(name).otherwise(single).alias(name) for name in ("bid", "ask")
    )


def _reduced(rows: pl.DataFrame) -> pl.DataFrame:
    """Keep each line's pairs nearest the money, its lone quotes, and at least one of its rows.

    A lone quote may find its other half in another chunk. The `ceiling` and the `floor` are the
    highest and the lowest price of the underlying at which no American option of the line could be
    bought for less than its intrinsic value.
    """
    call, mid, bid = pl.col("is_call"), (pl.col("bid") + pl.col("ask")) / 2, pl.col("bid") > 0
    rows = rows.with_row_index("line").with_columns(pl.col("line").first().over(LINE))
    calls, puts = (pl.when(x & bid).then(mid).min().over("line", "strike") for x in (call, ~call))
    rows = rows.with_columns(
        pl.col("ceiling").min().over("line"),
        pl.col("floor").max().over("line"),
        apart=(calls - puts).abs(),
        lone=(call.max() == call.min()).over("line", "strike"),
    )
    near = pl.col("apart").rank("dense").over("line") <= PAIRS
    if "row" in rows:  # those may be stale, and left out later
        near |= (pl.col("strike") - pl.col("spot")).abs().rank("dense").over("line") <= PAIRS // 2
    kept = ((near | pl.col("lone")) & bid) | (pl.col("line") == pl.int_range(pl.len()))
    return rows.filter(kept).drop("line", "apart", "lone")


def telling_rows(contracts: pl.DataFrame, any_spot: bool) -> pl.DataFrame:
    """Return the rows of a chunk that `into_chains` needs. With `any_spot` they need no spot."""
    numbers = pl.col("strike", "expiry", *(() if any_spot else ("spot",)))
    usable = pl.col("status").is_null() & ~pl.col("share") & pl.col("dividend_yield").is_finite()
    usable &= pl.all_horizontal(numbers.is_finite() & (numbers > 0))
    rows = with_spreads(contracts.filter(usable & pl.col("open_forward"))).with_columns(end())
    offered = ~pl.col("european") & (pl.col("bid") > 0) & (pl.col("ask") > pl.col("bid"))
    return _reduced(
        rows.select(
            *(name for name in _KEPT if name in rows),
            ceiling=pl.when(offered & pl.col("is_call")).then(pl.col("strike") + pl.col("ask")),
            floor=pl.when(offered & ~pl.col("is_call")).then(pl.col("strike") - pl.col("ask")),
        )
    )


def _without(rows: pl.DataFrame, dropped: np.ndarray) -> pl.DataFrame:
    """Stale rows may also have set their line's bounds."""
    stale = pl.col("row").is_in(pl.Series(dropped, dtype=rows["row"].dtype).implode())
    return rows.with_columns(
        pl.when(~stale.any().over(LINE)).then(pl.col("ceiling", "floor")).name.keep()
    ).filter(~stale)


def into_chains(parts: Iterable[pl.DataFrame], dropped: np.ndarray | None) -> pl.DataFrame:
    """Join the `telling_rows` of all chunks, less those `dropped`, and number each `chain`.

    A chain is one underlying on one day, unless that has several snapshots.
    """
    parts = list(parts)
    if dropped is not None and len(dropped):
        parts = [_without(x, dropped) for x in parts]
    rows = parts[0] if len(parts) == 1 else _reduced(pl.concat(parts, how="diagonal"))
    rows, day = rows.with_columns(day=pl.col("date").floor()), ("underlying", "day", "future")
    moments = pl.max_horizontal(
        pl.col(x).max().over(*day, "end", "strike", "is_call") > pl.col(x) for x in ("date", "spot")
    )
    scattered = pl.col("spot").max().over(*day, "end") > (1 + _SAME_SPOT) * pl.col("spot")
    several = pl.col("several").any().over(day)
    keys = rows.with_columns(several=moments | scattered).select(
        *day, pl.when(several).then(pl.col("date", "spot")).name.keep()
    )
    chains = keys.unique().sort(keys.columns).with_row_index("chain")
    chain = keys.join(chains, keys.columns, nulls_equal=True, maintain_order="left")["chain"]
    by_expiry = pl.col("spot").n_unique().over("underlying", "date") > 1
    return rows.with_columns(chain, own_spots=by_expiry).rechunk()
