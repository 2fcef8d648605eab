"""Infer the schema of a book from its flags, its titles and its first rows."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping

import polars as pl

from ...tables.cells import as_text
from ...tables.messages import BookError, quoted
from ...tables.table import HEADING, Table, visible
from ..layouts.titles import Titles
from ..parsing.symbols import contracts_in
from ..parsing.units import RATIOS, ratios, typed_number
from ..parsing.vocabulary import plain
from ..settings import Settings, flag_for
from ..vendors import statements, words
from ..vendors.headers import BOOK_NAMES, QUOTE_FIELDS, SPOT_FIELDS
from .assign import assign, reference_columns
from .infer_dates import counted_clues, infer_dates, infer_snapshot, infer_times
from .infer_prices import infer_prices, infer_units
from .instruments import FUTURES_OPTION, NO_POSITION, kinds_of
from .reader import Reader
from .schema import Schema
from .snapshots import column_keys
from .times import book_zone, exchange_close, expiry_time
from .underlyings import listed_roots, written_names

# What a command may need besides the contract and its rates, and the fields that give it. Where
# they are not needed they still help, to tell shares from options and to check a vol.
NEEDS = {
    "quotes": QUOTE_FIELDS,
    "positions": ("quantity", "short_quantity", "direction", "multiplier"),
}
_ZONE_ROWS = 500
_NUMBERS = (
    *(*SPOT_FIELDS, "strike", "expiry", "days", *RATIOS, *QUOTE_FIELDS),
    *("quantity", "short_quantity", "multiplier", "value", "dividend_times", "dividend_amounts"),
)
# The fields that each flag replaces.
_FLAGS = {
    **{name: (name,) for name in (*RATIOS, "multiplier", "exercise", "asset")},
    "spot": SPOT_FIELDS,
    "curve": ("rate",),
    "date": ("date", "time"),
    "expiry": ("expiry", "days"),
}


def _flags(settings: Settings) -> dict[str, float]:
    return {
        name: typed_number(name, given, RATIOS[name].typical if name in ratios(settings) else None)
        for name in (*RATIOS, "spot", "multiplier")
        if (given := getattr(settings, name)) is not None
    }


def _reader(
    columns: dict[str, str],
    spare: Collection[str],
    table: Table,
    titles: Titles,
    sample: pl.DataFrame,
    blocks: Callable[[], Iterable[pl.DataFrame]],
    settings: Settings,
) -> Reader:
    top = sample.head(_ZONE_ROWS)
    symbols = contracts_in(columns, top)
    names = written_names(columns, top, symbols)
    names = names.fill_null(titles.underlying) if titles.underlying else names
    roots = listed_roots(columns, top, symbols, names)["root"].filter(names.is_not_null())
    month_first = titles.month_first or any(
        as_text(sample[column]).str.contains(f"(?i){statements.MONTH_FIRST}").any()
        for name, column in columns.items()
        if name == "description"
    )
    reader = functools.partial(
        Reader,
        *(columns, blocks, settings, table.separator),
        dates=("expiry", "date", "dividend_times"),
        zone=book_zone(settings, set(roots.unique())),
        clues=functools.partial(counted_clues, titles, sample),
        vendor_order="mdy" if month_first else None,
    )
    try:
        return reader(numbers=_NUMBERS)
    except BookError:
        # An ambiguity in a column that is not needed must not stop the run.
        return reader(numbers=[name for name in _NUMBERS if name not in spare])


def _sort_rows(schema: Schema, sample: pl.DataFrame) -> pl.DataFrame:
    """Decide which kinds of row count as options, and return the sample's options."""
    reader, columns = schema.reader, schema.reader.columns
    if "detail" in columns:
        details = as_text(sample[columns["detail"]]).drop_nulls().unique()
        schema.skip_lots = words.SUMMARY in map(plain, details)
    kinds = kinds_of(reader, sample, schema.skip_lots)
    futures = kinds.eq_missing(FUTURES_OPTION)
    schema.marks_futures = bool(futures.any())
    if schema.marks_futures and schema.takes_futures:
        if reader.settings.asset and kinds.has_nulls():
            schema.remarks.append("--asset future applies to the rows that the book marks as such")
        kinds = schema.kinds(sample)
    elif schema.marks_futures:
        alone = (futures | kinds.is_in([*NO_POSITION, "future"]).fill_null(False)).all()
        settings = reader.settings
        told = (
            "dividend_yield" in schema.constants or "forwards" in schema.needs or settings.surface
        )
        own = reader.filled(sample, "dividend_yield").filter(futures).any()
        schema.futures_by_yield = bool(own or (alone and (told or settings.spots is not None)))
        kinds = schema.kinds(sample)
    options = sample.filter(kinds.is_null()) if kinds.count() else sample
    if len(options) < len(sample):
        # A column that is blank for every option describes the shares, such as their next dividend.
        for name in columns.keys() & {"expiry", "vol", "dividend_times", "dividend_amounts"}:
            if name not in reader.settings.columns and not reader.filled(options, name).any():
                del columns[name]
    return options


def infer_schema(
    table: Table,
    sample: pl.DataFrame,
    blocks: Callable[[], Iterable[pl.DataFrame]],
    titles: Titles,
    units: Mapping[str, str],
    needs: Collection[str],
    settings: Settings,
) -> Schema:
    """Decide everything that holds for the whole book, from its titles and its first rows.

    `units` are the cells of a row of units, by column.
    """
    constants = _flags(settings)
    spare = {"value", "currency", "description", "root", "instrument", "detail"}
    spare |= {name for need, fields in NEEDS.items() if need not in needs for name in fields}
    fields = BOOK_NAMES.keys() - ({"vol"} if "vol" not in needs or "vol" in constants else set())
    keys = column_keys(visible(sample), settings, table.nested)
    columns = assign(visible(sample), keys, fields, spare, settings)
    if "vol" in needs and "vol" not in {*columns, *constants}:
        spare -= {*QUOTE_FIELDS}
    if HEADING in sample:
        columns.setdefault("underlying", HEADING)
    if "days" not in columns and "day" in units.get(columns.get("expiry", ""), "").lower():
        columns["days"] = columns.pop("expiry")
    if "type" in columns:
        columns.pop("is_call", None)
    spot_column, date_column, rate_column = map(columns.get, ("spot", "date", "rate"))
    remarks = [
        f"{flag_for(flag)} replaces column {quoted(columns.pop(name))}"
        for flag, replaced in _FLAGS.items()
        for name in replaced
        if getattr(settings, flag) is not None and name in columns
    ]
    reader = _reader(columns, spare, table, titles, sample, blocks, settings)
    close = exchange_close(settings, reader.calendar.timezone)
    schema = Schema(reader, needs, constants, remarks, close, expiry_time(settings))
    schema.reference_columns = reference_columns(visible(sample), keys)
    schema.replaced_dates = None if settings.date is None else date_column
    options = _sort_rows(schema, sample)
    infer_times(schema, options)
    infer_snapshot(schema, options, keys, blocks)
    # An account's title may mention any of its names, while a chain's names its one underlying.
    schema.underlying = None if "quantity" in columns and "symbol" in columns else titles.underlying
    infer_dates(schema, options, titles)
    infer_prices(schema, options, titles, spot_column)
    infer_units(schema, sample, options, units, rate_column if table.nested else None)
    mixed = len(options) < len(sample) and "dividend_yield" in columns
    if mixed and not reader.filled(options, "dividend_yield").any():
        constants["dividend_yield"] = 0
        remarks.append("options take the yield of their shares, or else none")
    return schema
