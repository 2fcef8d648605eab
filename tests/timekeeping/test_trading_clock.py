"""Trading time, counted by hand from the exchanges' published hours and holidays."""

import subprocess
import sys

import polars as pl
import pytest

import jaxopt_price as jp
from jaxopt_price.books.book import Book
from jaxopt_price.books.settings import Settings

PUT = pl.DataFrame({"underlying": ["ACME"], "type": "put", "strike": 100, "spot": 100, "vol": 0.2})


@pytest.mark.parametrize(
    ("date", "expiry", "settings", "sessions"),
    [
        ("2026-01-16", "2026-01-23", {}, 4),  # Monday is a holiday
        ("2026-01-16 16:00", "2026-01-23", {}, 4),
        ("2026-01-16T21:00Z", "2026-01-23", {"calendar": "nyse"}, 4),
        ("2026-01-16 22:00", "2026-01-23", {"timezone": "Europe/Berlin"}, 4),
        ("2026-01-16", "2026-01-23", {"closed_weight": "25%"}, 4.75),
        ("2026-01-16 16:00", "2026-01-23", {"closed_weight": 0.25}, 4.75),
        ("2026-01-17", "2026-01-19", {}, 0),
        ("2026-01-23 12:45", "2026-01-23", {}, 0.5),
        ("2026-01-22 20:00", "2026-01-23", {"expiry_time": "09:30"}, 0),
        ("2025-11-26", "2025-11-28", {}, 3.5 / 6.5),  # Thanksgiving, then an early close
        ("2025-11-28 11:00", "2025-12-01", {}, 1 + 2 / 6.5),
        ("2026-03-06 16:00", "2026-03-09", {}, 1),  # the clocks go forward
        ("2026-01-16", 3.5 / 365, {}, 0.5),
        ("2029-12-31", "2030-01-04", {}, 3),  # beyond the library's own default range
        ("2026-04-02 12:15", "2026-04-07", {"calendar": "XLON"}, 1.5),  # Easter
        ("2026-01-16 12:30", "2026-01-16", {"calendar": "XHKG"}, 3 / 5.5),  # at lunch
        ("2026-01-11 17:00", "2026-01-12 17:00", {"calendar": "CMES"}, 1),  # from Sunday night
        ("2026-01-16 06:00", "2026-01-18", {"calendar": "24/7"}, 2.75),
    ],
)
def test_sessions(read, date, expiry, settings, sessions):
    clock = {"calendar": "XNYS", "night_weight": 0} | settings
    contracts = read(PUT, rate=0, date=date, expiry=expiry, **clock)
    assert contracts["trading_years"][0] * 252 == pytest.approx(sessions, abs=1e-7)


def moves(events, date, expiry, **settings):
    """The events' variance, in squared percent, by each close."""
    book = Book(PUT, Settings(rate=0, date=date, expiry=expiry, events=events, **settings), ["vol"])
    name, day, years = book.contracts().select("underlying", "date", "expiry").row(0)
    return round(book.clock.table(name, day, years, (), (), True).added[-1] * 1e4, 6)


@pytest.mark.parametrize("calendar", [None, "XNYS"])
@pytest.mark.parametrize(
    ("date", "expiry", "variance"),
    [
        ("2026-01-20", "2026-01-21", 0),
        ("2026-01-21", "2026-01-22", 36),
        ("2026-01-22", "2026-01-23", 0),
        ("2026-01-22 08:00", "2026-01-22", 36),
        ("2026-01-22 10:00", "2026-01-23", 0),
        ("2026-01-23", "2026-01-25", 0),
        ("2026-01-16", "2026-01-26", 36 + 9),
    ],
)
def test_when_events_count(file, calendar, date, expiry, variance):
    text = "Ticker;Earnings Date;Expected Move;Time\nacme;22.01.2026;±6,0%;BMO\n"
    text += "ACME;23.01.2026;0,03;After close\nBOLT;21.01.2026;9%;\n"
    assert moves(file(text), date, expiry, calendar=calendar) == variance


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"calendar": "XNSY"}, "unknown calendar 'XNSY'.*XNYS"),
        ({"calendar": "XHKG", "date": "2049-12-01"}, "XHKG runs from .* to 2049-12-31"),
        ({"calendar": "XNYS", "date": "1950-01-03"}, "and the book has 1950-01-03"),
        ({"calendar": "XNYS", "date": None}, "need a valuation date"),
        ({"calendar": "XNYS", "closed_weight": "-10%"}, "between 0 and 1"),
        ({"calendar": "XNYS", "vol_model": "normal"}, "normal vol is on calendar time"),
        ({"closed_weight": 0.1}, "needs a calendar"),
        ({"events": "date,move\n2026-01-22,6\n"}, "row 1 .* percent sign"),
        ({"events": "date,move %\n2026-01-22,0.5\n"}, "row 1 .* percent sign"),
        ({"events": "date,move\n2026-01-22,-6%\n"}, "needs a move"),
        ({"events": "date,move\nsoon,6%\n"}, "no readable date"),
        ({"events": "date,move\n2026-01-22,6%\n2026-01-22,6%\n"}, "row 2 .* repeats"),
        ({"events": "date,move,time\n2026-01-22,6%,lunch\n"}, "needs a time"),
        ({"events": "date,size\n2026-01-22,6%\n"}, "is named move"),
    ],
)
def test_refusals(read, file, settings, cause):
    if "events" in settings:
        settings = {"events": file(settings["events"])}
    with pytest.raises(jp.BookError, match=cause):
        read(PUT, **{"rate": 0, "expiry": 1, "date": "2026-01-16"} | settings)


def test_the_library_is_loaded_on_request_alone():
    code = "import sys, jaxopt_price.books.book; sys.exit('exchange_calendars' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("date", "expiry", "settings", "sessions"),
    [
        ("2026-03-19 16:00", "2026-03-20 09:30", {}, 0.2),
        ("2026-03-20 09:30", "2026-03-20", {}, 0.8),
        ("2026-03-20 16:00", "2026-03-23 09:30", {}, 0.2),
        ("2026-03-20 16:00", "2026-03-23", {"closed_weight": 0.1}, 1.2),
        ("2026-03-20", "2026-03-23", {"closed_weight": 0.1}, 1.2),
        ("2025-11-26", "2025-11-28", {}, 0.2 + 0.8 * 3.5 / 6.5),
        ("2025-11-26 16:00", "2025-11-28", {}, 0.2 + 0.8 * 3.5 / 6.5),
        ("2026-01-16 06:00", "2026-01-18", {"calendar": "24/7"}, 2.75),  # it has no nights
    ],
)
def test_a_night_takes_its_share_of_the_day(read, date, expiry, settings, sessions):
    test_sessions(read, date, expiry, {"night_weight": "20%"} | settings, sessions)


@pytest.mark.parametrize(
    ("symbol", "date", "sessions"),
    [
        ("SPX   260320C06000000", "2026-03-19 16:00", 0.2),  # only the night is left
        ("SPXW  260320C06000000", "2026-03-19 16:00", 1),
        ("SPXW  260320C06000000", "2026-03-20 12:45", 0.4),
        ("SPY   260320C06000000", "2026-03-20 16:00", 0.8 * 15 / 405),
        ("SPY   260320C06000000", "2026-03-19 16:15", 1),
    ],
)
def test_nights_and_late_closes_have_variance(read, symbol, date, sessions):
    book = pl.DataFrame({"symbol": [symbol], "spot": 6000, "vol": 0.2})
    contracts = read(book, rate=0.04, date=date, calendar="XNYS")
    assert contracts["trading_years"][0] * 252 == pytest.approx(sessions, abs=1e-7)


@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Tokyo"])
@pytest.mark.parametrize(
    ("date", "variance"), [("2026-05-05T14:05-04:00", 36), ("2026-05-06T10:00-04:00", 0)]
)
def test_an_event_falls_at_its_instant_in_any_zone(file, zone, date, variance):
    events = file("date,move\n2026-05-05T16:05-04:00,6%\n")
    assert moves(events, date, "2026-05-15", calendar="XNYS", timezone=zone) == variance


def test_an_event_after_an_early_close_moves_the_next_session(file):
    events = file("date,move\n2026-11-27 14:00,6%\n")
    assert moves(events, "2026-11-27 12:00", "2026-12-04", calendar="XNYS") == 36
