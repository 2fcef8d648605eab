"""The schema of a book, from the evidence of its flags, its titles and its first rows."""

import contextlib
import functools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

import polars as pl

from ...tables.cells import as_text, share
from ...tables.dates import MAX_YEARS, Calendar, Clue
from ...tables.messages import BookError, quoted
from ...tables.numbers import divided, read_numbers
from ...tables.table import DIVIDER, HEADING, Table, visible
from ...timekeeping.instants import as_moment, to_local
from ..layouts.titles import Titles
from ..parsing.symbols import contracts_in
from ..parsing.units import RATIOS, column_unit, ratios, typed_number
from ..parsing.vocabulary import plain
from ..settings import Settings, flag_for
from ..vendors import responses, statements, words
from ..vendors.headers import BOOK_NAMES, QUOTE_FIELDS
from ..vendors.listings import PREMIUM_COINS
from .assign import assign, witnesses
from .instruments import FUTURES_OPTION, NO_POSITION, kinds_of
from .quotes import check_prices, in_coins, mark_of, sizes_in
from .reader import Reader
from .schema import Schema
from .snapshots import column_keys, snapshot_time
from .times import book_zone, exchange_close, expiry_time, given_times, midnight_is_a_time
from .underlyings import listed_roots, underlyings, written_names

# What a command may need besides the contract and its rates, and the fields that give it. Where
# they are not needed they still help, to tell shares from options and to check a vol.
NEEDS = {"quotes": QUOTE_FIELDS, "positions": ("quantity", "direction", "multiplier")}
_ZONE_ROWS = 500
_SPOTS = ("spot", "spot_bid", "spot_ask")
_NUMBERS = (
    *(*_SPOTS, "strike", "expiry", "days", *RATIOS, *QUOTE_FIELDS),
    *("quantity", "multiplier", "value", "dividend_times", "dividend_amounts"),
)
# The fields that each flag replaces.
_FLAGS = {
    **{name: (name,) for name in (*RATIOS, "multiplier", "exercise", "asset")},
    "spot": _SPOTS,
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


def _counted_clues(titles: Titles, sample: pl.DataFrame, reader: Reader) -> Iterator[Clue]:
    """An expiry less the days to it is the valuation date, which shows that date's order."""
    calendar, known = Calendar(None, reader.calendar.timezone), []
    days = reader.amounts(sample, "days")
    with contextlib.suppress(BookError):
        known += [day - count for text, count in titles.counted if (day := calendar.day(text))]
        if (symbols := reader.symbols(sample)) is not None:
            known.extend((symbols["day"] - days).drop_nulls().unique())
        elif "expiry" in reader.columns:
            expiries = calendar.days(sample[reader.columns["expiry"]])
            known.extend((expiries - days).drop_nulls().unique())
    return ((text, day) for text in titles.dates[:1] for day in known)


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
        clues=functools.partial(_counted_clues, titles, sample),
        habit="mdy" if month_first else None,
    )
    try:
        return reader(numbers=_NUMBERS)
    except BookError:
        # A doubt about a column that is not needed stops nothing.
        return reader(numbers=[name for name in _NUMBERS if name not in spare])


def _sort_rows(schema: Schema, sample: pl.DataFrame) -> pl.DataFrame:
    """Settle what counts as an option, and give the sample's options."""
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
        # What is blank for every option is about the shares, as their next dividend is.
        for name in columns.keys() & {"expiry", "vol", "dividend_times", "dividend_amounts"}:
            if name not in reader.settings.columns and not reader.filled(options, name).any():
                del columns[name]
    return options


def _expiry_from_dividers(reader: Reader, sample: pl.DataFrame, titles: Titles) -> bool:
    """Whether only the dividers give expiries: a column of them may lack the year."""
    if DIVIDER not in sample or not (sample[DIVIDER].count() or titles.expiry):
        return False
    if "expiry" in reader.columns:
        return not any(x.count() for x in reader.times(sample, "expiry"))
    return not reader.columns.keys() & {"symbol", "description", "days"}


def _settle_times(schema: Schema, options: pl.DataFrame) -> None:
    """What gives the valuation its time of day."""
    reader, settings = schema.reader, schema.reader.settings
    symbols = reader.symbols(options)
    on_coins = symbols is not None and share(symbols["coin"]) > 0.5
    schema.midnight_is_a_time = midnight_is_a_time(reader, options, on_coins)
    schema.constants |= given_times(settings, reader.calendar.timezone, on_coins)
    if settings.date is None and "time" not in reader.columns:
        schema.snapshot_time = snapshot_time(reader.columns)


def _settle_snapshot(
    schema: Schema,
    options: pl.DataFrame,
    keys: Mapping[str, str],
    blocks: Callable[[], Iterable[pl.DataFrame]],
) -> None:
    """One valuation for a response that lists each contract once, with its last quote's time."""
    reader, columns = schema.reader, schema.reader.columns
    if "date" not in columns or "date" in reader.settings.columns:
        return
    cells, in_utc = options[columns["date"]], set(keys.values()) >= responses.IN_UTC
    in_utc = in_utc and not reader.settings.timezone and cells.n_unique() == 1
    if keys[cells.name] != responses.UPDATED and not in_utc:
        return
    terms = [
        columns[x] for x in ("underlying", "symbol", "type", "strike", "expiry") if x in columns
    ]
    if not terms or pl.concat(x.select(terms) for x in blocks()).is_duplicated().any():
        return
    calendar = Calendar(reader.calendar.order, "UTC") if in_utc else reader.calendar
    instants = calendar.instants(cells, False)
    if (instant := instants.quantile(0.9, "lower")) is not None:
        local = to_local(pl.Series([instant]), reader.calendar.timezone)[0]
        schema.constants |= {"date": local, "instant": instant}
        schema.remarks.append(
            f"valuation at {as_moment(local)}, from column {quoted(columns.pop('date'))}"
        )


def _settle_dates(schema: Schema, options: pl.DataFrame, titles: Titles) -> None:
    reader, columns, constants = schema.reader, schema.reader.columns, schema.constants
    dates, symbols = list(titles.dates), reader.symbols(options)
    dated = "date" in columns or "date" in constants
    if {"days", "expiry"} <= columns.keys():
        # Dates are of no use without a valuation date, but a count of days is.
        in_years = (reader.amounts(options, "expiry") <= MAX_YEARS).any()
        titled = dates and not titles.in_footer
        del columns["days" if dated or titled or in_years else "expiry"]
    if symbols is not None and symbols["is_call"].count():
        unread = "expiry" in columns and not any(x.count() for x in reader.times(options, "expiry"))
        if unread and "expiry" not in reader.settings.columns:
            del columns["expiry"]
        exact = not (symbols["coded"] | symbols["monthly"]).any()
        if exact and (dated or dates) and "days" not in reader.settings.columns:
            columns.pop("days", None)
        if symbols["monthly"].any() and not columns.keys() & {"days", "expiry"}:
            schema.remarks.append("an expiry given as a month is taken to be its third Friday")
    if reader.settings.expiry is None and _expiry_from_dividers(reader, options, titles):
        columns["expiry"], schema.first_expiry = DIVIDER, titles.expiry
        above = not schema.first_expiry and options[DIVIDER][0] is None
        if above and dates and (len(dates) > 1 or dated or dates[0] in dict(titles.counted)):
            schema.first_expiry = dates[-1]
    if not dated and dates and (day := reader.calendar.day(dates[0])):
        count = dict(titles.counted).get(dates[0], 0)
        constants["date"] = day - count
        before = f"{count} days before " * bool(count)
        schema.remarks.append(
            f"valuation date {before}{quoted(dates[0])}, from the title or footer"
        )


def _strike_divisor(schema: Schema, options: pl.DataFrame, spots: pl.Series) -> float:
    reader = schema.reader
    if reader.settings.strike_unit or "strike" not in reader.columns:
        return 1000 if reader.settings.strike_unit == "thousandths" else 1
    strike, name = reader.amounts(options, "strike"), quoted(reader.columns["strike"])
    if (symbols := reader.symbols(options)) is not None:
        if share((strike / symbols["strike"]).is_between(999, 1001)) < 0.5:
            return 1
        # A short symbol may itself be in either unit, and then only the spot can tell.
        if symbols["other_strike"].count() and share(strike / spots < 20) > 0.5:
            return 1
        schema.remarks.append(f"column {name} is in thousandths, as the symbols confirm")
        return 1000
    if share((strike / spots).is_between(200, 5000) & (strike % 1 == 0)) > 0.5:
        raise BookError(
            f"the strikes in column {name} are hundreds of times the spot, so they may be in "
            "thousandths: pass --strike-unit thousandths or --strike-unit plain"
        )
    return 1


def _settle_prices(
    schema: Schema, options: pl.DataFrame, titles: Titles, spot_column: str | None
) -> None:
    """The spot, the strikes' unit, the quotes and the multiplier. --spot may hide `spot_column`."""
    reader, columns, constants = schema.reader, schema.reader.columns, schema.constants
    symbols = reader.symbols(options)
    names = underlyings(written_names(columns, options, symbols))
    strikes = reader.amounts(options, "strike")
    strikes = strikes if symbols is None else strikes.fill_null(symbols["strike"])
    schema.remarks += check_prices(reader, options, strikes, names)
    if "spot" in constants or "spot" in columns or not {*_SPOTS[1:]} <= columns.keys():
        for name in _SPOTS["spot" not in constants :]:
            columns.pop(name, None)
    if titles.spot and not {*_SPOTS} & {*columns, *constants}:
        marks = [*sorted(reader.marks), "point", "comma"]
        readings = (read_numbers(pl.Series([titles.spot]), mark).values[0] for mark in marks)  # type: ignore[arg-type]
        if (spot := next(filter(None, readings), None)) is not None:
            constants["spot"] = spot
            schema.remarks.append(f"spot {spot}, from the title or footer")
    spots = reader.amounts(options, "spot").fill_null(pl.lit(constants.get("spot"), pl.Float64))
    schema.strike_divisor = _strike_divisor(schema, options, spots)

    sizes = sizes_in(
        reader, options.filter(strikes.is_not_null()) if strikes.has_nulls() else options
    )
    if not ("vol" in schema.needs and "quantity" in columns):
        # A chain's last trade is often stale, so it serves only for want of anything else.
        asked = reader.settings.columns.get("last")
        if "price" in columns or ({"bid", "ask"} <= columns.keys() and not asked):
            columns.pop("last", None)
        elif "last" in columns:
            columns["price"] = columns.pop("last")
    if names.is_in(PREMIUM_COINS).any():
        strikes = divided(strikes, schema.strike_divisor)
        if in_coins(mark_of(reader, options), spots, strikes, names):
            schema.coin_price = spot_column or ""
            schema.remarks.append("premiums are in the coin, and are multiplied by its price")
    schema.sizes = sizes


def _settle_units(
    schema: Schema,
    sample: pl.DataFrame,
    options: pl.DataFrame,
    units: Mapping[str, str],
    rates: str | None,
) -> None:
    """A response whose column of `rates` is in percent has its yield so too, however small."""
    reader, columns = schema.reader, schema.reader.columns
    symbols = reader.symbols(options)
    if reader.settings.vol_model == "normal" and "%" in columns.get("vol", ""):
        raise BookError(
            f"column {quoted(columns['vol'])} is in percent, but a normal vol is in units of price"
        )
    in_percent = rates and share(read_numbers(sample[rates]).values > RATIOS["rate"].typical) > 0.5
    for name in ratios(reader.settings).keys() & columns.keys():
        label = columns[name] + " %" * bool(
            re.search("(?i)%|pct|percent", units.get(columns[name], ""))
        )
        numbers = reader.numbers(sample if name == "dividend_yield" else options, name)
        if name == "vol":
            schema.ordinary_vols = bool((numbers.values > words.PLACEHOLDER_VOL).any())
            # Exchanges of coins give vols in percent, or else in decimals that never come near.
            on_coins = symbols is not None and symbols["coin"].any()
            label += " %" * bool(on_coins and share(numbers.values > 10) > 0.5)
        if name == "dividend_yield" and in_percent and not reader.settings.yield_unit:
            schema.units[name] = "percent"
            continue
        try:
            schema.units[name] = column_unit(name, label, numbers, reader.settings)
        except BookError as doubt:
            if name != "vol" or not schema.has_quotes:
                raise
            schema.units[name], schema.vol_unit_doubt = "percent", doubt


def infer_schema(
    table: Table,
    sample: pl.DataFrame,
    blocks: Callable[[], Iterable[pl.DataFrame]],
    titles: Titles,
    units: Mapping[str, str],
    needs: Collection[str],
    settings: Settings,
) -> Schema:
    """Settle everything that holds for the whole book, from its titles and its first rows.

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
    schema.witnesses = witnesses(visible(sample), keys)
    schema.replaced_dates = None if settings.date is None else date_column
    options = _sort_rows(schema, sample)
    _settle_times(schema, options)
    _settle_snapshot(schema, options, keys, blocks)
    # An account's title may mention any of its names, while a chain's names its one underlying.
    schema.underlying = None if "quantity" in columns and "symbol" in columns else titles.underlying
    _settle_dates(schema, options, titles)
    _settle_prices(schema, options, titles, spot_column)
    _settle_units(schema, sample, options, units, rate_column if table.nested else None)
    mixed = len(options) < len(sample) and "dividend_yield" in columns
    if mixed and not reader.filled(options, "dividend_yield").any():
        constants["dividend_yield"] = 0
        remarks.append("options take the yield of their shares, or else none")
    return schema
