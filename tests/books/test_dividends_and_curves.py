import logging
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
import QuantLib as ql

import jaxopt_price as jp
from jaxopt_price.books.book import Book
from jaxopt_price.books.settings import Settings
from jaxopt_price.desk.batches.pricer import Pricer
from jaxopt_price.market.padding import padded

from .. import quantlib
from ..formulas import black_scholes

BOOK = """underlying,type,strike,expiry
acme,call,100,2026-03-29
ACME,put,100,2026-01-20
BOLT,put,100,2027-01-15
"""
SPOTS = pl.DataFrame({"underlying": ["BOLT"], "spot": 100})
# The stock drops half a minute after Friday's close, for an ex-date on Sunday 2026-03-29.
DROP = pytest.approx(71 / 365 + 1e-6, abs=1e-15)
MARKET = {"spot": 100, "vol": 0.2, "date": "2026-01-15"}
LISTS = ["dividend_times", "dividend_amounts", "status"]


def test_dividends_of_another_underlying_draw_only_a_note(read, file, caplog):
    caplog.set_level(logging.INFO)
    rows = "".join(f"{name},2026-02-13,1\n" for name in ("ACME", "BOLT", "CORE"))
    table = file("underlying,ex_date,amount\n" + rows, "dividends.csv")
    read(BOOK, spots=SPOTS, rate=0.04, dividends=table, **MARKET)
    (note,) = (x for x in caplog.records if "CORE" in x.message)
    assert note.levelno == logging.INFO
    assert note.message.endswith("cover 'CORE', which no option read so far needs")


def test_dividend_columns(read):
    cells = [
        "0.5 0.25 3,1 2 9",
        '"[2026-03-29, 0.5]","[1, 0]"',
        ",",
        ",0",
        "0.1 0.2,1",
        "0.1,lots",
        "0.1,-1",
    ]
    header = "type,strike,expiry,dividend_times,dividend_amounts\n"
    contracts = read(header + "".join(f"put,100,1,{x}\n" for x in cells), **MARKET, rate=0)
    assert contracts.select(LISTS).rows() == [
        ([0.25, 0.5], [2, 1], None),
        ([DROP], [1], None),
        (None, None, None),
        (None, None, None),
        (None, None, "dividend_times and dividend_amounts differ in length"),
        (None, None, "dividends cannot be read"),
        (None, None, "dividends must not be negative"),
    ]


def test_lists_in_a_frame(read):
    frame = pl.DataFrame({"dividend_times": [[0.5], []], "dividend_amounts": [[1.25], None]})
    frame = frame.with_columns(type=pl.lit("put"), strike=100, expiry=1)
    assert read(frame, **MARKET, rate=0).select(LISTS).rows() == [
        ([0.5], [1.25], None),
        (None, None, None),
    ]


def test_a_dividend_file_counts_ex_dates_after_today_up_to_expiry(read, file, caplog):
    text = "Ticker;Ex-Date;Amount\nACME;15.01.2026;9\nACME;29.03.2026;0,5\nACME;30.03.2026;9\n"
    contracts = read(BOOK, **MARKET, spots=SPOTS, rate=0, dividends=file(text, "dividends.csv"))
    assert contracts.select(LISTS).rows() == [([DROP], [0.5], None), *[(None, None, None)] * 2]
    assert "none for 'BOLT'" in caplog.text


@pytest.mark.parametrize(
    ("setting", "text", "cause"),
    [
        ("dividends", "ex_date,amount\n2026-02-01,1\n", "need an underlying column"),
        ("dividends", "ticker,ex_date,amount\nACME,soon,1\n", "row 1 .* no readable ex-date"),
        ("dividends", "ticker,ex_date,amount\nACME,2026-02-01,2%\n", "needs an amount"),
        ("dividends", "ticker,pay_date,amount\nACME,2026-02-01,1\n", "named ex_date"),
        ("dividends", "ticker,ex_date,fraction\nACME,2026-02-01,2\n", "fraction below 1"),
        ("curve", "tenor,rate\n1Y,4.1\n2Y,4.3\n", "--rate-unit"),
        ("curve", "tenor,rate\n1Y,0.04\n12M,0.05\n", "row 2 .* repeats a time"),
        ("curve", "date,rate\n2025-01-01,0.04\n", "lies in the past"),
        ("curve", "1,0.04\n2,0.05\n", "no column"),
    ],
)
def test_a_bad_side_file_stops_the_run(read, file, setting, text, cause):
    rate = {"rate": 0} if setting == "dividends" else {}
    with pytest.raises(jp.BookError, match=cause):
        read(BOOK, **MARKET, **rate, **{setting: file(text, "side.csv")})


@pytest.mark.parametrize(
    "text",
    [
        "time,rate\n1,0.05\n0.2,0.03\n0,0.01\n",
        "Tenor,Zero rate (%)\n73D,3\n1 Yr,5\n",
        "days,rate\n73,3%\n365,5%\n",
        f"date,discount factor\n2026-03-29,{np.exp(-0.006)}\n2027-01-15,{np.exp(-0.05)}\n",
    ],
)
def test_spellings_of_a_curve(file, text):
    book = Book(file(BOOK), Settings(**MARKET, curve=file(text, "curve.csv")))
    np.testing.assert_allclose(book.curve, [[0.2, 1], [0.03, 0.05]])


def test_only_the_sample_books_dividend_payers_leave_the_fast_path():
    path = Path(__file__).parents[2] / "examples/book.csv"
    book, rows = Book(path, Settings(), ["vol"]), pl.read_csv(path)
    *plain, paying = Pricer.of(book).batches(book.contracts())
    assert [batch.market.dividends for batch in plain] == [None, None]
    assert sum(len(batch.rows) for batch in plain) == rows["dividend_times"].null_count()

    def grid(process, row):
        return ql.FdBlackScholesVanillaEngine(process, quantlib.dividends(row), 800, 800)

    # Prices alone, since the grid's Greeks are slow to compile.
    true = quantlib.prices(rows[paying.rows].to_dict(), grid)
    np.testing.assert_allclose(jp.price(paying.option, paying.market), true, atol=1.2e-3)


def test_european_rows_on_a_curve_with_escrowed_dividends(file):
    priced = jp.price_book(
        file(BOOK),
        **MARKET,
        spots=SPOTS,
        exercise="european",
        curve=pl.DataFrame({"time": [0.2, 1], "rate": [0.03, 0.05]}),
        dividends=pl.DataFrame({"underlying": "BOLT", "ex_date": "2026-03-29", "amount": 2}),
        dividend_model="escrowed",
    )
    expected = [
        black_scholes("call", 100, 100, 0.2, 0.03, 0.2),
        black_scholes("put", 100, 100, 5 / 365, 0.03, 0.2),
        black_scholes("put", 100 - 2 * np.exp(-0.03 * DROP.expected), 100, 1, 0.05, 0.2),
    ]
    np.testing.assert_allclose(priced["model_price"], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("ticker,ex_date,fraction\nBOLT,2026-03-29,2%\n", 98),
        ("ticker,ex_date,amount,fraction\nBOLT,2026-03-29,,0.02\nBOLT,2026-06-29,1,\n", 97),
    ],
)
def test_proportional_dividends(file, text, kept):
    given = {"rate": 0, "exercise": "european", "dividend_model": "escrowed", "date": "2026-01-15"}
    given |= {"spot": 100, "dividends": file(text, "dividends.csv")}
    true = black_scholes("put", kept, 100, 1, 0, 0.2)
    book = pl.read_csv(BOOK.encode())[2].with_columns(price=true)
    assert jp.price_book(book, vol=0.2, **given)["model_price"][0] == pytest.approx(true)
    assert jp.implied_vol_book(book, **given)["model_iv"][0] == pytest.approx(0.2)
    with pytest.raises(jp.BookError, match="cannot hold the column 'fraction'"):
        jp.fit_chain(book, **given)


def test_books_on_any_short_curve_share_one_shape_of_batch(file):
    def batch(pillars, **more):
        curve = pl.DataFrame(
            {"time": [0.2, 0.5, 2][:pillars], "rate": [0.03, 0.05, 0.04][:pillars]}
        )
        book = Book(file(BOOK), Settings(**MARKET, spots=SPOTS, curve=curve, **more), ["vol"])
        (only,) = Pricer.of(book).batches(book.contracts())
        return padded(only.market)

    dividends = pl.DataFrame({"underlying": "BOLT", "ex_date": "2026-03-29", "amount": 2})
    plain, paying = batch(2), batch(3, dividends=dividends)
    shapes = [[np.shape(x) for x in jax.tree.leaves(market)] for market in (plain, paying)]
    assert shapes[0] == shapes[1]
    # Past its last pillar, the forward rate of 6 1/3% carries on.
    totals = plain.rate.times * plain.rate.rates
    assert np.diff(totals)[-1] / np.diff(plain.rate.times)[-1] == pytest.approx(0.19 / 3)
