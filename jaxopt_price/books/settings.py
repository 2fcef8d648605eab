"""The settings of a book: keywords in Python, and flags on the command line."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypedDict, get_args, get_origin

from ..tables.messages import BookError, quoted
from ..tables.notation import DateOrder, DecimalMark

Unit = Literal["decimal", "percent"]
StrikeUnit = Literal["plain", "thousandths"]
Exercise = Literal["american", "european"]
DividendModel = Literal["spot", "escrowed"]
Units = Literal["plain", "desk"]
VolModel = Literal["lognormal", "normal"]
Asset = Literal["stock", "future"]
Sticky = Literal["strike", "moneyness"]

ADDITIONS = ("inputs", "exercise", "higher", "smile")

SPOT_SHOCKS = "-20%,-10%,-5%,5%,10%,20%"
VOL_SHOCKS = "-5%,5%"


def flag_for(name: str) -> str:
    return "--" + name.replace("_", "-")


def is_implied(given: object) -> bool:
    """Whether a setting or a cell is the word that leaves its value to the quotes."""
    return isinstance(given, str | os.PathLike) and str(given).strip().lower() == "implied"


class BookSettings(TypedDict, total=False):
    """The optional keywords of the functions that take a book.

    Those are `price_book`, `risk_report`, `fit_chain` and the others in this part of the reference.
    Each is also a flag of the command line: `date_order=` is `--date-order`, and
    `columns={"vol": "IV"}` is `--column vol=IV`. Rates, yields, vols and weights are decimals such
    as 0.04, or text such as "4%". A table is a path, a data frame or parsed JSON.

    Attributes:
        rate: The continuously compounded rate per year, for every row.
        dividend_yield: The continuous yield per year, for every row. The default is the book's
            column, or else zero, unless vols come from calls and puts that rule that out. Each
            expiry then takes the yield at which they agree. With "implied" it always does.
        spot: The price of the underlying, for every row, or "implied" to take it from the options.
        vol: The annualised vol, for every row.
        multiplier: The units of the underlying in one contract, for `risk_report`. The default is
            what the book's column, symbols, market values or broker show.
        date: The valuation date, such as "2025-09-26", "2025-09-26 15:30" or "today".
        expiry: The expiry of every row: a date, a count of days such as "46d", or up to 10 years.
        exercise: The exercise style of every row. The default is the book's column, or else the
            listed style of an index option, or else American.
        dividends: A table of dividends, with the columns `underlying`, `ex_date`, and a cash
            `amount` or a `fraction` of the stock. An amount of "implied" is found from the quotes.
        curve: A table of continuously compounded zero rates, with the columns `tenor` and `rate`
            (or `discount`). Give either this or `rate`.
        spots: A table with the columns `underlying` and `spot`, and optionally `date` and `yield`.
            It overrides every other source of spots.
        surface: A `VolSurface`, `Surfaces`, or the path of a saved one. `price_book` and
            `risk_report` then take each row's vol and forward from it.
        dividend_model: How cash dividends are modelled. With "spot", the default, the stock drops
            by the amount on its ex-date. With "escrowed", the vol applies to the stock less the
            present value of the dividends.
        expiry_time: The time of day at which contracts expire, such as "16:00". The default is the
            index's settlement time or the calendar's close, or else 16:00.
        timezone: The zone of times that name none, such as "Europe/London". The default is that of
            the calendar or of the book's index options, or else America/New_York.
        columns: The column to use for a field, such as `{"vol": "IV"}`, where the automatic choice
            is wrong. An empty name ignores the field.
        date_order: The order of day, month and year in a date such as 01/02/2026. This and the next
            five keywords are needed only if the book itself leaves the matter open.
        decimal: The decimal mark of the book's numbers.
        vol_unit: The unit of the book's vols.
        rate_unit: The unit of the book's or the curve's rates.
        yield_unit: The unit of the book's yields.
        strike_unit: The unit of the book's strikes.
        encoding: The encoding of text files, such as "cp1251". By default it is detected.
        sheet: The sheet of a workbook, section of a statement, file in a zip archive or key in JSON
            to read. The default is the one that looks most like a book.
        method: A `Method`, or a name that `--method` accepts, to price every row with. By default
            each row takes the method that suits it.
        units: The units of the Greeks. With "plain", the default, theta is per year, and vega and
            rho are per 1.00. With "desk", theta is per day, and vega and rho are per point (0.01).
        devices: The number of JAX devices to shard each chunk over, or a list of them.
        chunk_rows: The most rows to price at a time. Fewer rows need less memory.
        vol_model: "lognormal", the default, or "normal" for Bachelier vols in units of price.
        asset: What the options are on. The default is what the book shows, or else "stock".
        calendar: A name from exchange-calendars, such as "XNYS". Variance then accrues only while
            that exchange is open, and vols are annualised over 252 sessions.
        closed_weight: With a `calendar`, the variance of a closed day as a share of that of a
            trading day, from 0 (the default) to 1.
        events: A table of earnings days and the like, with the columns `underlying`, `date` and
            `move`. Each event adds the square of its move to the variance. A move that is absent or
            "implied" is found from the quotes. In place of a table, "implied" finds the date too.
        add: Groups of extra result columns: any of "inputs", "exercise", "higher" and, with a
            `surface`, "smile".
        night_weight: With a `calendar`, the share of a day's variance that accrues overnight, from
            0 to 1. The default is 0.2.
        on: Keep only the rows that were quoted on this date.
        sticky: What keeps its vol on a `surface` when the spot moves: each "strike", or each
            "moneyness". By default a shock keeps the strike's, and a new spot the moneyness's.
    """

    rate: float | str | None
    dividend_yield: float | str | None
    spot: float | str | None
    vol: float | str | None
    multiplier: float | str | None
    date: datetime.date | str | None
    expiry: datetime.date | float | str | None
    exercise: Exercise | None
    dividends: Any
    curve: Any
    spots: Any
    surface: Any
    dividend_model: DividendModel
    expiry_time: datetime.time | str | None
    timezone: str | None
    columns: Mapping[str, str]
    date_order: DateOrder | None
    decimal: DecimalMark | None
    vol_unit: Unit | None
    rate_unit: Unit | None
    yield_unit: Unit | None
    strike_unit: StrikeUnit | None
    encoding: str | None
    sheet: str | None
    method: Any
    units: Units
    devices: Any
    chunk_rows: int | None
    vol_model: VolModel
    asset: Asset | None
    calendar: str | None
    closed_weight: float | str | None
    events: Any
    add: str | Sequence[str] | None
    night_weight: float | str | None
    on: datetime.date | str | None
    sticky: Sticky | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The `BookSettings` of one call, checked and with their defaults."""

    rate: float | str | None = None
    dividend_yield: float | str | None = None
    spot: float | str | None = None
    vol: float | str | None = None
    multiplier: float | str | None = None
    date: datetime.date | str | None = None
    expiry: datetime.date | float | str | None = None
    exercise: Exercise | None = None
    dividends: Any = None
    curve: Any = None
    spots: Any = None
    surface: Any = None
    dividend_model: DividendModel = "spot"
    expiry_time: datetime.time | str | None = None
    timezone: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    vol_unit: Unit | None = None
    rate_unit: Unit | None = None
    yield_unit: Unit | None = None
    strike_unit: StrikeUnit | None = None
    encoding: str | None = None
    sheet: str | None = None
    method: Any = None
    units: Units = "plain"
    devices: Any = None
    chunk_rows: int | None = None
    vol_model: VolModel = "lognormal"
    asset: Asset | None = None
    calendar: str | None = None
    closed_weight: float | str | None = None
    events: Any = None
    add: str | Sequence[str] | None = None
    night_weight: float | str | None = None
    on: datetime.date | str | None = None
    sticky: Sticky | None = None

    @property
    def additions(self) -> tuple[str, ...]:
        """The groups of columns in `add`, in the order in which they are written."""
        given = self.add if isinstance(self.add, str) else ",".join(self.add or ())
        asked = given.lower().replace(",", " ").split()
        if unknown := [x for x in asked if x not in ADDITIONS]:
            raise BookError(f"cannot add {quoted(unknown[0])}: --add takes {', '.join(ADDITIONS)}")
        return tuple(x for x in ADDITIONS if x in asked)

    def __post_init__(self) -> None:
        for item in fields(self):
            kinds = (item.type, *get_args(item.type))
            choices = [c for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
            value = getattr(self, item.name)
            if choices and value not in (*choices, item.default):
                raise BookError(f"{item.name} must be {' or '.join(choices)}, not {value!r}")
        if self.rate is not None and self.curve is not None:
            raise BookError("give either --rate or --curve, not both")
        if self.vol_model == "normal" and self.surface is not None:
            raise BookError("a surface holds lognormal vols: leave out --vol-model normal")
        if self.vol_model == "normal" and self.vol_unit == "percent":
            raise BookError("a normal vol is in units of price: leave out --vol-unit percent")
        if "smile" in self.additions and self.surface is None:
            raise BookError("a smile's delta and gamma need a fitted surface: pass --surface")
        if self.sticky == "moneyness" and self.surface is None:
            raise BookError("--sticky moneyness moves a fitted smile with the spot: pass --surface")
        if self.chunk_rows is not None and self.chunk_rows < 1:
            raise BookError("the value of --chunk-rows must be at least 1")
