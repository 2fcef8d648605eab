"""What a book lacks, and what the user is told about how it is read."""

import difflib

import polars as pl

from ..tables.cells import as_text, share
from ..tables.messages import BookError, listed, log, quoted
from ..tables.table import DIVIDER, HEADING, visible
from .columns import has_numbers
from .instruments import QUOTE, SHARE, stated_kinds
from .names import underlyings, written_names
from .normalise import Rows
from .plan import Plan
from .quotes import confirmed_sizes
from .vendors.headers import BOOK_NAMES
from .vendors.listings import LISTINGS
from .vendors.words import PLACEHOLDER_VOL
from .vocabulary import key, words

_FLAGS = {"spot": "--spot", "vol": "--vol", "expiry": "--expiry"}
_SOURCES = {DIVIDER: "the divider rows", HEADING: "the heading rows"}


def _likeness(column: str, field: str) -> float:
    names = [name for name in BOOK_NAMES[field] if len(name) > 1]
    close = max(difflib.SequenceMatcher(None, key(column), name).ratio() for name in names)
    within = any(name in words(column) or (len(name) > 3 and name in key(column)) for name in names)
    return close + within


def likely_columns(field: str, sample: pl.DataFrame, taken: list[str]) -> list[str]:
    """The free columns that are named like the field; else those whose cells could be it."""
    free = [cells for cells in visible(sample) if cells.name not in taken and cells.count()]
    if field != "expiry":
        free = [cells for cells in free if has_numbers(cells, field) != (field == "type")] or free
    ranked = sorted((x.name for x in free), key=lambda name: -_likeness(name, field))
    return [name for name in ranked if _likeness(name, field) > 0.7] or ranked


def _holds_only_shares(plan: Plan, sample: pl.DataFrame, kinds: pl.Series) -> bool:
    """The book must say so, since options under unknown headers also look like shares."""
    if kinds.has_nulls() or not (kinds == SHARE).any():
        return False
    shares = sample.filter(kinds == SHARE)
    said = stated_kinds(plan.reader, shares) == SHARE
    return bool((said | (confirmed_sizes(plan.reader, shares)[0] == 1)).fill_null(False).all())


def check_complete(plan: Plan, sample: pl.DataFrame, name: str) -> None:
    """Refuse a book that lacks a field in every row."""
    read, settings = Rows(plan, sample), plan.reader.settings
    kinds, have = plan.kinds(sample), {*read.columns, *plan.constants}

    def lacking(what: str, field: str, flag: str | None = None) -> BookError:
        flag = flag or _FLAGS.get(field)
        likely = likely_columns(field, sample, list(read.columns.values()))
        hint = f" (the likeliest: {listed(likely[:6])})" * bool(likely)
        advice = f"pass {flag}, or " if flag else ""
        return BookError(
            f"{name} has no {what}: {advice}name its column with --column {field}=NAME{hint}"
        )

    if _holds_only_shares(plan, sample, kinds):
        have |= {"symbol", "vol"}
    terms = {"strike": (), "type": ("is_call",), "expiry": ("days", "expiry_day")}
    for field, others in terms.items():
        if not have & {field, "symbol", "description", *others}:
            raise lacking("call or put type" if field == "type" else field, field)
    if not have & {"spot", "spot_bid"} and not plan.given and not plan.of_shares.get("spot"):
        names = read.names.filter(kinds.is_null()).drop_nulls().unique().sort()
        if len(names) > 1:
            flag = "--spots FILE with the columns underlying and spot"
            raise lacking(f"spot for {listed(names, 40)}", "spot", flag)
        raise lacking("spot", "spot")
    if "rate" not in have and settings.curve is None:
        raise BookError(f"{name} has no rate: pass --rate (such as 0.04 or 4%) or --curve")
    if "vol" in plan.needs and "vol" not in have and not plan.has_quotes:
        raise lacking("vol, nor a price that implies one", "vol")
    if "quotes" in plan.needs and "price" not in have and not {"bid", "ask"} <= have:
        field = "ask" if "bid" in have else "bid" if "ask" in have else "price"
        raise lacking("price, nor both bid and ask", field)
    for field, other in (("times", "amounts"), ("amounts", "times")):
        if f"dividend_{field}" in have and f"dividend_{other}" not in have:
            raise BookError(
                f"{name} has dividend {field} but no {other}: pass "
                f"--column dividend_{other}=NAME, or --column dividend_{field}= to leave them out"
            )


def _report_columns(plan: Plan, sample: pl.DataFrame) -> None:
    columns = plan.reader.columns
    taken = (
        f"{field} = {_SOURCES.get(name) or quoted(name)}"
        + " in percent" * (plan.units.get(field) == "percent")
        for field, name in columns.items()
        if not field == name == "type"
    )
    log.info(f"columns: {', '.join(taken)}")
    if unused := [name for name in visible(sample).columns if name not in columns.values()]:
        log.info(f"not used: {listed(unused, 30)}")
    if "comma" in plan.reader.marks:
        log.info("numbers have decimal commas")
    for remark in plan.remarks:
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


def _report_sizes(options: Rows, with_shares: bool) -> None:
    plan, symbols = options.plan, options.symbols
    if "quantity" not in options.columns:
        log.info("assuming a quantity of 1")
    if "multiplier" in plan.constants:
        if plan.sizes and plan.sizes.usual != plan.constants["multiplier"]:
            log.warning(f"the book's values show a multiplier of {plan.sizes.usual:g}")
    elif "multiplier" in options.columns or (symbols is not None and symbols["multiplier"].count()):
        pass
    elif plan.sizes:
        sizes = ", ".join(f"{x:g}" for x in options.multiplier().unique().sort())
        log.info(f"multiplier {sizes}, as column {quoted(options.columns['value'])} confirms")
    elif len(options.rows) and (with_shares or (symbols is not None and not symbols["coin"].any())):
        log.warning("assuming a multiplier of 1: for listed options pass --multiplier 100")
    else:
        log.info("assuming a multiplier of 1 (see --multiplier)")


def _report_defaults(options: Rows) -> None:
    plan, settings = options.plan, options.settings
    have = {*options.columns, *plan.constants, *plan.given}
    assumed = {
        "American exercise": "exercise" in have
        or settings.exercise
        or not options.roots["root"].has_nulls(),
        "no dividends": have & {"dividend_yield", "dividend_times"}
        or settings.dividends is not None
        or settings.surface is not None
        or "forwards" in plan.needs,
    }
    if defaults := [text for text, given in assumed.items() if not given]:
        log.info(f"assuming {', '.join(defaults)}")
    if "vol" in plan.needs and "vol" not in have and len(options.rows):
        log.info("the book has no vols, so each is implied from its row's mark or quotes")


def _warn(options: Rows, positions: Rows) -> None:
    """Of what is valid, but more often a mistake."""
    plan, reader, columns = options.plan, options.reader, options.columns
    if "expiry" in columns:
        years = reader.times(options.rows, "expiry")[0]
        if share(years > 10) > 0.5:
            log.warning(
                f"column {quoted(columns['expiry'])} is read as years, up to {years.max()!s}: "
                f"if it counts days, pass --column days=NAME"
            )
    if "spot" in plan.constants and (reader.settings.surface is None or reader.settings.spot):
        names = underlyings(written_names(columns, positions.rows, positions.symbols))
        own = positions.by_name(plan.given, "spot")
        if reader.settings.spot is None:
            own = own.fill_null(positions.by_name(plan.of_shares, "spot"))
        names = names.filter(own.is_null()).drop_nulls().unique().sort()
        # An adjusted contract's root is the ticker and a digit.
        if names.str.replace(r"(\D)\d$", "${1}").n_unique() > 1:
            log.warning(
                f"one spot, {plan.constants['spot']}, is used for all of {listed(names, 5)}: "
                "--spots FILE gives each its own"
            )
    if "vol" in columns and not plan.has_quotes and plan.ordinary_vols:
        vols = reader.numbers(options.rows, "vol").values
        if count := int(vols.is_between(0, PLACEHOLDER_VOL).sum()):
            log.warning(f"vols of zero, or nearly, are priced as they stand: {count:,}")
    if plan.coin_price and plan.constants.get("rate"):
        log.warning("such exchanges give each expiry's forward as the spot, which needs --rate 0")
    if "currency" in columns and "positions" in plan.needs:
        currencies = as_text(positions.rows[columns["currency"]]).drop_nulls().unique().sort()
        if len(currencies) > 1:
            log.warning(f"the total adds amounts in {listed(currencies)} without converting them")


def report(plan: Plan, sample: pl.DataFrame) -> None:
    kinds = plan.kinds(sample)
    options = Rows(plan, sample.filter(kinds.is_null()) if kinds.count() else sample)
    shares = kinds.is_in([SHARE, QUOTE]).fill_null(False)
    _report_columns(plan, sample)
    _report_listings(options)
    _report_defaults(options)
    if plan.of_shares.get("spot") and not {"spot"} & {*plan.reader.columns, *plan.constants}:
        log.info("each underlying's spot is the price in its own row")
    if "positions" in plan.needs:
        _report_sizes(options, shares.any())
    _warn(options, Rows(plan, sample.filter(kinds.is_null() | shares)) if shares.any() else options)
