"""Refuse a book that lacks a required field, and suggest the columns that might hold it."""

import difflib

import polars as pl

from ...tables.cells import share
from ...tables.messages import BookError, listed, quoted
from ...tables.table import HEADING, visible
from ..columns.assign import has_numbers
from ..columns.instruments import SHARE, stated_kinds
from ..columns.quotes import mark_of
from ..columns.schema import Schema
from ..contracts.rows import Rows
from ..contracts.terms import lettered_sides
from ..contracts.times import valuations
from ..parsing.vocabulary import key, named, words
from ..vendors.headers import BOOK_NAMES

_FLAGS = {"spot": "--spot", "vol": "--vol", "expiry": "--expiry"}


def _likeness(column: str, field: str) -> float:
    names = [name for name in BOOK_NAMES[field] if len(name) > 1]
    close = max(difflib.SequenceMatcher(None, key(column), name).ratio() for name in names)
    within = any(name in words(column) or (len(name) > 3 and name in key(column)) for name in names)
    return close + within


def likely_columns(field: str, sample: pl.DataFrame, taken: list[str]) -> list[str]:
    """Return the unused columns that are named like the field, or else whose cells fit it."""
    free = [cells for cells in visible(sample) if cells.name not in taken and cells.count()]
    if field != "expiry":
        free = [cells for cells in free if has_numbers(cells, field) != (field == "type")] or free
    ranked = sorted((x.name for x in free), key=lambda name: -_likeness(name, field))
    return [name for name in ranked if _likeness(name, field) > 0.7] or ranked


def _holds_only_shares(schema: Schema, sample: pl.DataFrame, kinds: pl.Series) -> bool:
    """Whether the book shows that it holds only shares.

    This needs positive evidence, since options under unknown headers also look like shares.
    """
    if not (kinds == SHARE).any() or kinds.null_count() > (kinds == SHARE).sum() / 4:
        return False
    if HEADING in sample:
        return True
    shares = sample.filter(kinds == SHARE)
    said = (stated_kinds(schema.reader, shares) == SHARE).fill_null(False)
    value, quantity, spot = (
        schema.reader.amounts(shares, x) for x in ("value", "quantity", "spot")
    )
    size = (value / (quantity * mark_of(schema.reader, shares).fill_null(spot))).abs()
    tested = (size.is_finite() & (size > 0)).fill_null(False)
    return share((said | size.is_between(0.9, 1.1).fill_null(False)).filter(said | tested)) > 0.5


def check_complete(schema: Schema, sample: pl.DataFrame, name: str) -> None:
    """Refuse a book that lacks a field in every row."""
    read, settings = Rows(schema, sample), schema.reader.settings
    kinds, have = schema.kinds(sample), {*read.columns, *schema.constants}

    def lacking(what: str, field: str, flag: str | None = None) -> BookError:
        if sample.is_empty():
            return BookError(f"{name} has no rows under its header")
        flag = flag or _FLAGS.get(field)
        likely = likely_columns(field, sample, list(read.columns.values()))
        hint = f" (the likeliest: {listed(likely[:6])})" * bool(likely)
        if field == "spot" and schema.implies_forwards and schema.has_quotes:
            flag = f"{flag}, or --spot implied to take it from the calls and puts"
        advice = f"pass {flag}, or " if flag else ""
        return BookError(
            f"{name} has no {what}: {advice}name its column with --column {field}=NAME{hint}"
        )

    flag: str | None
    if _holds_only_shares(schema, sample, kinds):
        have |= {"symbol", "vol", "rate"}
    if lettered_sides(read) is not None or {"vol", "smile"} <= {*schema.needs}:
        have.add("type")
    terms = {"strike": (), "type": ("is_call",), "expiry": ("days", "expiry_day")}
    for field, others in terms.items():
        if not have & {field, "symbol", "description", *others}:
            raise lacking("call or put type" if field == "type" else field, field)
    if schema.given.by_name and len(sample) and not read.names.count():
        raise BookError(
            f"the spots are by underlying, but {name} names none: point to its column with "
            "--column underlying=NAME, or give one spot in place of the table"
        )
    sources = {*have, *schema.given.fields, *schema.of_shares.fields}
    if not (sources & {"spot", "spot_bid"} or schema.implies_spots):
        names = read.names.filter(kinds.is_null()).drop_nulls().unique().sort()
        if valuations(read).local.floor().drop_nulls().n_unique() > 1:
            flag = "--spots FILE with the columns underlying, date and spot"
            raise lacking("spot for its several dates", "spot", flag)
        if len(names) > 1:
            flag = "--spots FILE with the columns underlying and spot"
            raise lacking(f"spot for {listed(names, 40)}", "spot", flag)
        raise lacking("spot", "spot")
    if "rate" not in have and settings.curve is None:
        raise BookError(f"{name} has no rate: pass --rate (such as 0.04 or 4%) or --curve")
    if "vol" in schema.needs and "vol" not in have and not schema.has_quotes:
        valued = {"value", "quantity"} <= have
        flag = "--multiplier 100 to take the prices from the values, or --vol" if valued else None
        raise lacking("vol, nor a price that implies one", "vol", flag)
    if "quotes" in schema.needs and "price" not in have and not {"bid", "ask"} <= have:
        if vols := named(BOOK_NAMES["vol"], visible(sample)):
            raise BookError(
                f"{name} has the vols {quoted(vols[0])}, and no prices to imply them from: price "
                "gives the prices, and calibrate fits the vols; name any prices with --column "
                "price=NAME"
            )
        field = "ask" if "bid" in have else "bid" if "ask" in have else "price"
        raise lacking("price, nor both bid and ask", field)
    if key(read.columns.get("price", "")) in BOOK_NAMES["vol"]:
        raise BookError(
            f"column {quoted(read.columns['price'])} holds vols, not prices: leave out --column "
            "price"
        )
    for field, other in (("times", "amounts"), ("amounts", "times")):
        if f"dividend_{field}" in have and f"dividend_{other}" not in have:
            raise BookError(
                f"{name} has dividend {field} but no {other}: pass "
                f"--column dividend_{other}=NAME, or --column dividend_{field}= to leave them out"
            )
