"""Read the terms of options: call or put, strike, exercise style and kind of underlying."""

import polars as pl

from ...tables.cells import by_value
from ...tables.numbers import divided
from ..columns.instruments import on_futures
from ..vendors.listings import LISTINGS
from ..vendors.words import EUROPEAN, FUTURES, SIDES, STRIKE_LETTERS, TRUTHS
from .rows import Rows


def lettered_sides(read: Rows) -> pl.Series | None:
    """Read call or put from strikes such as 100.00C, or return None if there are none."""
    if "strike" not in read.columns or read.cells("strike").dtype != pl.String:
        return None
    if not read.cells("strike").str.contains("[CP]").any():
        return None
    return read.cells("strike").str.extract(STRIKE_LETTERS, 2) == "C"


def sides(read: Rows) -> pl.Series:
    field = "is_call" if "is_call" in read.columns else "type"
    values = read.word(field, TRUTHS if field == "is_call" else SIDES)
    if (lettered := lettered_sides(read)) is not None:
        read.fault(values != lettered, "type disagrees with the strike's letter")
        values = values.zip_with(read.reader.filled(read.rows, field), lettered)
    if read.symbols is not None:
        values = read.or_symbol(field, values, read.symbols["is_call"], 0)
    if (
        field not in read.columns
        and not values.count()
        and "vol" in read.schema.needs
        and "smile" in read.schema.needs
    ):
        return read.repeat(True, pl.Boolean)  # a call's vol is a put's too
    return read.check(field, values, "is not call or put")


def strikes(read: Rows, spot: pl.Series) -> pl.Series:
    values = divided(read.reader.amounts(read.rows, "strike"), read.schema.strike_divisor)
    if read.symbols is not None:
        theirs, other = read.symbols["strike"], read.symbols["other_strike"]
        # Brokers write a strike of zero where they leave it to the symbol.
        values = theirs.zip_with(((values == 0) & theirs.is_not_null()).fill_null(False), values)
        if other.count():
            # The two readings are a thousand times apart, so the strike or the spot decides.
            guide = values.fill_null(spot)
            far, near = ((x / guide).log10().abs() for x in (theirs, other))
            theirs = other.zip_with(((far > 2) & (near < 1)).fill_null(False), theirs)
        values = read.or_symbol("strike", values, theirs, 0.011)
    return read.check("strike", values, "is not a number")


def styles(read: Rows) -> pl.Series:
    if read.settings.exercise:
        return read.repeat(read.settings.exercise == "european", pl.Boolean)
    values = read.word("exercise", EUROPEAN)
    read.check("exercise", values, "is not American or European", optional=True)
    listed = by_value(read.roots["root"], lambda root: LISTINGS[root].european, pl.Boolean)
    return values.fill_null(listed).fill_null(False)


def futures(read: Rows) -> pl.Series:
    """Whether each row is a future or an option on one."""
    schema, asset = read.schema, read.settings.asset
    if asset == "stock" or (asset == "future" and not schema.marks_futures):
        marked = read.repeat(asset == "future", pl.Boolean)
    else:
        marked = on_futures(read.reader, read.rows)
        if schema.on_forwards and read.symbols is not None:
            marked |= read.symbols["coin"].fill_null(False)
    said = read.word("asset", FUTURES)
    return read.check("asset", said, "is not stock or future", optional=True).fill_null(marked)


def yields(read: Rows, future: pl.Series, rate: pl.Series, days: pl.Series) -> pl.Series:
    """Read the yields. A future has none, which a book may show as a blank or as the rate."""
    before, values = read.faults, read.of_underlying("dividend_yield", days, 0)
    if not future.any():
        return values
    read.faults = before.zip_with(
        future & ~read.reader.filled(read.rows, "dividend_yield"), read.faults
    )
    # Where the book itself says which rows are futures, the flag is for the others.
    mixed = read.schema.marks_stocks or "asset" in read.columns
    if not (mixed and read.settings.dividend_yield is not None):
        paying = future & (values != 0) & values.ne_missing(rate)
        read.fault(paying.fill_null(False), "a future has no dividend_yield")
    return values.set(future, 0)
