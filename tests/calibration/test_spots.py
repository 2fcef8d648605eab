"""Which spot a fit is made at, and which one a row is priced at from its surface."""

import datetime as dt
import itertools

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxopt_price as jp

from ..desk.test_forwards import DAY, RATE, VOL, chain
from ..formulas import black_scholes

SPOTS = {DAY: 100.0, DAY + dt.timedelta(1): 90.0}
OTHER_DAY = DAY + dt.timedelta(5)


@pytest.fixture(scope="module")
def history():
    days = (
        chain(spots=spot).with_columns(date=day, expiry=pl.col("expiry") + (day - DAY))
        for day, spot in SPOTS.items()
    )
    return jp.fit_market(pl.concat(days), rate=RATE).surfaces


@pytest.mark.slow
@pytest.mark.parametrize("day", [*SPOTS, OTHER_DAY])
def test_every_row_takes_its_own_days_spot_however_that_is_given(history, day):
    rows = {"type": ["stock", "call"], "strike": [None, 95.0], "expiry": [None, 0.1]}
    book = pl.DataFrame(rows).with_columns(
        underlying=pl.lit("ACME"), quantity=1, exercise=pl.lit("european")
    )
    table = pl.DataFrame(
        {"underlying": "ACME", "date": [day, DAY - dt.timedelta(9)], "spot": [97, 1]}
    )
    dates = [({"date": day}, {}), ({}, {"date": day}), ({"date": day}, {"on": day})]
    dates += [({}, {})] * (day == max(SPOTS))
    spots = [
        ({}, {}),
        ({"spot": 97}, {}),
        ({}, {"spot": 97}),
        ({}, {"spots": table[0].drop("date")}),
    ]
    spots.append(({}, {"spots": table}))
    for (dated, date), (spotted, spot) in itertools.product(dates, spots):
        if spot.get("spots") is table and not (dated or date):
            continue
        found = jp.price_book(
            book.with_columns(**dated, **spotted), surface=history, **date, **spot
        )
        if (level := 97 if spotted or spot else SPOTS.get(day)) is None:
            assert found["status"].str.contains("that of another day").all()
            continue
        expected = [level, black_scholes("call", level, 95, 0.1, RATE, VOL)]
        assert_allclose(
            found["model_price"], expected, atol=0.01, err_msg=str((dated, date, spotted, spot))
        )


@pytest.mark.parametrize("name", ["surface.json", "surfaces.parquet"])
def test_a_late_spot_is_corrected_and_its_chain_is_still_repriced(tmp_path, name):
    book = chain(income=0.02, spot=100.6, half=0.02)
    fit = jp.fit_market(book, rate=RATE)
    (surface,) = fit.surfaces.values()
    assert (surface.spot, surface.recorded_spot) == (pytest.approx(100, abs=0.01), 100.6)
    assert_allclose(surface.yields, 0.02, atol=2e-3)
    (surface if name.endswith("json") else fit.surfaces).save(tmp_path / name)
    price = jp.price_book(book, surface=tmp_path / name)["model_price"]
    assert ((book["bid"] <= price) & (price <= book["ask"])).all()
    assert jp.Surfaces.load(tmp_path / name)["ACME"].tail_yield == surface.tail_yield


@pytest.mark.parametrize(("days", "later"), [((8, 22, 36), 0.02), ((8,), 0.0)])
def test_forwards_go_on_at_their_slope_and_not_at_a_short_expirys_yield(days, later):
    """The typed spot is 0.3% high, which is a yield of 3% even at the last expiry."""
    surface = jp.fit_chain(chain(days, later), rate=RATE, spot=100.3).surface
    times = np.array([0.5, 2.0])
    expected = 100 * np.exp((RATE - later) * times)
    assert_allclose(surface.forward(times), expected, rtol=1e-5)
    book = pl.DataFrame({"type": "call", "strike": 100, "expiry": times, "exercise": "european"})
    assert_allclose(jp.price_book(book, surface=surface)["model_forward"], expected, rtol=1e-5)


def test_a_given_yield_wins_in_a_fit_too():
    book = chain(income=0.02, half=0.3)
    assert_allclose(jp.fit_chain(book, rate=RATE, dividend_yield=0).surface.yields, 0)
    again = jp.fit_chain(book.with_columns(q=0), rate=RATE, dividend_yield="implied")
    assert_allclose(again.surface.yields, 0.02, atol=1e-6)


def test_several_futures_are_fitted_and_repriced():
    book = chain((36, 182), RATE, [75, 71], half=0.02, underlying="/CL")
    surface = jp.fit_chain(book, rate=RATE).surface
    assert_allclose(surface.forward(surface.times), [75, 71], atol=0.01)
    price = jp.price_book(book, surface=surface)["model_price"]
    assert ((book["bid"] <= price) & (price <= book["ask"])).all()


def test_a_fit_that_a_market_would_drop_is_not_saved(run):
    book = chain()
    zigzag = 1 + 0.3 * (pl.int_range(pl.len()) // 2 % 2)
    book.with_columns(pl.col("bid", "ask") * zigzag).write_csv("chain.csv")
    flags = "calibrate", "chain.csv", "--rate", "4%", "--given-forwards", "-o"
    for name in ("surface.json", "surfaces.parquet"):
        code, _, err = run(*flags, name)
        assert code == 1 and f"{name} is not written" in err and "poor fit" in err
        with pytest.raises(ValueError, match="cannot read"):
            jp.Surfaces.load(name)


@pytest.mark.parametrize("fitted", ["2026-01-15", "2026-01-15 16:00"])
def test_a_surfaces_dividend_keeps_its_ex_date_with_or_without_a_time_of_day(fitted):
    dividends = pl.DataFrame({"ex_date": ["2026-01-26"], "amount": 2})
    book = chain((8, 36), spots=[100, 100 - 2 * np.exp(-RATE * 8 / 365)], half=0.05).drop("date")
    given = {"rate": RATE, "dividends": dividends, "dividend_model": "escrowed"}
    surface = jp.fit_chain(book, date=fitted, **given).surface
    call = pl.DataFrame(
        {"type": ["call"], "strike": 100, "expiry": "2026-02-20", "exercise": "european"}
    )
    counts = {
        "2026-01-23": 1,
        "2026-01-23 17:00": 1,
        "2026-01-25": 1,
        "2026-01-26": 0,
        "2026-01-26 09:00": 0,
    }
    for date, count in counts.items():
        found = jp.price_book(call, surface=surface, spot=100, date=date, add="inputs")
        assert found["model_dividends"][0] == count, date
