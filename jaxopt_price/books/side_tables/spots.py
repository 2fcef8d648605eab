"""A spot, and perhaps a yield, for each underlying, from a table."""

import polars as pl

from ...tables.cells import by_value
from ..parsing.units import as_decimals, column_unit, unit_advice
from ..parsing.vocabulary import ticker, unpunctuated
from ..settings import Settings
from ..vendors.headers import SPOT_NAMES
from .table import SideTable

ByName = dict[str, dict[str, float]]


def by_name(rows: pl.DataFrame) -> ByName:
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
    return by_name(found)
