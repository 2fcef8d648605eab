"""Read the size of each position, and its quotes and vol."""

from typing import Any

import numpy as np
import polars as pl

from ...tables.cells import as_text, by_value
from ...tables.numbers import read_numbers
from ...timekeeping.zero_curve import zero_rates_at
from ..columns.instruments import on_futures
from ..columns.quotes import mark_of, quote_in
from ..columns.schema import Schema
from ..columns.sizes import confirmed_sizes
from ..parsing.vocabulary import key
from ..vendors.headers import COIN_FORWARDS, LAST_TRADES, QUOTE_FIELDS
from ..vendors.listings import CURRENCIES, INDIA, LISTINGS, MINI_ROOT, NEW_YORK, PREMIUM_COINS
from ..vendors.words import DIRECTIONS, PLACEHOLDER_VOL
from .rows import Rows
from .terms import futures


def currencies(read: Rows) -> pl.Series:
    """Read each row's currency from its column, or else take that of the option's exchange."""
    written = read.repeat(None, pl.String)
    if "currency" in read.columns:
        text = as_text(read.cells("currency")).str.strip_chars().str.to_uppercase()
        written = text.set(~read.reader.filled(read.rows, "currency"), None)
    listed = by_value(read.roots["root"], lambda x: CURRENCIES.get(LISTINGS[x].zone), pl.String)
    if read.symbols is not None and "currency" not in read.columns:
        listed = listed.set(listed.is_null() & read.symbols["coded"], "USD")
    return written.fill_null(listed)


def _usual_sizes(read: Rows) -> pl.Series:
    """Return the size of each option whose symbol or broker shows where it is listed."""
    zone = by_value(read.roots["root"], lambda x: LISTINGS[x].zone, pl.String)
    in_us = pl.lit(read.schema.us_broker)
    sizes: Any = pl.when(futures(read) & (not read.schema.on_forwards)).then(None)
    if (symbols := read.symbols) is not None:
        named = pl.lit(symbols["is_call"].is_not_null())
        in_us |= symbols["coded"] | (named & (currencies(read) == "USD"))
        sizes = sizes.when(symbols["coin"]).then(1.0)
        sizes = sizes.when(symbols["coded"] & symbols["root"].str.contains(MINI_ROOT)).then(10.0)
        # India's brokers count units, and not lots.
        in_units = key(read.columns.get("quantity", "")).endswith("quantity")
        sizes = sizes.when((symbols["listing"] == INDIA) & in_units).then(1.0)
    in_us |= "deliverable" in read.columns
    sizes = sizes.when(in_us & (zone.fill_null(NEW_YORK) == NEW_YORK)).then(100.0)
    return read.repeat(None).fill_null(pl.select(sizes).to_series())


def known_multipliers(read: Rows) -> pl.Series:
    """Read multipliers from a flag or a column, else from the symbol, the value or the market."""
    values = read.number("multiplier", optional=True)
    if "multiplier" in read.columns and read.schema.sizes:
        values = values.replace(0, None)  # a zero is left for the market value to decide
    if read.symbols is not None:
        # After a reverse split a contract delivers fewer shares, and keeps its multiplier.
        shares = read.symbols["deliverable"]
        shares = shares.set((read.adjusted & (shares < 100)).fill_null(False), 100)
        values = values.fill_null(read.symbols["multiplier"]).fill_null(shares)
    if values.has_nulls() and (sizes := read.schema.sizes):
        own, tested = confirmed_sizes(read.reader, read.rows)
        # The size of the stocks' options says nothing about those on futures.
        apart = futures(read) & read.schema.marks_stocks
        values = values.fill_null(own.set(~(tested & (apart | sizes.by_row)), None))
        values = values.fill_null(read.repeat(sizes.usual).set(apart, None))
    return values.fill_null(_usual_sizes(read)) if values.has_nulls() else values


def multipliers(read: Rows) -> pl.Series:
    """Return the `known_multipliers`. Only an option that is given by its terms defaults to 1."""
    values = known_multipliers(read)
    if "multiplier" not in read.columns and values.has_nulls():
        listed = on_futures(read.reader, read.rows)
        if read.symbols is not None:
            listed |= read.symbols["is_call"].is_not_null()
        values = values.fill_null(read.repeat(1).set(listed, None))
        read.fault(values.is_null(), "multiplier is missing: give it in a column, or --multiplier")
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


def zero_rates(
    contracts: pl.DataFrame, years: np.ndarray, curve: tuple[np.ndarray, np.ndarray] | None
) -> np.ndarray:
    """Each contract's rate up to its `years`."""
    return contracts["rate"].to_numpy() if curve is None else zero_rates_at(*curve, years)


def discounted(
    schema: Schema, contracts: pl.DataFrame, curve: tuple[np.ndarray, np.ndarray] | None
) -> pl.DataFrame:
    """Discount the premiums that `quotes` has converted from a coin at the coin's forward."""
    if key(schema.coin_price or "") not in COIN_FORWARDS:
        return contracts
    rate = zero_rates(contracts, years := contracts["expiry"].to_numpy(), curve)
    in_coins = contracts["underlying"].is_in(PREMIUM_COINS).fill_null(True).to_numpy()
    factor = pl.Series(np.exp(-np.nan_to_num(rate * years) * in_coins))
    return contracts.with_columns(pl.col(x) * factor for x in QUOTE_FIELDS if x in contracts)


def vols(read: Rows, spot: pl.Series) -> dict[str, pl.Series]:
    """Read the `vol`, and the quotes that imply it if `from_quotes`, or test it if `suspect`."""
    schema, held, own = read.schema, "quantity" in read.columns, read.schema.has_own_vols
    if "vol" in schema.constants and not schema.implies_spots:
        return {"vol": read.number("vol")}
    before, vol = read.faults, read.number("vol", optional=schema.has_quotes)
    tiny = (vol.is_between(0, PLACEHOLDER_VOL) & ((vol > 0) | schema.ordinary_vols)).fill_null(
        False
    )
    if not schema.has_quotes:
        read.fault(tiny & (not own), "vol is missing: a vendor writes zero, or nearly, for none")
        return {"vol": vol}
    found = dict.fromkeys(("bid", "ask", "price"), read.repeat(None))
    from_quotes = vol.is_null()
    if not own or vol.has_nulls() or tiny.any() or schema.implies_spots:
        of_vols, read.faults = read.faults, before
        found |= quotes(read, spot, held)
        bid, ask, price = (found[name] for name in ("bid", "ask", "price"))
        if not own:
            # A chain's last trade may be days old, so a vendor's vol is better than that.
            marked = held or key(read.columns.get("price", "")) not in LAST_TRADES
            usable = ((price > 0) & marked) | ((bid >= 0) & (ask >= bid) & (ask > 0))
            from_quotes |= usable.fill_null(False)
        # A row is judged only by the cells that it uses.
        unread = of_vols.set(from_quotes & (not own), None)
        read.faults = unread.fill_null(read.faults.set(~from_quotes, None)).fill_null(before)
        if not held:
            # A broker's mark of zero is a value. In a chain it means that nothing traded.
            found["price"] = price.set((price == 0) & from_quotes, None)
        if "vol" in read.columns:
            unquoted = found["bid"].is_null() & found["ask"].is_null() & found["price"].is_null()
            read.fault(vol.is_null() & unquoted, "vol is missing")
    return found | {"vol": vol, "suspect": tiny & ~from_quotes, "from_quotes": from_quotes}
