"""Imply the yield at which a book's calls and puts agree, by underlying, date and expiry."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import polars as pl

from ..books.book import Book, Chunk
from ..calibration.batching import Groups
from ..calibration.carry import forward_in, zero_rates
from ..calibration.chain import Quotes
from ..calibration.forwards import filled_yields, implied_yields, nearest_pairs
from ..market import RateCurve
from ..runtime import effort
from ..tables.dates import DAYS_A_YEAR
from ..tables.messages import BookError, log
from .chains import map_chains, numbered
from .implied import implied_vols, with_quote
from .pricer import Pricer

_MINUTES_A_YEAR = DAYS_A_YEAR * 24 * 60


def _with_spreads(contracts: pl.DataFrame) -> pl.DataFrame:
    """Give each row a `bid` and an `ask`: its own if valid, or else its price, or else zero."""
    blank = {
        name: pl.lit(None, pl.Float64) for name in ("bid", "ask", "price") if name not in contracts
    }
    rows, price = contracts.with_columns(**blank), pl.col("price")
    spread = with_quote(rows.drop("price"))["status"].is_null() & rows["ask"].is_finite()
    single = pl.when(price.is_finite() & (price > 0)).then(price).otherwise(0.0)
    sides = {name: pl.when(spread).then(name).otherwise(single) for name in ("bid", "ask")}
    return rows.with_columns(**sides).drop("price")


def _of_chains(pricer: Pricer, rows: pl.DataFrame) -> pl.DataFrame:
    """Return the `dividend_yield` of each `row` of whole chains, and the `source` of it."""
    # Group by the minute of expiry, since quotes at different times have different years to it.
    since = (pl.col("instant") - pl.col("day")).fill_null(0) / DAYS_A_YEAR
    rows = rows.with_columns(end=((since + pl.col("expiry")) * _MINUTES_A_YEAR).round())
    rows = rows.sort("chain", "end", "strike", "is_call", "bid", "ask", "expiry", "spot")
    rows = rows.with_columns(pl.col("dividend_yield").first().over("chain", "end"))
    alike = rows.with_columns(pl.col("expiry").first().over("chain", "end"))
    if pricer.curve is not None:
        alike = alike.with_columns(
            rate=zero_rates(RateCurve(*pricer.curve), alike["expiry"].to_numpy())
        )
    quotes = Quotes(**{name: alike[name].to_numpy() for name in Quotes.__annotations__})

    def trial(chosen: np.ndarray, extra: np.ndarray) -> pl.DataFrame:
        return rows[chosen].with_columns(pl.col("dividend_yield") + extra)

    def forwards(chosen: np.ndarray, extra: np.ndarray) -> np.ndarray:
        found, plain = np.empty(len(chosen)), replace(pricer, clock=None, devices=None)
        for batch in plain.batches(trial(chosen, extra)):
            found[batch.rows] = batch.unpadded(forward_in(batch.market, batch.option.expiry))
        return found

    def total_stds(chosen: np.ndarray, extra: np.ndarray) -> np.ndarray:
        some = trial(chosen, extra)
        vols = implied_vols(pricer, some, (some["bid"] + some["ask"]) / 2)["vol"]
        return (vols * some.get_column("trading_years", default=some["expiry"]).sqrt()).to_numpy()

    spots, expiries = rows["spot"].to_numpy(), quotes.by_expiry()
    with jax.enable_x64(True):
        pairs = nearest_pairs(quotes, spots, np.ones(len(spots), bool))
        extra = implied_yields(quotes, spots, pairs, forwards, total_stds)
    listed = quotes[expiries.starts]
    extra, sources = filled_yields(Groups.of_runs(listed.chain), listed.expiry, extra)
    return rows.select(
        "row",
        pl.col("dividend_yield") + extra[expiries.ids],
        source=pl.when(pl.Series(expiries.places == 0)).then(
            pl.Series(sources).gather(expiries.ids)
        ),
    )


def book_yields(book: Book, client: Any) -> pl.Series:
    """Return each row's implied yield, or null if it is unreadable, expired or on a future.

    An expiry's calls and puts may be anywhere in the book, so this reads all of it once.
    """
    if book.settings.vol_model != "lognormal":
        raise BookError("a yield is implied through lognormal vols: leave out --vol-model normal")
    numbers = pl.col("spot", "strike", "expiry")
    usable = pl.col("status").is_null() & ~pl.col("future") & pl.col("dividend_yield").is_finite()
    usable &= pl.all_horizontal(numbers.is_finite() & (numbers > 0))
    rows = pl.concat(chunk.contracts for chunk in book.chunks(quietly=True)).with_row_index("row")
    yields = pl.repeat(None, len(rows), dtype=pl.Float64, eager=True)
    rows = _with_spreads(rows.filter(usable))
    if (rows := numbered(rows)).is_empty():
        return yields
    with effort.making(effort.worthwhile(len(rows))):
        parts = map_chains(book, rows, partial(_of_chains, Pricer.of(book)), client)
        found = pl.concat(part for _, part in parts)
    counts = dict(found["source"].drop_nulls().value_counts().rows())
    total, between = sum(counts.values()), counts.get("interpolated", 0)
    log.info(
        f"implied the yield of {counts.get('implied', 0):,} of {total:,} expiries"
        + f", and interpolated {between:,}" * bool(between)
    )
    if given := counts.get("given"):
        log.warning(
            f"{given:,} expiries keep the given yield, or none: in their chains no call and put "
            "on one strike imply a forward"
        )
    return yields.scatter(found["row"], found["dividend_yield"])


def with_yields(yields: pl.Series, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Give the chunks the `book_yields`, as both `dividend_yield` and `implied_yield`."""
    start = 0
    for chunk in chunks:
        own, start = yields.slice(start, len(chunk.contracts)), start + len(chunk.contracts)
        contracts = chunk.contracts.with_columns(
            dividend_yield=own.fill_null(chunk.contracts["dividend_yield"]), implied_yield=own
        )
        yield chunk._replace(contracts=contracts)


def labelled(result: tuple[Chunk, pl.DataFrame]) -> tuple[Chunk, pl.DataFrame]:
    """Put the implied yield in front of a chunk's results."""
    chunk, added = result
    return chunk, chunk.contracts.select(model_dividend_yield="implied_yield").hstack(added)
