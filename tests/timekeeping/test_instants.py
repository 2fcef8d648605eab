"""Hours to expiry, counted by hand from the exchanges' published rules."""

import datetime as dt
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import exchange_calendars
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxopt_price.tables.dates import Calendar
from jaxopt_price.timekeeping.holidays import is_open, may_be_irregular

MARKET = {"spot": 100, "rate": 0, "vol": 0.2}
COIN = "BTC-27MAR26-90000-C"


def hours(contracts):
    assert not contracts["status"].count()
    return [round(x * 365 * 24, 6) for x in contracts["expiry"]]


@pytest.mark.parametrize("as_flag", [True, False])
@pytest.mark.parametrize(
    ("symbol", "date", "settings", "expected"),
    [
        (COIN, "2026-03-27T00:00:00Z", {}, 8),
        (COIN, "2026-03-27 00:00:00", {}, 8),
        (COIN, "1774569600000", {}, 8),
        (COIN, "2026-03-26", {}, 24),
        ("BTC-USD_UM-260327-90000-C", "2026-03-27T00:00:00Z", {}, 8),
        ("NEW-27MAR26-2-C-USDT", "2026-03-27T00:00:00Z", {}, 8),
        ("BTC-28MAR26-90000-C", "2026-03-27T08:00Z", {}, 24),  # coins trade on Saturdays
        ("ACME  260327C00100000", "2026-03-26T00:00:00+00:00", {}, 24),  # pandas wrote a date
        ("SPXW  261127C06000000", "2026-11-27 12:00", {}, 1),
        ("SPXW  261127C06000000", "2026-11-27 12:00", {"expiry_time": "16:00"}, 4),
        ("SPXW  261127C06000000", "2026-11-27 17:00", {"timezone": "UTC"}, 1),
        ("ACME  261224C00100000", "2026-12-23 13:00", {}, 24),
        ("ACME  261224C00100000", "2026-12-24 12:00", {"calendar": "XLON"}, 0.5),
        ("ACME Apr 2019 100 Put", "2019-04-17 16:00", {}, 24),
        ("ACME Apr 2019 100 Put", "2019-04-17", {}, 24),
        ("ACME May 2019 100 Put", "2019-05-16 16:00", {}, 24),
        ("SPX Jun 2026 6000 Put", "2026-06-17 16:00", {}, 17.5),  # a Thursday morning
        ("SPX   140621P01950000", "2014-06-19 16:00", {}, 17.5),
        ("ACME  140419P00100000", "2014-04-16 16:00", {}, 24),  # after Good Friday
        ("ACME  260309C00100000", "2026-03-06T16:00-05:00", {}, 71),
        ("ACME  261102C00100000", "2026-10-30 16:00", {}, 73),
        ("ACME  261102C00100000", "2026-11-01T01:30-04:00", {}, 39.5),  # the hour that repeats
        ("ACME  261102C00100000", "2026-11-01T01:30-05:00", {}, 38.5),
        (
            "ACME  260309C00100000",
            "2026-03-07 06:00",
            {"calendar": "XNYS", "timezone": "Asia/Tokyo"},
            71,
        ),
    ],
)
def test_hours_to_expiry(read, symbol, date, settings, expected, as_flag):
    book = pl.DataFrame({"symbol": [symbol]} | ({} if as_flag else {"date": [date]}))
    settings = settings | ({"date": date} if as_flag else {})
    assert hours(read(book, **MARKET, **settings)) == [expected]


def test_an_expiry_with_its_own_time_across_a_change_of_clocks(read):
    times = {"date": ["2026-03-06T16:00-05:00"], "expiry": "2026-03-09T16:00-04:00"}
    book = pl.DataFrame(times | {"type": "put", "strike": 100})
    assert hours(read(book, **MARKET)) == [71]
    typed = book.with_columns(pl.col("date", "expiry").str.to_datetime("%Y-%m-%dT%H:%M%:z"))
    assert hours(read(typed, **MARKET)) == [71]


def test_midnight_is_a_time_among_other_hours_or_when_typed(read):
    book = pl.DataFrame({"type": "put", "strike": 100, "expiry": ["2026-03-27"] * 2})
    hourly = book.with_columns(date=pl.Series([dt.datetime(2026, 3, 27, x) for x in (0, 1)]))
    assert hours(read(hourly, **MARKET)) == [16, 15]
    assert hours(read(book, **MARKET, date="2026-03-27 00:00")) == [16, 16]
    assert hours(read(book, **MARKET, date=pd.Timestamp("2026-03-26"))) == [24, 24]


def test_a_time_in_milliseconds(read):
    text = "symbol,date,ms_of_day\nACME\xa0\xa0260327C00100000,20260327,54000000\n"
    assert hours(read(text, **MARKET)) == [1]


def test_a_contract_that_is_not_listed_keeps_its_saturday(read):
    book = pl.DataFrame({"type": "put", "strike": 100, "expiry": ["2026-03-21", "2014-06-21"]})
    book = book.with_columns(date=pl.Series(["2026-03-19 16:00", "2014-06-19 16:00"]))
    assert hours(read(book.with_columns(spot=100), rate=0, vol=0.2)) == [48, 24]


@pytest.mark.parametrize("blank", [None, "n/a"])
def test_a_time_cell_in_a_workbook(read, tmp_path, blank):
    import openpyxl

    sheet = (workbook := openpyxl.Workbook()).active
    sheet.append(["type", "strike", "date", "time", "expiry", "spot"])
    sheet.append(["put", 100, dt.date(2026, 3, 27), dt.time(15), dt.date(2026, 3, 27), 100])
    sheet.append(["put", 100, dt.date(2026, 3, 26), blank, dt.date(2026, 3, 27), 101])
    workbook.save(tmp_path / "book.xlsx")
    assert hours(read(tmp_path / "book.xlsx", rate=0, vol=0.2)) == [1, 24]


@pytest.mark.parametrize(
    ("more", "hours"),
    [
        ({"date": "2026-03-06 10:00"}, 6),
        ({"date": "2026-03-06 15:00", "timezone": "UTC"}, 6),
        ({"date": "2026-03-06 16:00"}, 0),
        ({"date": "2026-03-06 17:00"}, 0),
    ],
)
def test_the_stock_drops_after_the_last_close_before_its_ex_date(read, more, hours):
    book = pl.DataFrame({"symbol": ["ACME  260320C00100000"]})
    dividends = pl.DataFrame({"ex_date": ["2026-03-09"], "amount": 1})
    contracts = read(book, **MARKET, **more, dividends=dividends, calendar="XNYS")
    assert hours < contracts["dividend_times"][0][0] * 365 * 24 < hours + 1 / 60


def test_every_holiday_and_short_day_is_asked_about():
    calendar = exchange_calendars.get_calendar("XNYS", "2000-01-01", "2060-12-31")
    weekdays = pd.bdate_range(calendar.first_session, calendar.last_session)
    odd = weekdays.difference(calendar.sessions).union(calendar.early_closes)
    asked = {x for x in weekdays if may_be_irregular("XNYS", (x - pd.Timestamp(0)).days)}
    assert set(odd) <= asked
    closed = {x for x in asked if not is_open("XNYS", (x - pd.Timestamp(0)).days)}
    assert closed == set(weekdays.difference(calendar.sessions))
    assert sum(x.year == 2026 for x in asked) < 16


def test_ordinary_days_do_not_load_the_calendar():
    code = (
        "import sys, polars as pl\n"
        "from jaxopt_price.books.book import Book, Settings\n"
        "book = pl.DataFrame({'symbol': ['SPX   260320C06000000', 'ACME Feb 2026 100 Put']})\n"
        "book = book.with_columns(spot=100)\n"
        "flags = Settings(rate=0, vol=0.2, date='2026-01-15 12:00')\n"
        "assert not Book(book, flags, ['vol']).contracts()['status'].count()\n"
        "sys.exit(bool({'exchange_calendars', 'pandas', 'jax'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_unknown_zone_is_no_date():
    calendar = Calendar(None, "UTC")
    assert calendar.day("Jan 15 2026 10:00 XYZT") is None
    assert calendar.day("Jan 15 2026 10:00 ET") == calendar.day("Jan 15 2026 16:00 +0100")


def test_reading_changes_nothing_in_the_process(tmp_path, monkeypatch):
    """Neither for a moment, which another thread would see, nor for good."""
    dates = pd.date_range("2026-01-05 10:00", periods=20, freq="min", tz="+05:30")
    book = pd.DataFrame({"type": "put", "strike": 100, "expiry": "Feb 20 2026", "date": dates})
    book.assign(date=dates.tz_convert("UTC")).to_parquet(tmp_path / "book.parquet")
    from jaxopt_price.books.book import Book, Settings

    def refuse(*args, **keywords):
        raise AssertionError("state of the whole process was changed")

    def count(source):
        return hours(Book(source, Settings(**MARKET), ["vol"]).contracts())[0]

    filters = list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(os, "putenv", refuse)
        patch.setattr(warnings, "catch_warnings", refuse)
        found = list(pool.map(count, [pa.table(book), tmp_path / "book.parquet"]))
    assert found == [46 * 24 + 16.5] * 2
    assert warnings.filters == filters


@pytest.mark.parametrize(
    ("columns", "settings", "days"),
    [
        ({"date": "2026-01-18"}, {}, 7),  # a Sunday
        ({"date": "2026-01-19"}, {}, 7),  # a holiday
        ({"date": "2026-01-18 10:55"}, {}, 7),  # from Friday's close
        ({"date": "2026-01-18", "expiry": None, "dte": 5}, {}, 7),
        ({"date": "2026-01-20"}, {}, 3),
        ({}, {"date": "2026-01-18"}, 5),  # typed
        ({"date": "2026-01-18", "vol": 0.2}, {}, 5),  # the user's own valuation
        ({"date": "2026-01-18", "underlying": "BTC"}, {}, 5),
        ({"date": "2026-01-19", "underlying": "SX5E"}, {}, 4),
        ({"date": "2026-01-18 22:00", "underlying": "/ES"}, {}, 4.75),
        ({"date": "2026-01-20", "expiry": "2026-01-24", "underlying": "SPY"}, {}, 3),  # a Saturday
    ],
)
def test_quotes_of_a_closed_day_are_those_of_the_last_close(read, columns, settings, days):
    row = {"type": "put", "strike": 100, "spot": 100, "bid": 1, "ask": 2, "expiry": "2026-01-23"}
    book = pl.DataFrame([{name: x for name, x in (row | columns).items() if x is not None}])
    assert hours(read(book, rate=0, **settings)) == [24 * days]
