"""Books that hold barriers and digitals."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxopt_price as jp

from .test_barriers import MARKET, european, slow

CHAIN = Path(__file__).parents[2] / "examples" / "chain.csv"
FLAT = {"rate": 0.05, "dividend_yield": 0.02, "vol": 0.25}
OUT = european(barrier=jp.KnockOut(90.0, rebate=2.0))


def book(*rows, **shared):
    terms = {"underlying": "ACME", "type": "call", "exercise": "european", "strike": 100.0}
    terms |= {"expiry": 1.0, "spot": 100.0, "quantity": 1, "multiplier": 1} | shared
    return pl.concat((pl.DataFrame([terms | x]) for x in rows), how="diagonal_relaxed")


KNOCK_OUT = {"barrier_type": "down-and-out", "barrier": 90.0, "rebate": 2.0}


def test_prices():
    rows = book(
        {},
        KNOCK_OUT,
        {"barrier_type": "Double Out", "lower_barrier": 80.0, "upper_barrier": 130.0},
        {"payoff": "cash-or-nothing", "cash": 5.0},
    )
    options = (
        european(),
        OUT,
        european(barrier=jp.KnockOut(80.0, 130.0)),
        european(payoff=jp.CashOrNothing(5.0)),
    )
    assert_allclose(
        jp.price_book(rows, **FLAT)["model_price"], [jp.price(x, MARKET) for x in options]
    )


@pytest.mark.parametrize(
    ("row", "status"),
    [
        ({"barrier_type": "sideways", "barrier": 90.0}, "barrier_type is not one"),
        ({"barrier_type": "up-and-in"}, "barrier is missing"),
        ({"barrier": 90.0}, "barrier_type is missing"),
        ({"barrier_type": "down-and-in", "upper_barrier": 120.0}, "disagree with barrier_type"),
        ({"barrier_type": "down-and-in", "barrier": "90%"}, "barrier is not a number"),
        ({"payoff": "asian"}, "payoff is not"),
        ({"payoff": "digital", "exercise": None}, "needs its exercise"),
        ({"payoff": "one-touch"}, "not European"),
    ],
)
def test_rows_that_cannot_be_read(read, row, status):
    found = read(book(KNOCK_OUT, row), **FLAT)["status"]
    assert found[0] is None
    assert status in found[1]


@pytest.mark.parametrize(
    "row",
    [
        {"barrier": 90.0},
        {"barrier_type": "down-and-out"},
        {"KO Level": 90.0},
        {"knockout": 90.0},
        {"barrier_type": "KO", "barrier": 90.0},
        KNOCK_OUT | {"barrier_dates": "0.5 1"},
    ],
)
def test_a_barrier_that_cannot_be_read_is_refused(read, row):
    with pytest.raises(jp.BookError, match="barrier_type"):
        read(book(row), **FLAT)


def test_columns_that_only_share_a_name(read):
    rows = read(book({"payoff": 3.5, "cash": "1,000", "rebate": "0.3%", "barrier": None}), **FLAT)
    assert rows["status"][0] is None


def test_a_mark_gives_a_barrier_no_vol(read):
    rows = book(KNOCK_OUT | {"price": 8.0})
    assert "give its vol" in read(rows, rate=0.05)["status"][0]
    assert "no place among the quotes" in read(rows, ["quotes"], rate=0.05)["status"][0]


@slow
def test_a_shock_across_a_barrier_is_a_hit():
    moves = np.r_[np.linspace(-0.02, 0.02, 119), -0.15]
    spots = 100 * np.cumprod(np.r_[1, 1 + moves])
    dates = np.busday_offset("2025-01-02", np.arange(121)).astype(dt.date).tolist()
    history = pl.DataFrame({"underlying": "ACME", "date": dates, "spot": spots})
    true = jp.price(OUT, replace(MARKET, spot=100 * (1 + moves))) - jp.price(OUT, MARKET)
    found = jp.value_at_risk(book(KNOCK_OUT), history, scenarios=True, **FLAT)
    assert_allclose(found.filter(underlying="ACME").sort("date")["pnl"], true, atol=1e-8)
    report = jp.risk_report(book(KNOCK_OUT), spot_shocks=[-0.15], **FLAT)
    assert report.scenarios["pnl"].min() == pytest.approx(2 - jp.price(OUT, MARKET))


@slow
def test_explain_tells_a_barrier_from_its_plain_twin():
    days = ({"date": dt.date(2026, 1, 5)}, {"date": dt.date(2026, 1, 6), "spot": 89.0})
    old, new = (book({}, KNOCK_OUT, expiry=dt.date(2027, 1, 5), **x) for x in days)
    before, after = (jp.price_book(x, **FLAT)["model_price"] for x in (old, new))
    found = jp.explain_pnl(old, new, positions=True, **FLAT)
    assert after[1] == 2
    assert_allclose(found["pnl"].sort(), (after - before).sort())


@slow
def test_on_a_surface():
    surface = jp.fit_chain(CHAIN, rate=0.04, exercise="european").surface
    terms = {"expiry": 0.25, "type": "put"}
    far, near = ({"barrier_type": "up-and-out", "barrier": x} for x in (1000.0, 105.0))
    rows = book({}, far, near, **terms).drop("spot")
    found = jp.price_book(rows, surface=surface, add="inputs")
    assert found["model_dynamics"].to_list() == ["implied vol", "local vol", "local vol"]
    assert found["model_vol"].null_count() == 2
    assert found["model_price"][1] == pytest.approx(found["model_price"][0], abs=0.02)
    option = european(expiry=0.25, is_call=False, barrier=jp.KnockOut(upper=105.0))
    assert found["model_price"][2] == pytest.approx(
        float(jp.price(option, surface.market(option))), abs=1e-4
    )
    report = jp.risk_report(rows[2:], surface=surface, spot_shocks=[0.1], sticky="moneyness")
    assert report.scenarios["pnl"].min() == pytest.approx(-found["model_price"][2], abs=1e-3)

    # A hit lasts when the stock comes back.
    days = [surface.date + dt.timedelta(x) for x in (0, 3, 4)]
    each = jp.Surfaces(
        replace(surface, date=x, spot=y, recorded_spot=None)
        for x, y in zip(days, (100.0, 106.0, 100.0), strict=True)
    )
    daily = jp.explain_pnl(rows[2:], surface=each, from_=days[0], daily=True)
    assert_allclose(
        daily.filter(underlying="ACME")["pnl"][:2], [-found["model_price"][2], 0], atol=1e-6
    )
