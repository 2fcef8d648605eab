"""The spot and the yield that an underlying's own row gives its options."""

from collections.abc import Iterable

import polars as pl

from ..columns.instruments import QUOTE, SHARE
from ..columns.quotes import mark_of
from ..columns.schema import Schema
from ..columns.underlyings import underlyings, written_names
from ..parsing.units import as_decimals
from ..parsing.vocabulary import unpunctuated
from ..side_tables.spots import by_name


def read_shares(schema: Schema, blocks: Iterable[pl.DataFrame]) -> None:
    """Note the price and the yield of each underlying that has a row of its own."""
    reader, parts = schema.reader, []
    for rows in blocks:
        symbols = reader.symbols(rows)
        is_share = schema.kinds(rows).is_in([SHARE, QUOTE]).fill_null(False)
        names = underlyings(written_names(reader.columns, rows, symbols))
        each = (reader.amounts(rows, "value") / reader.amounts(rows, "quantity")).abs()
        price = mark_of(reader, rows).replace(0, None).fill_null(each)
        part = pl.select(
            name=names, held=is_share, spot=reader.amounts(rows, "spot"), price=price
        ).with_columns(pl.when(pl.col("price").is_finite() & pl.col("held")).then("price"))
        if "dividend_yield" in reader.columns:
            numbers = reader.numbers(rows, "dividend_yield")
            yields, doubted = as_decimals("dividend_yield", numbers, schema.units["dividend_yield"])
            part = part.with_columns(dividend_yield=yields.set(doubted | ~is_share, None))
        parts.append(_firsts(part.drop_nulls("name")))
    # The column of spots comes first: a price beside the shares may be what was paid for them.
    held = (
        _firsts(pl.concat(parts))
        .filter("held")
        .with_columns(pl.col("spot").fill_null(pl.col("price")))
    )
    schema.of_shares = by_name(held.drop("held", "price"))
    schema.share_names = {unpunctuated(x): x for x in held["name"] if unpunctuated(x) != x}


def _firsts(rows: pl.DataFrame) -> pl.DataFrame:
    first = pl.exclude("name", "held").drop_nulls().first()
    return rows.group_by("name", maintain_order=True).agg(pl.col("held").any(), first)
