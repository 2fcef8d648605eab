"""Infer the schema of a book from its flags, its titles and its first rows."""

import functools
import re
from collections.abc import Callable, Collection, Iterable, Mapping

import polars as pl

from ...tables.cells import as_text, share
from ...tables.messages import BookError, quoted
from ...tables.numbers import read_numbers
from ...tables.table import HEADING, Table, visible
from ..layouts.titles import Titles
from ..parsing.nested_names import is_flattened
from ..parsing.symbols import contracts_in
from ..parsing.units import RATIOS, ratios, typed_number
from ..parsing.vocabulary import columns_with_keys, key, plain, spelling
from ..settings import Settings, flag_for
from ..vendors import responses, statements, words
from ..vendors.headers import BAR, BOOK_NAMES, HOUR, MINUTE, QUOTE_FIELDS, SPOT_FIELDS
from .assign import assign, column_flag, reference_columns
from .exotics import LEVELS, settle_exotics
from .hints import add_hinted
from .infer_dates import counted_clues, infer_dates, infer_snapshot, infer_times
from .infer_prices import infer_prices, infer_units
from .instruments import FUTURES_OPTION, kinds_of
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
# In years. Hardly any option lasts longer.
_LONGEST = 10
NUMBERS = (
    *(*SPOT_FIELDS, "strike", "expiry", "days", *RATIOS, *QUOTE_FIELDS),
    *("quantity", "short_quantity", "multiplier", "value", "dividend_times", "dividend_amounts"),
    *("deliverable", "deliverable_cash", "cost", *LEVELS, "rebate", "cash"),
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
        return reader(numbers=NUMBERS)
    except BookError:
        # An ambiguity in a column that is not needed must not stop the run.
        return reader(numbers=[name for name in NUMBERS if name not in spare])


def _sort_rows(schema: Schema, sample: pl.DataFrame) -> pl.DataFrame:
    """Decide which kinds of row count as options, and return the sample's options."""
    reader, columns = schema.reader, schema.reader.columns
    if "detail" in columns:
        details = as_text(sample[columns["detail"]]).drop_nulls().unique()
        schema.skip_lots = words.SUMMARY in map(plain, details)
    kinds = kinds_of(reader, sample, schema.skip_lots)
    schema.marks_futures = bool(kinds.eq_missing(FUTURES_OPTION).any())
    schema.marks_stocks = schema.marks_futures and kinds.has_nulls()
    if schema.marks_stocks and reader.settings.asset == "future":
        schema.remarks.append("--asset future applies to the rows that the book marks as such")
    kinds = kinds.replace(FUTURES_OPTION, None)
    options = sample.filter(kinds.is_null()) if kinds.count() else sample
    if len(options) < len(sample):
        # A column that is blank for every option describes the shares, such as their next dividend.
        for name in columns.keys() & {"expiry", "vol", "dividend_times", "dividend_amounts"}:
            if name not in reader.settings.columns and not reader.filled(options, name).any():
                del columns[name]
    return options


def _check_expiries(schema: Schema, options: pl.DataFrame) -> None:
    """Refuse expiries that would be read as years, but are more likely to count days."""
    reader, name = schema.reader, schema.reader.columns.get("expiry")
    if name is None or "expiry" in reader.settings.columns or re.search("year|yr|yte", key(name)):
        return
    years = reader.amounts(options, "expiry").set(
        reader.times(options, "expiry")[0].is_null(), None
    )
    if share(years > _LONGEST) > 0.5 or ((years > _LONGEST).any() and (years % 1 == 0).all()):
        raise BookError(
            f"column {quoted(name)} holds numbers of up to {years.max()!s}, which could be days or "
            f"years: pass {column_flag('days', name)} or {column_flag('expiry', name)}"
        )


def _hinted_fields(
    columns: Mapping[str, str],
    sample: pl.DataFrame,
    needs: Collection[str],
    settings: Settings,
) -> set[str]:
    """The fields that would change the results, and that the user has not settled."""
    in_years = (
        "expiry" in columns and share(read_numbers(sample[columns["expiry"]]).values < 100) > 0.5
    )
    dated = settings.date is None and not in_years
    wanted = {
        "bid": bool({"quotes", "vol"} & {*needs})
        and settings.vol is None
        and not settings.columns.keys() & {*QUOTE_FIELDS},
        "date": dated,
        "time": dated,
        "currency": "positions" in needs,
    }
    return {field for field, matters in wanted.items() if matters} - settings.columns.keys()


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
    fields -= set() if "costs" in needs else {"cost"}
    nested = table.nested or is_flattened(table.header)
    keys = column_keys(visible(sample), settings, nested)
    columns = assign(visible(sample), keys, fields, spare, settings)
    settle_exotics(columns, visible(sample))
    if "vol" in needs and "vol" not in {*columns, *constants}:
        spare -= {*QUOTE_FIELDS}
    add_hinted(columns, sample, _hinted_fields(columns, sample, needs, settings))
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
    names, symbols = {*map(spelling, keys)}, reader.symbols(options)
    schema.us_broker = titles.us_broker or any(x <= names for x in statements.US_BROKER_COLUMNS)
    schema.us_listed = schema.us_broker or (symbols is not None and symbols["coded"].all())
    if key(columns.get("time", "")) == HOUR:
        schema.minutes = next(iter(columns_with_keys([MINUTE], keys)), None)
        # An hour's bar ends on its last second, so that the last one stays in its day.
        schema.time_shift = 3599 / 86_400 * (names >= BAR and not schema.minutes)
    schema.in_percent = names >= responses.IN_PERCENT
    infer_times(schema, options)
    infer_snapshot(schema, options, keys, blocks)
    # An account's title may mention any of its names, while a chain's names its one underlying.
    schema.underlying = None if "quantity" in columns and "symbol" in columns else titles.underlying
    infer_dates(schema, options, titles)
    infer_prices(schema, options, titles, spot_column)
    _check_expiries(schema, options)
    infer_units(schema, sample, options, units, rate_column if nested else None)
    mixed = len(options) < len(sample) and "dividend_yield" in columns
    if mixed and not reader.filled(options, "dividend_yield").any():
        constants["dividend_yield"] = 0
        remarks.append("options take the yield of their shares, or else none")
    schema.has_yields = "dividend_yield" in {*columns, *constants}
    typed = settings.date is not None and settings.date != "today"
    schema.dates_quotes = schema.has_quotes and not (typed or schema.has_own_vols)
    return schema
