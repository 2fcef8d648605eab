"""Where each of a book's values comes from: a flag, a column, a symbol or a title."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import polars as pl

from ..tables.cells import as_text, share
from ..tables.dates import MAX_YEARS, time_of_day
from ..tables.messages import BookError, listed, log, quoted
from ..tables.notation import DecimalMark
from ..tables.numbers import read_numbers
from ..tables.table import DIVIDER, Table, visible
from .clock import valuation_day
from .columns import assign
from .fields import Reader
from .settings import Settings, Unit, flag_for
from .symbols import read_symbols
from .titles import Titles, read_titles
from .units import RATIOS, column_unit, typed_number
from .vocabulary import BOOK_NAMES, ticker

# What a command may need besides the contract and its rates, and the fields that give it.
NEEDS = {
    "vol": ("vol",),
    "quotes": ("bid", "ask", "price", "last"),
    "positions": ("quantity", "direction", "multiplier"),
}
_NUMBERS = (
    *("spot", "strike", "expiry", "days", *RATIOS, *NEEDS["quotes"]),
    *("quantity", "multiplier", "dividend_times", "dividend_amounts"),
)


@dataclass(frozen=True)
class Plan:
    reader: Reader
    needs: Collection[str]
    constants: dict[str, float]  # by field, the same in every row
    units: dict[str, Unit | None]
    underlying: str | None  # of the whole book
    first_expiry: str | None  # above the first divider, when dividers give the expiry
    strike_divisor: float
    close: float  # the time of day at which contracts expire


def _flags(settings: Settings) -> dict[str, float]:
    return {
        name: typed_number(name, given, RATIOS[name].typical if name in RATIOS else None)
        for name in (*RATIOS, "spot", "multiplier")
        if (given := getattr(settings, name)) is not None
    }


def _choose_columns(
    sample: pl.DataFrame, titles: Titles, needs: Collection[str], settings: Settings
) -> tuple[dict[str, str], list[str]]:
    """The columns to use, and a remark on each one that gives way to something else."""
    unwanted = {field for need, fields in NEEDS.items() if need not in needs for field in fields}
    unwanted |= {"vol"} if settings.vol is not None else set()
    columns = assign(sample, BOOK_NAMES.keys() - unwanted, settings)
    flags = {name: name for name in (*RATIOS, "spot", "multiplier", "date", "exercise")}
    remarks = [
        f"{flag_for(flag)} replaces column {quoted(columns.pop(field))}"
        for flag, field in (*flags.items(), ("curve", "rate"), ("date", "time"))
        if getattr(settings, flag) is not None and field in columns
    ]
    dated = "date" in columns or settings.date is not None
    if {"days", "expiry"} <= columns.keys() and not dated and not titles.dates:
        # Dates are of no use without a valuation date, but a count of days is.
        in_years = read_numbers(sample[columns["expiry"]]).values <= MAX_YEARS
        if not in_years.any():
            del columns["expiry"]
    for better, worse in (("type", "is_call"), ("expiry", "days"), ("price", "last")):
        if better in columns:
            columns.pop(worse, None)
    if {"bid", "ask"} <= columns.keys() and not settings.columns.get("last"):
        columns.pop("last", None)
    if "last" in columns:
        columns["price"] = columns.pop("last")
    return columns, remarks


def _expiry_from_dividers(reader: Reader, sample: pl.DataFrame, titles: Titles) -> bool:
    """Whether only the dividers give expiries: a column of them may lack the year."""
    if DIVIDER not in sample or not (sample[DIVIDER].count() or titles.expiry):
        return False
    if "expiry" in reader.columns:
        return not any(x.count() for x in reader.times(sample, "expiry"))
    return not reader.columns.keys() & {"symbol", "days"}


def _strike_divisor(reader: Reader, sample: pl.DataFrame, constants: dict[str, float]) -> float:
    if reader.settings.strike_unit or "strike" not in reader.columns:
        return 1000 if reader.settings.strike_unit == "thousandths" else 1
    strike, name = reader.amounts(sample, "strike"), quoted(reader.columns["strike"])
    if "symbol" in reader.columns:
        ratio = strike / read_symbols(sample[reader.columns["symbol"]])["strike"]
        if share(ratio.is_between(999, 1001)) < 0.5:
            return 1
        log.info(f"column {name} is in thousandths, as the symbols confirm")
        return 1000
    spot = constants["spot"] if "spot" in constants else reader.amounts(sample, "spot")
    if share((strike / spot).is_between(200, 5000) & (strike % 1 == 0)) > 0.5:
        raise BookError(
            f"the strikes in column {name} are hundreds of times the spot, so they may be in "
            "thousandths: pass --strike-unit thousandths or --strike-unit plain"
        )
    return 1


def _check_complete(have: set[str], needs: Collection[str], table: Table) -> None:
    def lacking(what: str, field: str, flag: str = "") -> BookError:
        advice = f"pass {flag}, or " if flag else ""
        return BookError(
            f"{table.name} has no {what}: {advice}name its column with --column {field}=NAME "
            f"(the columns are {listed(table.header)})"
        )

    for field, others in (("strike", ()), ("type", ("is_call",)), ("expiry", ("days",))):
        if not have & {field, "symbol", *others}:
            raise lacking("call or put type" if field == "type" else field, field)
    if "spot" not in have:
        raise lacking("spot", "spot", "--spot")
    if "rate" not in have:
        raise BookError(f"{table.name} has no rate: pass --rate (such as 0.04 or 4%) or --curve")
    if "vol" in needs and "vol" not in have:
        raise lacking("vol", "vol", "--vol")
    if "quotes" in needs and "price" not in have and not {"bid", "ask"} <= have:
        raise lacking("price, nor both bid and ask", "price")
    for field, other in (("times", "amounts"), ("amounts", "times")):
        if f"dividend_{field}" in have and f"dividend_{other}" not in have:
            raise BookError(
                f"{table.name} has dividend {field} but no {other}: pass "
                f"--column dividend_{other}=NAME, or --column dividend_{field}= to leave them out"
            )


def _report(plan: Plan, sample: pl.DataFrame, have: set[str], remarks: list[str]) -> None:
    columns, settings = plan.reader.columns, plan.reader.settings
    taken = (
        f"{field} = {'the divider rows' if name == DIVIDER else quoted(name)}"
        + " in percent" * (plan.units.get(field) == "percent")
        for field, name in columns.items()
    )
    log.info(f"columns: {', '.join(taken)}")
    if unused := [name for name in visible(sample).columns if name not in columns.values()]:
        log.info(f"not used: {listed(unused, 30)}")
    if "comma" in plan.reader.marks.values():
        log.info("numbers have decimal commas")
    for remark in remarks:
        log.info(remark)
    assumed = {
        "American exercise": "exercise" in have or settings.exercise,
        "no dividends": have & {"dividend_yield", "dividend_times"}
        or settings.dividends is not None
        or settings.surface is not None
        or "forwards" in plan.needs,
        "a quantity of 1": "quantity" in have or "positions" not in plan.needs,
        "a multiplier of 1 (see --multiplier)": "multiplier" in have
        or "positions" not in plan.needs,
    }
    if defaults := [text for text, given in assumed.items() if not given]:
        log.info(f"assuming {', '.join(defaults)}")


def _warn(reader: Reader, sample: pl.DataFrame, constants: dict[str, float]) -> None:
    """Of what is valid, but more often a mistake."""
    columns = reader.columns
    if "expiry" in columns:
        years = reader.times(sample, "expiry")[0]
        if share(years > 10) > 0.5:
            log.warning(
                f"column {quoted(columns['expiry'])} is read as years, up to {years.max()!s}: "
                "if it counts days, pass --column days=NAME"
            )
    if "spot" in constants and "underlying" in columns:
        names = as_text(sample[columns["underlying"]]).drop_nulls().unique().sort()
        if len(names) > 1:
            log.warning(f"one spot, {constants['spot']}, is used for all of {listed(names, 5)}")


def make_plan(
    table: Table,
    sample: pl.DataFrame,
    blocks: Callable[[], Iterable[pl.DataFrame]],
    needs: Collection[str],
    settings: Settings,
    defaults: Mapping[str, float],
) -> Plan:
    """Settle everything that holds for the whole book, from its titles and its first rows.

    `defaults` are a surface's values, for the fields that the book lacks.
    """
    constants, titles = _flags(settings), read_titles(table.titles)
    columns, remarks = _choose_columns(visible(sample), titles, needs, settings)
    dates = ("expiry", "date", "dividend_times")
    reader = Reader(columns, blocks, settings, table.separator, numbers=_NUMBERS, dates=dates)

    if count := sum(any(map(str.strip, line)) for line in table.titles):
        remarks.append(f"skipped {count} title line{'s' * (count > 1)} above the header")
    first_expiry = None
    if _expiry_from_dividers(reader, sample, titles):
        columns["expiry"], first_expiry = DIVIDER, titles.expiry
        dated_elsewhere = len(titles.dates) > 1 or "date" in columns or settings.date is not None
        if not first_expiry and sample[DIVIDER][0] is None and titles.dates and dated_elsewhere:
            first_expiry = titles.dates.pop()
    if (day := valuation_day(settings)) is not None:
        constants["date"] = day
    elif "date" not in columns and titles.dates and (day := reader.calendar.day(titles.dates[0])):
        constants["date"] = day
        remarks.append(f"valuation date {quoted(titles.dates[0])}, from the title")
    if titles.spot and "spot" not in {*columns, *constants}:
        marks: list[DecimalMark] = [*reader.marks.values(), "point", "comma"]
        readings = (read_numbers(pl.Series([titles.spot]), mark).values[0] for mark in marks)
        if (spot := next(filter(None, readings), None)) is not None:
            constants["spot"] = spot
            remarks.append(f"spot {spot}, from the title")

    if lacking := [field for field in defaults if field not in {*columns, *constants}]:
        constants |= {field: defaults[field] for field in lacking}
        remarks.append(f"{', '.join(lacking)} from the surface")

    have = {*columns, *constants, *(["rate"] if settings.curve is not None else [])}
    _check_complete(have, needs, table)
    units = {}
    for field in RATIOS.keys() & columns.keys():
        # A row of units may stand under the header.
        below = as_text(sample[columns[field]].head(1)).str.contains(r"^\W*%\W*$").any()
        label = columns[field] + " %" * below
        units[field] = column_unit(field, label, reader.numbers(sample, field), settings)
    if (close := time_of_day(str(settings.expiry_time))) is None:
        raise BookError(
            f"cannot read {quoted(settings.expiry_time)} for --expiry-time: write 16:00"
        )
    underlying = titles.underlying and ticker(titles.underlying)
    plan = Plan(reader, needs, constants, units, underlying, first_expiry, 1, close)
    _report(plan, sample, have, remarks)
    _warn(reader, sample, constants)
    return replace(plan, strike_divisor=_strike_divisor(reader, sample, constants))
