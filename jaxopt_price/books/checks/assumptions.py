"""Tell the user how a book is read, and what is assumed about it."""

import re

import polars as pl

from ...tables.cells import as_text, share
from ...tables.messages import listed, log, quoted
from ...tables.table import DIVIDER, HEADING, visible
from ..columns.assign import column_flag, has_numbers, says_long_or_short
from ..columns.instruments import QUOTE, SHARE
from ..columns.schema import Schema
from ..columns.underlyings import underlyings, written_names
from ..contracts.amounts import multipliers
from ..contracts.rows import Rows
from ..contracts.times import valuations
from ..parsing.vocabulary import key
from ..vendors.headers import QUANTITY_LIKE
from ..vendors.listings import LISTINGS
from ..vendors.statements import TAX_TERM
from ..vendors.words import PLACEHOLDER_VOL

_SOURCES = {DIVIDER: "the divider rows", HEADING: "the heading rows"}
_TYPED = ("type", "strike", "price", "dividend_times", "dividend_amounts")
# A "dividend rate" above this is more likely the cash that is paid in a year.
_LARGE_YIELD = 0.15


def _report_columns(schema: Schema, sample: pl.DataFrame, side_by_side: bool) -> None:
    columns = schema.reader.columns
    taken = (
        f"{field} = {_SOURCES.get(name) or quoted(name)}"
        + " in percent" * (schema.units.get(field) == "percent")
        for field, name in columns.items()
        # Where calls and puts are side by side, the column of types is not the file's own.
        if not (side_by_side and field == "type")
    )
    # The flags of a single contract need no explanation.
    if not all(field == name and name in _TYPED for field, name in columns.items()):
        log.info(f"columns: {', '.join(taken)}")
    if unused := [name for name in visible(sample).columns if name not in columns.values()]:
        log.info(f"not used: {listed(unused, 30)}")
    if "comma" in schema.reader.marks:
        log.info("numbers have decimal commas")
    for remark in schema.remarks:
        log.info(remark)


def _report_listings(options: Rows) -> None:
    settings = options.settings
    for root, exact in options.roots.drop_nulls().unique().sort("root", "exact").rows():
        listing, assumed = LISTINGS[root], []
        if not settings.exercise and not options.reader.filled(options.rows, "exercise").all():
            assumed.append("European" if listing.european else "American")
        if settings.expiry_time is None and "expiry_time" not in options.columns:
            other = listing.weekly and not exact and LISTINGS[listing.weekly].settles
            assumed.append(
                f"settled at {listing.settles} {listing.zone}"
                + f" on third Fridays, and otherwise at {other}" * bool(other)
            )
        if assumed:
            on = f"on {listing.underlying}, " * (listing.underlying != root)
            log.info(f"assuming that {root} options are {on}{' and '.join(assumed)}")
        if listing.caution:
            log.warning(f"in {root} options {listing.caution}")


def _report_quantities(schema: Schema, sample: pl.DataFrame) -> None:
    """Warn of a column that is not used, but may say how many are held or which way."""
    reader, columns = schema.reader, schema.reader.columns
    unused = [x for x in visible(sample) if x.name not in columns.values()]
    if "quantity" not in columns:
        likely = [
            x.name for x in unused if re.fullmatch(QUANTITY_LIKE, key(x.name)) and has_numbers(x)
        ]
        if likely and "quantity" not in reader.settings.columns:
            log.warning(
                f"assuming a quantity of 1: if column {quoted(likely[0])} counts what is held, "
                f"pass {column_flag('quantity', likely[0])}"
            )
        else:
            log.info("assuming a quantity of 1")
    if (
        "direction" in {*columns, *reader.settings.columns}
        or (reader.amounts(sample, "quantity") < 0).any()
    ):
        return
    for cells in unused:
        if says_long_or_short(cells) and not re.search(TAX_TERM, key(cells.name)):
            log.warning(
                f"every position is taken to be long: if column {quoted(cells.name)} says which "
                f"are short, pass {column_flag('direction', cells.name)}"
            )
            return


def _report_sizes(options: Rows, with_shares: bool) -> None:
    schema, symbols = options.schema, options.symbols
    stated = symbols is not None and symbols["multiplier"].count()
    if stated or "multiplier" in {*schema.constants, *options.columns} or options.rows.is_empty():
        return
    if schema.sizes:
        sizes = ", ".join(f"{x:g}" for x in multipliers(options).unique().sort())
        log.info(f"multiplier {sizes}, as column {quoted(options.columns['value'])} confirms")
    elif with_shares or (symbols is not None and not symbols["coin"].any()):
        log.warning("assuming a multiplier of 1: for listed options pass --multiplier 100")
    else:
        log.info("assuming a multiplier of 1 (see --multiplier)")


def _report_defaults(options: Rows) -> None:
    schema, settings = options.schema, options.settings
    have = {*options.columns, *schema.constants, *schema.given.fields}
    assumed = {
        "American exercise": "exercise" in have
        or settings.exercise
        or not options.roots["root"].has_nulls(),
        "no dividends": have & {"dividend_yield", "dividend_times"}
        or settings.dividends is not None
        or settings.surface is not None
        or settings.asset == "future"
        or "forwards" in schema.needs,
    }
    if defaults := [text for text, given in assumed.items() if not given]:
        log.info(f"assuming {', '.join(defaults)}")
    if "vol" in schema.needs and "vol" not in have and len(options.rows):
        log.info("the book has no vols, so each is implied from its row's mark or quotes")


def _warn_of_names(options: Rows) -> None:
    """Warn of columns whose names mean different things to different vendors."""
    reader, columns, given = options.reader, options.columns, options.settings.columns
    name = columns.get("dividend_yield", "")
    if key(name).endswith("dividendrate") and not (
        "dividend_yield" in given or options.schema.units["dividend_yield"]
    ):
        yields = reader.amounts(options.rows, "dividend_yield")
        if share(yields.filter(yields > 0) > _LARGE_YIELD) > 0.5:
            most = max(yields.drop_nulls())
            log.warning(
                f"column {quoted(name)} is read as a yield, of up to {most:.0%}: if it is "
                "cash, pass --dividends FILE and --column dividend_yield="
            )
    if {"date", "spot", "bid"} <= columns.keys() and "date" not in given:
        one_spot = reader.amounts(options.rows, "spot").drop_nulls().n_unique() == 1
        if one_spot and (days := valuations(options).local.floor().drop_nulls().n_unique()) > 2:
            log.warning(
                f"column {quoted(columns['date'])} gives {days:,} valuation dates, but the spot is "
                "the same on all: if it holds the times of last trades, pass --date and "
                "--column date="
            )


def _warn(options: Rows, positions: Rows) -> None:
    """Warn of input that is valid, but is usually a mistake."""
    schema, reader, columns = options.schema, options.reader, options.columns
    if "expiry" in columns:
        years = reader.times(options.rows, "expiry")[0]
        if share(years > 10) > 0.5:
            log.warning(
                f"column {quoted(columns['expiry'])} is read as years, up to {years.max()!s}: "
                "if it counts days, pass --column days=NAME"
            )
    if "spot" in schema.constants and (reader.settings.surface is None or reader.settings.spot):
        names = underlyings(written_names(columns, positions.rows, positions.symbols))
        own = schema.given.of("spot", positions.names)
        if reader.settings.spot is None:
            own = own.fill_null(schema.of_shares.of("spot", positions.names))
        names = names.filter(own.is_null()).drop_nulls().unique().sort()
        # An adjusted contract's root is the ticker and a digit.
        if names.str.replace(r"(\D)\d$", "${1}").n_unique() > 1:
            log.warning(
                f"one spot, {schema.constants['spot']}, is used for all of {listed(names, 5)}: "
                "--spots FILE gives each its own"
            )
    if "vol" in columns and not schema.has_quotes and schema.ordinary_vols:
        vols = reader.numbers(options.rows, "vol").values
        if count := int(vols.is_between(0, PLACEHOLDER_VOL).sum()):
            log.warning(f"vols of zero, or nearly, are priced as they stand: {count:,}")
    if schema.futures_by_yield and "forwards" not in schema.needs:
        log.warning("options on futures are priced as if on stocks: --asset future corrects rho")
    if schema.coin_price and schema.constants.get("rate"):
        log.warning("such exchanges give each expiry's forward as the spot, which needs --rate 0")
    if "currency" in columns and "positions" in schema.needs:
        currencies = as_text(positions.rows[columns["currency"]]).drop_nulls().unique().sort()
        if len(currencies) > 1:
            log.warning(f"the total adds amounts in {listed(currencies)} without converting them")


def report(schema: Schema, sample: pl.DataFrame, side_by_side: bool) -> None:
    kinds = schema.kinds(sample)
    options = Rows(schema, sample.filter(kinds.is_null()) if kinds.count() else sample)
    shares = kinds.is_in([SHARE, QUOTE]).fill_null(False)
    _report_columns(schema, sample, side_by_side)
    _report_listings(options)
    _report_defaults(options)
    if "spot" in schema.of_shares.fields and not {"spot"} & {
        *schema.reader.columns,
        *schema.constants,
    }:
        log.info("each underlying's spot is the price in its own row")
    if "positions" in schema.needs:
        _report_quantities(schema, sample)
        _report_sizes(options, shares.any())
    _warn_of_names(options)
    _warn(
        options, Rows(schema, sample.filter(kinds.is_null() | shares)) if shares.any() else options
    )
