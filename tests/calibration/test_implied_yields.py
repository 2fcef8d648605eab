"""`iv --dividend-yield implied`, and the warning without it."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxopt_price as jp

from .synthetic import LATER, RATE, TIMES, contracts, quoted

BOOK = contracts().filter(pl.col("expiry") < 0.6).with_columns(dividend_yield=0.0)


def book_of(exercise, borrows):
    """Quotes, in no order, with their true yield and vol."""
    parts = []
    for (name, date), borrow in borrows.items():
        book = BOOK.with_columns(dividend_yield=borrow)
        truth = book.select(true_yield="dividend_yield", truth="vol")
        parts.append(quoted(book, name, date, 0.02, exercise).hstack(truth))
    return pl.concat(parts).sample(fraction=1, shuffle=True, seed=0)


def near(vols):
    return vols.filter((pl.col("strike") - 100).abs() <= 5)


def test_a_hard_to_borrow_name_is_warned_of_and_then_put_right(caplog):
    borrows = {("EASY", LATER): 0.0, ("HARD", LATER): 0.25, ("HARD", LATER.replace(day=6)): 0.1}
    book = book_of("american", borrows)
    plain = near(jp.implied_vol_book(book, rate=RATE)).filter(underlying="HARD")
    assert (plain["model_iv"] - plain["truth"]).abs().mean() > 0.05
    assert (
        "disagree throughout in 'HARD':" in caplog.text
        and "--dividend-yield implied" in caplog.text
    )

    caplog.clear()
    vols = jp.implied_vol_book(book, rate=RATE, dividend_yield="implied", chunk_rows=50)
    assert_allclose(vols["model_dividend_yield"], vols["true_yield"], atol=5e-4)
    assert_allclose(near(vols)["model_iv"], near(vols)["truth"], atol=5e-4)
    assert "WARNING" not in caplog.text


def test_noise_inside_wide_spreads_is_no_disagreement(caplog):
    book = pl.concat(quoted(BOOK, f"N{chr(65 + i)}", half=0.4) for i in range(26))
    noise = np.random.default_rng(0).uniform(-0.25, 0.25, len(book))
    jp.implied_vol_book(book.with_columns(pl.col("bid", "ask") + noise), rate=RATE)
    assert "disagree" not in caplog.text


@pytest.mark.slow
def test_cash_dividends_and_a_curve_leave_only_the_borrow():
    rate = 0.02 + 0.04 * pl.col("expiry")
    curve = pl.DataFrame({"tenor": TIMES, "rate": 0.02 + 0.04 * TIMES})
    worth = 2 * np.exp(-(curve["rate"][0] - 0.1) * 20 / 365)
    book = quoted(BOOK.with_columns(rate=rate, dividend_yield=0.1, spot=100 - worth), date=LATER)
    dividends = pl.DataFrame({"ex_date": [LATER.replace(day=25)], "amount": 2.0})
    market = {"curve": curve, "dividends": dividends, "dividend_model": "escrowed", "spot": 100}
    vols = jp.implied_vol_book(book, dividend_yield="implied", **market)
    assert_allclose(vols["model_dividend_yield"], 0.1, atol=1e-5)


def test_expiries_and_names_with_no_pair(caplog):
    book = book_of("european", {("PAIRS", LATER): 0.1, ("CALLS", LATER): 0.02})
    days = (pl.col("expiry") - pl.col("date")).dt.total_days()
    unpaired = (pl.col("underlying") == "CALLS") | (days == 91)
    book = book.filter(~unpaired | (pl.col("type") == "call")).with_columns(q=0.02)
    book = book.with_columns(
        strike=pl.when(pl.int_range(pl.len()) > 0).then("strike").otherwise(-1)
    )
    vols = jp.implied_vol_book(book, rate=RATE, dividend_yield="implied")
    assert vols["model_dividend_yield"][0] is None and vols["status"][0] != "ok"
    assert_allclose(vols["model_dividend_yield"][1:], vols["true_yield"][1:], atol=1e-6)
    assert "3 expiries keep the given yield" in caplog.text


def test_lone_prices_serve_as_well(run):
    book = book_of("european", {("HARD", LATER): 0.2})
    book.with_columns(price=pl.col("ask") - 0.02).drop("bid", "ask").write_csv("chain.csv")
    code, out, _ = run("iv", "chain.csv", "--rate", "4%", "--dividend-yield", "implied")
    assert code == 0
    assert_allclose(pl.read_csv(out.encode())["model_dividend_yield"], 0.2, atol=1e-6)


@pytest.mark.parametrize(
    ("work", "settings", "message"),
    [
        (jp.price_book, {}, "only iv and calibrate"),
        (jp.implied_vol_book, {"vol_model": "normal"}, "through lognormal vols"),
        (jp.fit_chain, {"given_forwards": True}, "not both"),
    ],
)
def test_where_a_yield_cannot_be_implied_it_is_refused(work, settings, message):
    with pytest.raises(jp.BookError, match=message):
        work(quoted(BOOK), rate=RATE, dividend_yield="implied", **settings)
