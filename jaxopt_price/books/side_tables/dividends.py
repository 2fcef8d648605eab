"""Cash dividends, from a book's own cells or from a table by underlying.

Both give payments: the `row` of the book, `years` or the ex-`day`, the `amount`, and
from a table that has them the `fraction` of the stock, and whether each is `special`.
"""

import re

import numpy as np
import polars as pl

from ...tables.cells import as_text, by_value, is_text, nulls
from ...tables.dates import DAYS_A_YEAR, date_in
from ...tables.messages import BookError, log
from ...tables.numbers import read_numbers
from ...tables.table import visible
from ...timekeeping.ex_dates import years_to_drops
from ...timekeeping.instants import Moments
from ...timekeeping.settlement import Settlement
from ..columns.reader import Reader, list_items
from ..layouts.sums import neighbours_summed
from ..parsing.vocabulary import plain
from ..settings import Settings
from ..vendors.headers import DIVIDEND_NAMES
from ..vendors.words import SPECIAL, TOTAL_NAME
from .table import SideTable

MAX_DIVIDENDS = 256
# This stands for an amount until it is implied. It keeps its place in a list, and changes no price.
UNKNOWN = 1e-12
# A row may sum a year of monthly dividends and a few special ones.
_MOST_SUMMED = 16


def listed_payments(reader: Reader, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    """Return the payments in the dividend columns, and the rows whose lists differ in length."""
    times, amounts = (
        list_items(rows[reader.columns[f"dividend_{x}"]]) for x in ("times", "amounts")
    )
    # A lone 0 is how many books say "none".
    none = (times.list.len() == 0) & amounts.list.join("").str.contains(r"^0(?:[.,]0*)?$")
    uneven = (times.list.len() != amounts.list.len()) & ~none
    lists = pl.select(time=times, amount=amounts).with_row_index("row")
    flat = lists.filter(~uneven & (times.list.len() > 0)).explode("time", "amount")
    years, days = reader.calendar.years_or_days(flat["time"], reader.mark("dividend_times"))
    amount, percent = read_numbers(flat["amount"], reader.mark("dividend_amounts"))
    return flat.select("row", years=years, day=days, amount=amount.set(percent, None)), uneven


def _fractions(table: SideTable) -> pl.Series:
    if "fraction" not in table.columns:
        return nulls(len(table.rows))
    values, percent = table.reader.numbers(table.rows, "fraction")
    if re.search("(?i)%|pct|percent", table.columns["fraction"]):
        # A spreadsheet stores a cell shown as 2% as 0.02, under the same heading.
        bare = ~percent & (values != 0)
        table.require(
            ~bare.fill_null(False), "has a fraction that needs its percent sign, as in 2%"
        )
    blank = ~table.reader.filled(table.rows, "fraction")
    table.require(
        values.is_between(0, 1, "left") | blank, "needs a fraction below 1, such as 0.02 or 2%"
    )
    return values


def _specials(table: SideTable) -> pl.Series:
    filled = table.reader.filled(table.rows, "special")
    if not filled.any():
        return filled
    said = by_value(
        table.rows[table.columns["special"]], lambda x: SPECIAL.get(plain(x)), pl.Boolean
    )
    table.require(said.is_not_null() | ~filled, "needs true or false for special")
    return said.fill_null(False)


def _set_aside_sums(table: SideTable) -> None:
    """Drop the totals, and any row that sums its neighbours and has no ex-date of its own."""
    rows, reader = table.rows, table.reader
    texts = (as_text(x).str.contains(f"(?i){TOTAL_NAME}") for x in visible(rows) if is_text(x))
    labelled = (
        rows.with_columns(x=pl.any_horizontal(False, *texts))["x"].fill_null(False).to_numpy()
    )
    years, days = reader.times(rows, "ex_date")
    when, cells = years.fill_null(days).to_numpy(), as_text(rows[table.columns["ex_date"]])
    undated = np.isnan(when) & np.array([not date_in(x or "") for x in cells], bool)
    names = as_text(rows[table.columns["underlying"]]) if "underlying" in table.columns else None
    sums = labelled & undated
    for row, parts in neighbours_summed(
        reader.amounts(rows, "amount").to_numpy(), _MOST_SUMMED, 1e-9
    ):
        alike = names is None or len({*names[parts], names[row]} - {None}) == 1
        shared = undated[row] or labelled[row] or (when[parts] == when[row]).all()
        sums[row] |= alike and shared and not (undated | labelled)[parts].any()
    if sums.any():
        log.info(f"set aside {sums.sum():,} of the rows of {table.name}, as sums of other rows")
        table.rows = rows.filter(pl.Series(~sums))


class Schedule:
    """The `dividends` setting: an ex-date and a payment a row, for one underlying or several."""

    def __init__(self, settings: Settings, zone: str, underlyings: pl.Series | None) -> None:
        table = SideTable("dividends", DIVIDEND_NAMES, settings, zone)
        table.first_of("ex_date")
        table.first_of("amount", "fraction")
        _set_aside_sums(table)
        rows, reader = table.rows, table.reader
        years, days = reader.times(rows, "ex_date")
        amounts, fractions = reader.amounts(rows, "amount"), _fractions(table)
        amounts = amounts.zip_with(
            reader.filled(rows, "amount") | fractions.is_null(), fractions * 0
        )
        amounts, self.has_unknown = (
            amounts.set(table.unknown("amount"), UNKNOWN),
            table.unknown("amount").any(),
        )
        table.require(years.fill_null(days).is_finite(), "has no readable ex-date")
        table.require(
            amounts.is_finite() & (amounts >= 0), "needs an amount of zero or more, or a fraction"
        )
        self._payments = pl.select(years=years, day=days, amount=amounts)
        if (fractions > 0).any():
            self._payments = self._payments.with_columns(fraction=fractions)
        special = _specials(table)
        self.has_specials = special.any()
        if self.has_specials:
            table.require(~(special & table.unknown("amount")), "is special, and cannot be implied")
            table.require(
                ~special | (fractions.fill_null(0) == 0), "is special, and needs an amount"
            )
            self._payments = self._payments.with_columns(special=special)
        table.report(*table.columns)

        names = table.underlying_names(underlyings)
        self.by_underlying = names is not None
        if names is not None:
            self._payments = self._payments.with_columns(underlying=names)

    def payments(self, contracts: pl.DataFrame) -> pl.DataFrame:
        """Return the payments of each contract's underlying, within the book's span of dates."""
        day, start = pl.col("day"), contracts["date"]
        last = start + contracts["expiry"] * DAYS_A_YEAR + 1
        if self._payments["day"].count() and len(start) and not start.count():
            raise BookError("ex-dates need a valuation date: pass --date")
        near = day.is_between(pl.lit(start.min()) - 1, pl.lit(last.max())).fill_null(True)
        rows = contracts.select("underlying").with_row_index("row")
        if self.by_underlying:
            return rows.join(self._payments.filter(near), on="underlying").drop("underlying")
        return rows.drop("underlying").join(self._payments.filter(near), how="cross")


def by_contract(payments: pl.DataFrame, contracts: pl.DataFrame, close: Settlement) -> pl.DataFrame:
    """Return the lists of dividends within each contract's life, and any `fault`."""
    own = contracts.select("date", "instant", "expiry")[payments["row"]]
    amount, time, expiry = pl.col("amount"), pl.col("time"), pl.col("expiry")
    dated = years_to_drops(
        Moments(own["date"], own["instant"]), payments["day"], own["expiry"], close
    )
    flat = payments.hstack(own).with_columns(time=pl.coalesce("years", dated))
    faults = flat.select(
        "row",
        fault=pl.when(pl.col("day").is_not_null() & pl.col("date").is_null())
        .then(pl.lit("ex-dates need a valuation date: pass --date"))
        .when(~(time.is_finite() & amount.is_finite()).fill_null(False))
        .then(pl.lit("dividends cannot be read"))
        .when(amount < 0)
        .then(pl.lit("dividends must not be negative")),
    )
    paid = {"dividend_amounts": amount}
    if "fraction" in flat:
        paid["dividend_fractions"] = pl.col("fraction").fill_null(0)
    inside = (time > 0) & (time <= expiry) & pl.any_horizontal(x > 0 for x in paid.values())
    rows = contracts.with_row_index("row").select("row")
    if "special" in flat:
        special = pl.col("special").fill_null(False)
        lowered = flat.filter(inside & special).group_by("row")
        lowered_by = lowered.agg(
            special=amount.sum(), special_time=(amount * time).sum() / amount.sum()
        )
        rows, inside = (
            rows.join(lowered_by, "row", "left", maintain_order="left"),
            inside & ~special,
        )
    lists = (
        flat.filter(inside)
        .sort("row", "time", "amount")
        .group_by("row")
        .agg(dividend_times=time, **paid)
    )
    for part in (lists, faults.drop_nulls().unique("row", keep="first")):
        rows = rows.join(part, on="row", how="left", maintain_order="left")
    many = pl.when(pl.col("dividend_times").list.len() > MAX_DIVIDENDS)
    limit = many.then(pl.lit(f"more than {MAX_DIVIDENDS} dividends before expiry"))
    return rows.drop("row").with_columns(pl.col("fault").fill_null(limit))
