"""A book's rows as contracts in plain units, each with the reason why it cannot be used, if any."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from ..tables.cells import by_value
from ..tables.dates import DAYS_A_YEAR, MAX_YEARS, time_of_day
from ..tables.messages import BookError
from ..tables.numbers import divided
from ..tables.table import DIVIDER, OVERFLOW
from .clock import years_between
from .dividends import Schedule, by_contract, listed_payments
from .plan import Plan
from .symbols import read_symbols
from .units import RATIOS, as_decimals, unit_advice
from .vocabulary import CONTRACT_SIZES, DIRECTIONS, EUROPEAN, SIDES, TRUTHS, plain, ticker


class _Rows:
    """Reads the fields of some rows, and keeps the first fault found in each row."""

    def __init__(self, plan: Plan, rows: pl.DataFrame) -> None:
        self.plan, self.reader, self.columns = plan, plan.reader, plan.reader.columns
        if plan.first_expiry:
            rows = rows.with_columns(pl.col(DIVIDER).fill_null(plan.first_expiry))
        self.rows = rows
        self.faults = self.repeat(None, pl.String)
        self.symbols = read_symbols(self.cells("symbol")) if "symbol" in self.columns else None
        if OVERFLOW in rows:
            self.fault(rows[OVERFLOW], "row has more cells than the header")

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
            if field in self.columns:
                self.fault(
                    values.is_null() & self.reader.filled(self.rows, field), f"{field} {bad}"
                )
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

    def or_symbol(self, field: str, values: pl.Series, part: str, tolerance: float) -> pl.Series:
        """Fill blanks from the symbol, and find fault where the two disagree."""
        if self.symbols is None:
            return values
        theirs = self.symbols[part]
        apart = (values.cast(pl.Float64) - theirs.cast(pl.Float64)).abs() > tolerance
        self.fault(apart, f"{field} disagrees with the symbol")
        if field not in self.columns:
            return self.check("symbol", values.fill_null(theirs), "is not an option symbol")
        if not values.has_nulls():
            return values
        return values.zip_with(self.reader.filled(self.rows, field), theirs)

    def is_call(self) -> pl.Series:
        field = "is_call" if "is_call" in self.columns else "type"
        values = self.word(field, TRUTHS if field == "is_call" else SIDES)
        return self.check(field, self.or_symbol(field, values, "is_call", 0), "is not call or put")

    def strike(self) -> pl.Series:
        values = self.repeat(None)
        if "strike" in self.columns:
            values = divided(self.reader.amounts(self.rows, "strike"), self.plan.strike_divisor)
        values = self.or_symbol("strike", values, "strike", 0.011)
        return self.check("strike", values, "is not a number")

    def european(self) -> pl.Series:
        values = self.word("exercise", EUROPEAN)
        self.check("exercise", values, "is not American or European", optional=True)
        return values.fill_null(self.reader.settings.exercise == "european")

    def underlying(self) -> pl.Series:
        if "underlying" in self.columns:
            return by_value(self.cells("underlying"), ticker, pl.String)
        if self.symbols is not None and not self.plan.underlying:
            return self.symbols["underlying"]
        return self.repeat(self.plan.underlying, pl.String)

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
        if "days" in self.columns:
            years = divided(self.number("days"), DAYS_A_YEAR)
        else:
            years = days = self.repeat(None)
            if "expiry" in self.columns:
                years, days = self.reader.times(self.rows, "expiry")
            # Older symbols carry the Saturday after the last day of trading.
            days = self.at_time(self.or_symbol("expiry", days, "day", 4), "expiry_time")
            self.check("expiry", years.fill_null(days), f"is not a date or up to {MAX_YEARS} years")
            if days.count():
                years = years.fill_null(self.years_to(days, date))
        self.fault(years < 0, "expired")
        return years

    def years_to(self, days: pl.Series, date: pl.Series) -> pl.Series:
        if "date" not in {*self.columns, *self.plan.constants}:
            raise BookError(
                "the expiries are dates, so a valuation date is needed: pass --date, "
                "such as 2025-09-26 or today"
            )
        self.check("date", date.zip_with(days.is_not_null(), self.repeat(0)), "is not a date")
        return years_between(date, days, self.plan.close)

    def position(self) -> pl.Series:
        quantity, multiplier = self.number("quantity", 1), self.number("multiplier", 1)
        self.fault(multiplier <= 0, "multiplier must be positive")
        if "direction" in self.columns:
            sign = self.word("direction", DIRECTIONS, pl.Float64)
            self.check("direction", sign, "is not buy or sell")
            self.fault((quantity < 0) & (sign > 0), "quantity is negative on a long position")
            quantity = quantity.abs() * sign
        position = quantity * multiplier
        self.fault(position.is_infinite() | position.is_nan(), "quantity must be finite")
        return position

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
        lists = by_contract(pl.concat(payments), contracts)
        self.faults = self.faults.fill_null(lists["fault"])
        return contracts.hstack(lists.drop("fault"))


def underlyings(plan: Plan, rows: pl.DataFrame) -> pl.Series | None:
    named = plan.underlying or plan.reader.columns.keys() & {"underlying", "symbol"}
    return _Rows(plan, rows).underlying() if named else None


def valuation_dates(plan: Plan, rows: pl.DataFrame) -> pl.Series:
    return _Rows(plan, rows).date()


def normalise(plan: Plan, rows: pl.DataFrame, schedule: Schedule | None) -> pl.DataFrame:
    """The columns that `Book` describes."""
    read = _Rows(plan, rows)
    date = read.date()
    columns = {
        "underlying": read.underlying(),
        "is_call": read.is_call(),
        "european": read.european(),
        "spot": read.number("spot"),
        "strike": read.strike(),
        "date": date,
        "expiry": read.expiry(date),
        "rate": read.number("rate"),
        "dividend_yield": read.number("dividend_yield", 0),
    }
    if "vol" in plan.needs:
        columns["vol"] = read.number("vol")
    if "quotes" in plan.needs:
        given = (field for field in ("bid", "ask", "price") if field in read.columns)
        columns |= {field: read.number(field, optional=True) for field in given}
    if "positions" in plan.needs:
        columns["position"] = read.position()
    return read.dividends(pl.DataFrame(columns), schedule).with_columns(status=read.faults)
