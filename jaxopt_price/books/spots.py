"""A spot, and perhaps a yield, for each underlying: from a table, or from the rows of shares."""

from collections.abc import Iterable

import polars as pl

from ..tables.cells import by_value
from .instruments import QUOTE, SHARE
from .names import underlyings, written_names
from .plan import Plan
from .quotes import mark_of
from .settings import Settings
from .side_tables import SideTable
from .units import as_decimals, column_unit, unit_advice
from .vendors.headers import SPOT_NAMES
from .vocabulary import ticker, unpunctuated

ByName = dict[str, dict[str, float]]


def _by_name(rows: pl.DataFrame) -> ByName:
    """For each column but `name`, the first value that each name has."""
    firsts = {x: rows.select("name", x).drop_nulls().reverse() for x in rows.columns[1:]}
    return {x: {unpunctuated(name): value for name, value in y.rows()} for x, y in firsts.items()}


def read_spots(settings: Settings, zone: str) -> ByName:
    """The `spots` setting."""
    table = SideTable("spots", SPOT_NAMES, settings, zone)
    rows, reader = table.rows, table.reader
    names = by_value(rows[table.columns[table.first_of("underlying")]], ticker, pl.String)
    spots = reader.amounts(rows, table.first_of("spot"))
    table.require(names.is_not_null(), "names no underlying")
    table.require(spots.is_finite() & (spots > 0), "needs a positive spot")
    found = pl.select(name=names, spot=spots)
    if "dividend_yield" in table.columns:
        numbers = reader.numbers(rows, "dividend_yield")
        unit = column_unit("dividend_yield", table.columns["dividend_yield"], numbers, settings)
        yields, doubted = as_decimals("dividend_yield", numbers, unit)
        blank = ~reader.filled(rows, "dividend_yield")
        table.require(yields.is_finite() | blank, "has no readable yield")
        table.require(~doubted, f"may be in percent, so {unit_advice('dividend_yield')}")
        found = found.with_columns(dividend_yield=yields)
    differs = pl.col("name").is_first_distinct() != pl.struct(pl.all()).is_first_distinct()
    table.require(~found.select(differs).to_series(), "contradicts an earlier row")
    table.report(*table.columns)
    return _by_name(found)


def read_shares(plan: Plan, blocks: Iterable[pl.DataFrame]) -> None:
    """Note the price and the yield of each underlying that has a row of its own."""
    reader, parts = plan.reader, []
    for rows in blocks:
        symbols = reader.symbols(rows)
        is_share = plan.kinds(rows).is_in([SHARE, QUOTE]).fill_null(False)
        names = underlyings(written_names(reader.columns, rows, symbols))
        each = (reader.amounts(rows, "value") / reader.amounts(rows, "quantity")).abs()
        price = mark_of(reader, rows).replace(0, None).fill_null(each)
        part = pl.select(
            name=names, held=is_share, spot=reader.amounts(rows, "spot"), price=price
        ).with_columns(pl.when(pl.col("price").is_finite() & pl.col("held")).then("price"))
        if "dividend_yield" in reader.columns:
            numbers = reader.numbers(rows, "dividend_yield")
            yields, doubted = as_decimals("dividend_yield", numbers, plan.units["dividend_yield"])
            part = part.with_columns(dividend_yield=yields.set(doubted | ~is_share, None))
        parts.append(_firsts(part.drop_nulls("name")))
    # The column of spots comes first: a price beside the shares may be what was paid for them.
    held = (
        _firsts(pl.concat(parts))
        .filter("held")
        .with_columns(pl.col("spot").fill_null(pl.col("price")))
    )
    plan.of_shares = _by_name(held.drop("held", "price"))
    plan.share_names = {unpunctuated(x): x for x in held["name"] if unpunctuated(x) != x}


def _firsts(rows: pl.DataFrame) -> pl.DataFrame:
    first = pl.exclude("name", "held").drop_nulls().first()
    return rows.group_by("name", maintain_order=True).agg(pl.col("held").any(), first)
