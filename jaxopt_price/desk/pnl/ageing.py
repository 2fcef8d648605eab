"""Move contracts to a later date, and find the dividends that are paid on the way."""

import numpy as np
import polars as pl

from ...books.book import Book
from ...tables.dates import DAYS_A_YEAR
from ...timekeeping.ex_dates import ex_dates_of, years_to_drops
from ...timekeeping.instants import Moments

LISTS = {"dividend_times": "time", "dividend_amounts": "amount", "dividend_fractions": "fraction"}
# In years, and a thirtieth of a second.
_ROUNDING = 1e-9


def payments(contracts: pl.DataFrame) -> pl.DataFrame:
    """Return the `time`, `amount` and `fraction` of each dividend, by the `index` of its row."""
    blank = pl.DataFrame(schema={"index": pl.UInt32} | dict.fromkeys(LISTS.values(), pl.Float64))
    if "dividend_times" not in contracts:
        return blank
    none = pl.col("dividend_amounts") * 0
    fractions = (
        pl.coalesce("dividend_fractions", none) if "dividend_fractions" in contracts else none
    )
    lists = contracts.select(time="dividend_times", amount="dividend_amounts", fraction=fractions)
    return lists.with_row_index().filter(pl.col("time").list.len() > 0).explode(*LISTS.values())


def with_payments(contracts: pl.DataFrame, paid: pl.DataFrame) -> pl.DataFrame:
    lists = (
        paid.sort("index", "time").group_by("index").agg(**{k: pl.col(x) for k, x in LISTS.items()})
    )
    rows = contracts.drop(*LISTS, strict=False).with_row_index()
    return rows.join(lists, "index", "left", maintain_order="left").drop("index")


def years_between(old: pl.DataFrame, new: pl.DataFrame) -> pl.Series:
    """In whole days, unless both rows have a time of day."""
    days = (new["instant"] - old["instant"]).fill_null(new["date"].floor() - old["date"].floor())
    return days / DAYS_A_YEAR


def aged(contracts: pl.DataFrame, date: float, instant: float | None) -> pl.DataFrame:
    """Return the contracts on a later date. One that has expired by then stays at its expiry."""
    later = contracts.with_columns(
        date=pl.lit(date, pl.Float64), instant=pl.lit(instant, pl.Float64)
    )
    left = contracts["expiry"] - years_between(contracts, later)
    return later.with_columns(expiry=pl.when(left < _ROUNDING).then(0.0).otherwise(left))


def still_due(old: pl.DataFrame, new: pl.DataFrame, book: Book) -> pl.DataFrame:
    """Return the `payments` of `old`, with the years from `new` as `left`, or null if paid."""
    paid, close = payments(old), book.schema.close
    then, now = (x.select("date", "instant", "expiry")[paid["index"]] for x in (old, new))
    ex_dates = ex_dates_of(Moments(then["date"], then["instant"]), paid["time"], close)
    left = years_to_drops(Moments(now["date"], now["instant"]), ex_dates, now["expiry"], close)
    left = left.fill_null(paid["time"] - years_between(then, now))
    return paid.with_columns(left=pl.when((left > _ROUNDING) & (now["expiry"] > 0)).then(left))


def income(old: pl.DataFrame, new: pl.DataFrame, book: Book) -> pl.Series:
    """Return the dividends that one share of each row's underlying receives between two dates."""
    lives = old.select("underlying", "date", "instant", "status", share=True, future=False)
    lives = lives.with_columns(expiry=years_between(old, new).fill_null(0))
    lists = book.dividends_of(lives)
    # A book's own lists of dividends stand beside its options only.
    listed = still_due(old, new, book).filter(pl.col("left").is_null())

    def summed(paid: pl.DataFrame) -> pl.Series:
        cash = paid["amount"] + paid["fraction"] * old["spot"].gather(paid["index"])
        return pl.Series(np.bincount(paid["index"], cash.to_numpy(), len(old)), dtype=pl.Float64)

    given = summed(payments(lists))
    given += lists.get_column("special", default=given * 0).fill_null(0)
    own = old.with_columns(own=summed(listed)).select(pl.max("own").over("underlying"))
    return given.zip_with(given > 0, own.to_series())
