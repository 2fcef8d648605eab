"""A large book takes shortcuts past the grid, which must not show in its results."""

import itertools

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxopt_price as jp
from jaxopt_price.desk.batches.routes import LARGE_BOOK

TENORS, RATES = [0.25, 0.5, 1.0, 2.0], [0.045, 0.043, 0.04, 0.037]
TERMS = {
    "type": ("call", "put"),
    "strike": (60.0, 85.0, 100.0, 110.0, 150.0),
    "expiry": (0.02, 0.3, 1.5),
    "true_vol": (0.15, 0.5),
    "dividend_yield": (0.0, 0.08),
    "amount": (0.0, 1.5),
}


def quoted():
    rows = pl.DataFrame(list(itertools.product(*TERMS.values())), list(TERMS), orient="row")
    x = {column.name: column.to_numpy() for column in rows}
    option = jp.Option(strike=x["strike"], expiry=x["expiry"], is_call=x["type"] == "call")
    market = jp.Market(
        spot=100.0,
        rate=jp.RateCurve(TENORS, RATES),
        vol=x["true_vol"],
        dividend_yield=x["dividend_yield"],
        dividends=jp.CashDividends([0.1], x["amount"][:, None]),
    )
    prices, paid = np.asarray(jp.price(option, market, jp.AdaptiveGrid(3.0))), pl.col("amount") > 0
    book = rows.select(
        "type",
        "strike",
        "expiry",
        "dividend_yield",
        bid=0.995 * prices,
        ask=1.005 * prices,
        dividend_times=pl.when(paid).then(pl.lit("0.1")),
        dividend_amounts=pl.when(paid).then(pl.lit("1.5")),
    )
    return book, x["true_vol"]


@pytest.mark.slow
def test_a_large_book_gives_the_vols_and_greeks_of_a_small_one():
    book, vols = quoted()
    market = {"spot": 100.0, "curve": pl.DataFrame({"tenor": TENORS, "rate": RATES})}
    small = jp.implied_vol_book(book, **market)
    large = jp.implied_vol_book(pl.concat([book] * (LARGE_BOOK // len(book) + 1)), **market)
    large, clear = large.tail(len(book)), (small["model_vega"] > 1).fill_null(False)
    assert clear.sum() > len(book) / 2
    assert not small["status"].str.starts_with("contradicts").any()
    assert (large.filter(clear)["status"] == "ok").all()
    assert (large["status"] != small["status"]).mean() < 0.02
    small, large = small.filter(clear), large.filter(clear)
    assert_allclose(large["model_iv"], vols[clear.to_numpy()], atol=2e-4)
    allowed = {"iv_bid": 2e-4, "iv_ask": 2e-4, "price": 1e-4, "delta": 1e-3, "gamma": 1e-3}
    for name, most in (allowed | {"vega": 0.1, "rho": 0.2, "theta": 0.1}).items():
        found, expected = large[f"model_{name}"], small[f"model_{name}"]
        assert_allclose(found, expected, rtol=1e-3 * (name == "rho"), atol=most, err_msg=name)
