"""A book's rows as contracts in plain units, each with the reason why it cannot be used, if any."""

import functools
from collections.abc import Mapping
from typing import Any

import polars as pl

from ..tables.cells import by_value
from ..tables.dates import DAYS_A_YEAR, MAX_YEARS, time_of_day
from ..tables.messages import BookError
from ..tables.numbers import divided, read_numbers
from ..tables.table import DIVIDER, OVERFLOW
from .clock import settlement_times, years_between
from .dividends import Schedule, by_contract, listed_payments
from .instruments import SET_ASIDE, SHARE, status_of
from .names import listed_roots, underlyings, written_names
from .plan import Plan
from .quotes import confirmed_sizes, mark_of, quote_in
from .units import RATIOS, as_decimals, unit_advice
from .vendors.headers import QUOTE_FIELDS
from .vendors.listings import LISTINGS
from .vendors.words import CONTRACT_SIZES, DIRECTIONS, EUROPEAN, PLACEHOLDER_VOL, SIDES, TRUTHS
from .vocabulary import plain, unpunctuated

NO_SPOT = "spot is missing"


class Rows:
    """Reads the fields of some rows, and keeps the first fault found in each row."""

    def __init__(self, plan: Plan, rows: pl.DataFrame) -> None:
        self.plan, self.reader, self.columns = plan, plan.reader, plan.reader.columns
        self.symbols = self.reader.symbols(rows)
        if plan.first_expiry:
            rows = rows.with_columns(pl.col(DIVIDER).fill_null(plan.first_expiry))
        self.rows, self.settings = rows, plan.reader.settings
        self.faults = self.repeat(None, pl.String)
        self.written = written_names(self.columns, rows, self.symbols)
        if plan.underlying and "underlying" not in self.columns:
            self.written = self.repeat(plan.underlying, pl.String)
        self.names = underlyings(self.written)
        if plan.share_names:
            self.names = self.names.replace(plan.share_names)
        if OVERFLOW in rows:
            self.fault(rows[OVERFLOW], "row has more cells than the header")

    @functools.cached_property
    def roots(self) -> pl.DataFrame:
        return listed_roots(self.columns, self.rows, self.symbols, self.written)

    def repeat(self, value: Any, dtype: Any = pl.Float64) -> pl.Series:
        return pl.repeat(value, len(self.rows), dtype=dtype, eager=True)

    def cells(self, field: str) -> pl.Series:
        return self.rows[self.columns[field]]

    def fault(self, where: pl.Series, reason: str) -> None:
        if where.any():
            new = pl.when(where).then(pl.lit(reason))
            self.faults = pl.select(pl.coalesce(self.faults, new)).to_series()

    def check(self, field: str, values: pl.Series, bad: str, optional: bool = False) -> pl.Series:
        """Find fault where there is no value: the cell is blank, or else it is `bad`."""
        if values.has_nulls():
            self.fault(values.is_null() & self.reader.filled(self.rows, field), f"{field} {bad}")
            if not optional:
                self.fault(values.is_null(), f"{field} is missing")
        return values

    def number(self, field: str, default: float | None = None, optional: bool = False) -> pl.Series:
        if field not in self.columns:
            return self.repeat(self.plan.constants.get(field, default))
        if field in RATIOS:
            numbers = self.reader.numbers(self.rows, field)
            values, doubted = as_decimals(field, numbers, self.plan.units[field])
            self.fault(doubted, f"{field} is too large for a decimal: {unit_advice(field)}")
        else:
            values = self.reader.amounts(self.rows, field)
        if field == "multiplier" and values.has_nulls():
            values = values.fill_null(self.word(field, CONTRACT_SIZES, pl.Float64))
        return self.check(field, values, "is not a number", optional)

    def word(self, field: str, meanings: Mapping[str, Any], dtype: Any = pl.Boolean) -> pl.Series:
        if field not in self.columns:
            return self.repeat(None, dtype)
        return by_value(self.cells(field), lambda text: meanings.get(plain(text)), dtype)

    def by_name(self, known: Mapping[str, Mapping[str, float]], field: str) -> pl.Series:
        if not known.get(field):
            return self.repeat(None)
        return by_value(self.names, lambda name: known[field].get(unpunctuated(name)), pl.Float64)

    def of_underlying(self, field: str, default: float | None = None) -> pl.Series:
        """The spot or the yield: from --spots, a flag, the row, its shares or the book's own."""
        given, before = self.by_name(self.plan.given, field), self.faults
        if getattr(self.settings, field) is not None:
            return given.fill_null(self.plan.constants[field])
        own = self.number(field, optional=True) if field in self.columns else self.repeat(None)
        if field == "spot" and "spot_bid" in self.columns:
            own = (
                self.number("spot_bid", optional=True) + self.number("spot_ask", optional=True)
            ) / 2
        self.faults = before.zip_with(given.is_not_null(), self.faults)
        values = given.fill_null(own).fill_null(self.by_name(self.plan.of_shares, field))
        if field not in self.columns or field in self.plan.constants:
            values = values.fill_null(self.repeat(self.plan.constants.get(field, default)))
        self.fault(values.is_null(), f"{field} is missing")
        return values

    def or_symbol(self, field: str, values: pl.Series, theirs: Any, tolerance: Any) -> pl.Series:
        """Fill blanks from the symbol, and find fault where the two disagree."""
        apart = (values.cast(pl.Float64) - theirs.cast(pl.Float64)).abs() > tolerance
        self.fault(apart, f"{field} disagrees with the symbol")
        if field in self.columns:
            return (
                values.zip_with(self.reader.filled(self.rows, field), theirs)
                if values.has_nulls()
                else values
            )
        source = "symbol" if "symbol" in self.columns else "description"
        return self.check(source, values.fill_null(theirs), "is not an option symbol")

    def is_call(self) -> pl.Series:
        field = "is_call" if "is_call" in self.columns else "type"
        values = self.word(field, TRUTHS if field == "is_call" else SIDES)
        if self.symbols is not None:
            values = self.or_symbol(field, values, self.symbols["is_call"], 0)
        return self.check(field, values, "is not call or put")

    def strike(self, spot: pl.Series) -> pl.Series:
        values = divided(self.reader.amounts(self.rows, "strike"), self.plan.strike_divisor)
        if self.symbols is not None:
            theirs, other = self.symbols["strike"], self.symbols["other_strike"]
            if other.count():
                # The two readings are a thousand times apart, so the strike or the spot decides.
                guide = values.fill_null(spot)
                far, near = ((x / guide).log10().abs() for x in (theirs, other))
                theirs = other.zip_with(((far > 2) & (near < 1)).fill_null(False), theirs)
            values = self.or_symbol("strike", values, theirs, 0.011)
        return self.check("strike", values, "is not a number")

    def european(self) -> pl.Series:
        if self.settings.exercise:
            return self.repeat(self.settings.exercise == "european", pl.Boolean)
        values = self.word("exercise", EUROPEAN)
        self.check("exercise", values, "is not American or European", optional=True)
        listed = by_value(self.roots["root"], lambda root: LISTINGS[root].european, pl.Boolean)
        return values.fill_null(listed).fill_null(False)

    def at_time(self, days: pl.Series, field: str) -> pl.Series:
        if field not in self.columns:
            return days
        times = by_value(self.cells(field), time_of_day, pl.Float64)
        self.check(field, times, "is not a time of day", optional=True)
        return (days.floor() + times).fill_null(days)

    def date(self) -> pl.Series:
        if "date" not in self.columns:
            return self.at_time(self.repeat(self.plan.constants.get("date")), "time")
        return self.at_time(self.reader.calendar.days(self.cells("date")), "time")

    def expiry(self, date: pl.Series) -> pl.Series:
        constants, symbols = self.plan.constants, self.symbols
        years, days = (self.repeat(constants.get(x)) for x in ("expiry", "expiry_day"))
        if "days" in self.columns:
            count = self.number("days")
            # On the last day, or where the count stands in for the date, the hours matter.
            dated = (count == 0) if symbols is None else (count == 0) | symbols["monthly"]
            dated = (dated & (date % 1 != 0) & (count % 1 == 0)).fill_null(False)
            years, days = (
                divided(count, DAYS_A_YEAR).set(dated, None),
                (date.floor() + count).set(~dated, None),
            )
            if symbols is not None:
                apart = symbols["monthly"] & ((date + count - symbols["day"]).abs() > 22)
                self.fault(apart, "days disagree with the symbol and the valuation date")
        elif self.settings.expiry is None:
            if "expiry" in self.columns:
                years, days = self.reader.times(self.rows, "expiry")
            if symbols is not None:
                theirs = symbols["day"].fill_null(self.reader.calendar.days(symbols["digits"]))
                # Older symbols carry the Saturday after the last day of trading.
                tolerance = 4 + 18 * symbols["monthly"].fill_null(False).cast(pl.Int8)
                days = self.or_symbol("expiry", days, theirs, tolerance)
            self.check("expiry", years.fill_null(days), f"is not a date or up to {MAX_YEARS} years")
        if days.count():
            years = years.fill_null(self.years_to(self.at_time(days, "expiry_time"), date))
        self.fault(years < 0, "expired")
        return years

    def years_to(self, days: pl.Series, date: pl.Series) -> pl.Series:
        if "date" not in {*self.columns, *self.plan.constants}:
            raise BookError(
                "the expiries are dates, so a valuation date is needed: pass --date, "
                "such as 2025-09-26 or today"
            )
        self.check("date", date.zip_with(days.is_not_null(), self.repeat(0)), "is not a date")
        close = self.repeat(self.plan.close)
        if (
            self.settings.expiry_time is None
            and self.roots["root"].count()
            and (date % 1 != 0).any()
        ):
            zone = self.reader.calendar.timezone
            close = settlement_times(self.roots, date, days, zone).fill_null(close)
        return years_between(date, days, close)

    def multiplier(self) -> pl.Series:
        """From a flag or a column; else the symbol's, or the one that the row's value confirms."""
        values = self.number("multiplier", optional=True)
        if self.symbols is not None:
            values = values.fill_null(self.symbols["multiplier"])
        if values.has_nulls() and (sizes := self.plan.sizes):
            own, tested = confirmed_sizes(self.reader, self.rows)
            values = values.fill_null(own.set(~(tested & sizes.by_row), None)).fill_null(
                sizes.usual
            )
        if "multiplier" not in self.columns:
            values = values.fill_null(1)
        self.fault(values <= 0, "multiplier must be positive")
        return self.check("multiplier", values, "is not a number")

    def position(self, multiplier: pl.Series | float) -> pl.Series:
        quantity = self.number("quantity", 1)
        if "direction" in self.columns:
            sign = self.word("direction", DIRECTIONS, pl.Float64)
            self.check("direction", sign, "is not buy or sell")
            self.fault((quantity < 0) & (sign > 0), "quantity is negative on a long position")
            quantity = quantity.abs() * sign
        position = quantity * multiplier
        if "value" in self.columns and "direction" not in self.columns:
            ratio = self.reader.amounts(self.rows, "value") / (
                position * mark_of(self.reader, self.rows)
            )
            unsigned = ratio.is_between(-1.01, -0.99) & (quantity > 0)
            self.fault(unsigned, "quantity is positive but value is negative: sign the quantity")
        self.fault(position.is_infinite() | position.is_nan(), "quantity must be finite")
        return position

    def quotes(self, spot: pl.Series, marked: bool = False) -> dict[str, pl.Series]:
        """`bid`, `ask` and `price` in money. If `marked`, the price is the position's mark."""
        fields = [field for field in QUOTE_FIELDS if field in self.columns]
        found = {field: quote_in(self.reader, self.rows, field) for field in fields}
        for field, values in found.items():
            self.check(field, values, "is not a number", optional=True)
        if marked:
            found.pop("last", None)
            found["price"] = mark_of(self.reader, self.rows)
            if not fields:
                position = self.position(self.multiplier())
                found["price"] = self.reader.amounts(self.rows, "value").abs() / position.abs()
        if self.plan.coin_price is None:
            return found
        if self.plan.coin_price:
            spot = read_numbers(self.rows[self.plan.coin_price], min(self.reader.marks)).values
        return {field: values * spot for field, values in found.items()}

    def vols(self, spot: pl.Series) -> dict[str, pl.Series]:
        """The `vol`, and where it is blank or `doubted`, the quotes that give it or test it."""
        plan, held = self.plan, "quantity" in self.columns
        if "vol" in plan.constants or not plan.has_quotes:
            return {"vol": self.number("vol")}
        vol = self.number("vol", optional=True)
        tiny = vol.is_between(0, PLACEHOLDER_VOL) & ((vol > 0) | plan.ordinary_vols)
        found = {"vol": vol, "doubted": tiny.fill_null(False)}
        found |= dict.fromkeys(("bid", "ask", "price"), self.repeat(None))
        if vol.has_nulls() or tiny.any():
            before = self.faults
            found |= self.quotes(spot, held)
            self.faults = self.faults.zip_with(vol.is_null(), before)
            if not held:
                # A broker's mark of zero is a value. In a chain it means that nothing traded.
                found["price"] = found["price"].set((found["price"] == 0) & vol.is_null(), None)
            unquoted = pl.select(pl.coalesce(found[x] for x in ("bid", "ask", "price"))).to_series()
            if "vol" in self.columns:
                self.fault(vol.is_null() & unquoted.is_null(), "vol is missing")
        return found

    def dividends(self, contracts: pl.DataFrame, schedule: Schedule | None) -> pl.DataFrame:
        payments = []
        if "dividend_times" in self.columns:
            own, uneven = listed_payments(self.reader, self.rows)
            self.fault(uneven, "dividend_times and dividend_amounts differ in length")
            payments.append(own)
        if schedule:
            if schedule.by_underlying:
                self.fault(contracts["underlying"].is_null(), "underlying is missing")
            theirs = schedule.payments(contracts)
            payments.append(theirs.join(payments[0], on="row", how="anti") if payments else theirs)
        if not payments:
            return contracts
        lists = by_contract(pl.concat(payments, how="diagonal"), contracts)
        self.faults = self.faults.fill_null(lists["fault"])
        return contracts.hstack(lists.drop("fault"))


def _options(read: Rows, schedule: Schedule | None) -> pl.DataFrame:
    needs, date = read.plan.needs, read.date()
    is_call, european, spot = read.is_call(), read.european(), read.of_underlying("spot")
    columns = {
        "underlying": read.names,
        "share": read.repeat(False, pl.Boolean),
        "is_call": is_call,
        "european": european,
        "spot": spot,
        "strike": read.strike(spot),
        "date": date,
        "expiry": read.expiry(date),
        "rate": read.number("rate"),
        "dividend_yield": read.of_underlying("dividend_yield", 0),
    }
    if "vol" in needs:
        columns |= read.vols(spot)
    if "quotes" in needs:
        columns |= read.quotes(spot)
    if "positions" in needs:
        columns["position"] = read.position(read.multiplier())
    return read.dividends(pl.DataFrame(columns), schedule).with_columns(status=read.faults)


def _others(read: Rows, kinds: pl.Series) -> pl.DataFrame:
    """Shares, and a status for the rest."""
    spot = read.of_underlying("spot")
    read.fault(~(spot.is_finite() & (spot > 0)), "spot must be positive and finite")
    columns = {"underlying": read.names, "share": kinds == SHARE, "spot": spot}
    if "positions" in read.plan.needs:
        columns["position"] = read.position(1)
    if "quotes" in read.plan.needs:
        read.faults = read.repeat(SET_ASIDE + SHARE, pl.String)
    status = read.faults.zip_with(kinds == SHARE, by_value(kinds, status_of, pl.String))
    return pl.DataFrame(columns).with_columns(status=status)


def normalise(plan: Plan, rows: pl.DataFrame, schedule: Schedule | None) -> pl.DataFrame:
    """The columns that `Book` describes."""
    kinds = plan.kinds(rows)
    if not kinds.count():
        return _options(Rows(plan, rows), schedule)
    option = kinds.is_null()
    parts = [
        _options(Rows(plan, rows.filter(option)), schedule),
        _others(Rows(plan, rows.filter(~option)), kinds.drop_nulls()),
    ]
    places = pl.concat([option.arg_true(), (~option).arg_true()])
    return pl.concat(parts, how="diagonal")[places.arg_sort()]
