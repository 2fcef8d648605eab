"""Read the size of each position, and its quotes and vol."""

import polars as pl

from ...tables.numbers import read_numbers
from ..columns.quotes import mark_of, quote_in
from ..columns.sizes import confirmed_sizes
from ..vendors.headers import QUOTE_FIELDS
from ..vendors.listings import PREMIUM_COINS
from ..vendors.words import DIRECTIONS, PLACEHOLDER_VOL
from .rows import Rows


def multipliers(read: Rows) -> pl.Series:
    """Read multipliers from a flag or a column, else from the symbol or the row's value."""
    values = read.number("multiplier", optional=True)
    if read.schema.sizes and "multiplier" in read.columns:
        values = values.replace(0, None)  # a zero is left for the market value to decide
    if read.symbols is not None:
        values = values.fill_null(read.symbols["multiplier"])
    if values.has_nulls() and (sizes := read.schema.sizes):
        own, tested = confirmed_sizes(read.reader, read.rows)
        values = values.fill_null(own.set(~(tested & sizes.by_row), None)).fill_null(sizes.usual)
    if "multiplier" not in read.columns:
        values = values.fill_null(1)
    read.fault(values <= 0, "multiplier must be positive")
    return read.check("multiplier", values, "is not a number")


def positions(read: Rows, multiplier: pl.Series | float) -> pl.Series:
    quantity = read.number("quantity", 1)
    if "direction" in read.columns:
        sign = read.word("direction", DIRECTIONS, pl.Float64)
        read.check("direction", sign, "is not buy or sell")
        read.fault((quantity < 0) & (sign > 0), "quantity is negative on a long position")
        quantity = quantity.abs() * sign
    position = quantity * multiplier
    if "value" in read.columns and "direction" not in read.columns:
        ratio = read.reader.amounts(read.rows, "value") / (
            position * mark_of(read.reader, read.rows)
        )
        unsigned = ratio.is_between(-1.01, -0.99) & (quantity > 0)
        read.fault(unsigned, "quantity is positive but value is negative: sign the quantity")
    read.fault(position.is_infinite() | position.is_nan(), "quantity must be finite")
    return position


def quotes(read: Rows, spot: pl.Series, marked: bool = False) -> dict[str, pl.Series]:
    """Read `bid`, `ask` and `price` in money. If `marked`, the price is the position's mark."""
    fields = [field for field in QUOTE_FIELDS if field in read.columns]
    found = {field: quote_in(read.reader, read.rows, field) for field in fields}
    for field, values in found.items():
        written = read.reader.amounts(read.rows, field) if values.has_nulls() else values
        read.check(field, written, "is not a number", optional=True)
    if {"price", "bid", "ask"} <= found.keys():
        # Beside a live quote, a price of zero means that nothing traded.
        idle = (found["price"] == 0) & (found["ask"] > 0) & (found["bid"] > 0)
        found["price"] = found["price"].set(idle.fill_null(False), None)
    if marked:
        found.pop("last", None)
        found["price"] = mark_of(read.reader, read.rows)
        if not fields:
            position = positions(read, multipliers(read))
            found["price"] = read.reader.amounts(read.rows, "value").abs() / position.abs()
    if read.schema.coin_price is None:
        return found
    if read.schema.coin_price:
        spot = read_numbers(read.rows[read.schema.coin_price], min(read.reader.marks)).values
    spot = spot.zip_with(read.names.is_in(PREMIUM_COINS).fill_null(True), read.repeat(1))
    return {field: values * spot for field, values in found.items()}


def vols(read: Rows, spot: pl.Series) -> dict[str, pl.Series]:
    """Read the `vol` and, where it is blank or `suspect`, the quotes that imply it or test it."""
    schema, held = read.schema, "quantity" in read.columns
    if "vol" in schema.constants or not schema.has_quotes:
        return {"vol": read.number("vol")}
    vol = read.number("vol", optional=True)
    tiny = vol.is_between(0, PLACEHOLDER_VOL) & ((vol > 0) | schema.ordinary_vols)
    found = {"vol": vol, "suspect": tiny.fill_null(False)}
    found |= dict.fromkeys(("bid", "ask", "price"), read.repeat(None))
    if vol.has_nulls() or tiny.any():
        before = read.faults
        found |= quotes(read, spot, held)
        read.faults = read.faults.zip_with(vol.is_null(), before)
        if not held:
            # A broker's mark of zero is a value. In a chain it means that nothing traded.
            found["price"] = found["price"].set((found["price"] == 0) & vol.is_null(), None)
        unquoted = pl.select(pl.coalesce(found[x] for x in ("bid", "ask", "price"))).to_series()
        if "vol" in read.columns:
            read.fault(vol.is_null() & unquoted.is_null(), "vol is missing")
    return found
