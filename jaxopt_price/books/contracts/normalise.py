"""Read a book's rows as contracts in plain units, with a status for each that cannot be used."""

import polars as pl

from ...tables.cells import by_value
from ...tables.messages import log
from ..columns.instruments import SET_ASIDE, SHARE, WORTHLESS, stated_kinds, status_of
from ..columns.quotes import mark_of
from ..columns.schema import Schema
from ..side_tables.dividends import Schedule, by_contract, listed_payments
from ..vendors.listings import ON_FUTURES
from .adjustments import as_plain_options
from .amounts import currencies, multipliers, positions, quotes, vols
from .exotics import with_exotics
from .rows import Rows
from .terms import futures, sides, strikes, styles, yields
from .times import expiries, valuations, written_dates


def _with_dividends(read: Rows, contracts: pl.DataFrame, schedule: Schedule | None) -> pl.DataFrame:
    payments = []
    if "dividend_times" in read.columns:
        own, uneven = listed_payments(read.reader, read.rows)
        read.fault(uneven, "dividend_times and dividend_amounts differ in length")
        payments.append(own)
    if schedule:
        if schedule.by_underlying:
            read.fault(contracts["underlying"].is_null(), "underlying is missing")
        theirs = schedule.payments(contracts)
        payments.append(theirs.join(payments[0], on="row", how="anti") if payments else theirs)
    if not payments:
        return contracts
    lists = by_contract(pl.concat(payments, how="diagonal"), contracts, read.schema.close)
    read.faults = read.faults.fill_null(lists["fault"])
    if (
        len(contracts) == 1
        and read.schema.needs
        and "dividend_times" in read.columns
        and read.faults[0] is None
    ):
        # In a longer book it is usual for every row to list the whole schedule.
        kept = lists["dividend_times"].list.len()[0] or 0
        if (idle := (payments[0]["amount"] > 0).sum() - kept) > 0:
            log.warning(f"dividends outside the contract's life are left out: {idle}")
    paying = contracts["future"] & lists["dividend_times"].is_not_null()
    read.fault(paying, "a future pays no dividends")
    return contracts.hstack(lists.drop("fault"))


def _spots(read: Rows, date: pl.Series) -> pl.Series:
    written = written_dates(read).local if read.schema.given.by_date else None
    return read.of_underlying("spot", date, written=written)


def _freedoms(read: Rows, date: pl.Series, from_quotes: pl.Series | None) -> dict[str, pl.Series]:
    """Return whether the quotes may change each row's forward, and its yield."""
    schema = read.schema
    free = read.repeat(schema.implies_vols or schema.implies_spots, pl.Boolean)
    free |= read.names.is_in(ON_FUTURES).fill_null(False)
    given = schema.given.of("dividend_yield", read.names, date).is_not_null() | schema.has_yields
    coded = read.repeat(False, pl.Boolean) if read.symbols is None else read.symbols["coded"]
    return {
        "open_forward": free if from_quotes is None else free | from_quotes,
        "open_yield": ~given,
        "listed": coded | read.roots["root"].is_not_null(),
    }


def _options(read: Rows, schedule: Schedule | None) -> pl.DataFrame:
    needs, valuation = read.schema.needs, valuations(read)
    date = valuation.local
    is_call, european, before = sides(read), styles(read), read.faults
    spot = _spots(read, date)
    if read.schema.implies_spots:
        read.faults = before
    columns = {
        "underlying": read.names,
        "share": read.repeat(False, pl.Boolean),
        "is_call": is_call,
        "european": european,
        "spot": spot,
        "strike": strikes(read, spot),
        "date": date,
        "instant": valuation.instant,
        "expiry": expiries(read, valuation),
        "rate": read.number("rate"),
        "future": futures(read),
    }
    columns["dividend_yield"] = yields(read, columns["future"], columns["rate"], date)
    if "vol" in needs:
        columns |= vols(read, spot)
    if "quotes" in needs:
        columns |= quotes(read, spot)
    if read.schema.implies_forwards:
        columns |= _freedoms(read, date, columns.get("from_quotes"))
    if "positions" in needs:
        size = multipliers(read)
        columns |= {"position": positions(read, size), "currency": currencies(read)}
        columns["multiplier"] = size
    columns = with_exotics(read, as_plain_options(read, columns))
    return _with_dividends(read, pl.DataFrame(columns), schedule).with_columns(status=read.faults)


def _is_worthless(read: Rows, spot: pl.Series) -> pl.Series:
    """Whether the broker values each holding at nothing, and --spots gives it no price."""
    mark, value = mark_of(read.reader, read.rows), read.reader.amounts(read.rows, "value")
    nothing = (value == 0) & (mark.fill_null(0) == 0)
    unpriced = spot.is_null() & (mark == 0) & value.is_null()
    return (nothing | unpriced).fill_null(False) & read.schema.given.of(
        "spot", read.names
    ).is_null()


def _others(read: Rows, kinds: pl.Series) -> pl.DataFrame:
    """Read the rows that are not options: shares get a position, and the rest a status."""
    # In a book of futures, a ticker with a quantity is a future, unless it is called a share.
    unsaid = stated_kinds(read.reader, read.rows).ne_missing(SHARE)
    kinds = kinds.set((kinds == SHARE) & futures(read) & unsaid, "future")
    valuation = valuations(read)
    spot = _spots(read, valuation.local)
    kinds = kinds.set((kinds == SHARE) & _is_worthless(read, spot), WORTHLESS)
    read.fault(~(spot.is_finite() & (spot > 0)), "spot must be positive and finite")
    columns = {"underlying": read.names, "share": kinds == SHARE, "spot": spot}
    columns |= {"date": valuation.local, "instant": valuation.instant}
    if "positions" in read.schema.needs:
        columns |= {"position": positions(read, 1), "currency": currencies(read)}
    if "quotes" in read.schema.needs:
        read.faults = read.repeat(SET_ASIDE + SHARE, pl.String)
    status = read.faults.zip_with(kinds == SHARE, by_value(kinds, status_of, pl.String))
    return pl.DataFrame(columns).with_columns(status=status)


def normalise(schema: Schema, rows: pl.DataFrame, schedule: Schedule | None) -> pl.DataFrame:
    """Return the contracts of `rows`, with the columns that `Book` describes."""
    kinds = schema.kinds(rows)
    if not kinds.count():
        return _options(Rows(schema, rows), schedule)
    option = kinds.is_null()
    parts = [
        _options(Rows(schema, rows.filter(option)), schedule),
        _others(Rows(schema, rows.filter(~option)), kinds.drop_nulls()),
    ]
    places = pl.concat([option.arg_true(), (~option).arg_true()])
    return pl.concat(parts, how="diagonal")[places.arg_sort()]
