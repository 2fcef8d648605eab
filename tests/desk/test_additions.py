"""The columns of `add`, each against a closed form or a bump."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxopt_price as jp

from ..formulas import black_scholes

ROW = {"type": "put", "spot": 100.0, "strike": 100.0, "expiry": 1.0, "rate": 0.05, "vol": 0.2}
PAYING = ROW | {"type": "call", "dividend_times": "0.5", "dividend_amounts": "4"}


def test_they_come_after_the_present_columns():
    book = pl.DataFrame(ROW | {"strike": [100, -1], "exercise": "european"})
    plain, more = jp.price_book(book), jp.price_book(book, add="exercise, inputs")
    assert more[:, : plain.width].equals(plain)
    assert more.columns[plain.width] == "model_years"
    assert more["model_exercise"].to_list() == ["hold", None]
    for add, cause in (("greeks", "cannot add 'greeks'"), (["smile"], "--surface")):
        with pytest.raises(jp.BookError, match=cause):
            jp.price_book(book, add=add)


def test_inputs_show_how_a_file_was_read(file):
    text = "type,strike,expiry,price,style\nput,100,2027-01-05,9,E\nput,100,2026-04-05,200,E\n"
    curve = pl.DataFrame({"tenor": [0.1, 1.0], "rate": [0.02, 0.04]})
    paid = pl.DataFrame({"ex_date": ["2026-03-19", "2028-01-01"], "amount": 2.0})
    settings = {"curve": curve, "dividends": paid, "dividend_model": "escrowed", "spot": 100}
    found = jp.implied_vol_book(file(text), date="2026-01-05", add="inputs", **settings)
    # The dividend counts from the close before its ex-date, 72 days on.
    forward = (100 - 2 * np.exp(-0.002 - (72 / 365 - 0.1) * 0.038 / 0.9)) * np.exp(0.04)
    assert found.row(0)[-6:] == pytest.approx(
        (1, 0.04, forward, found["model_iv"][0], "european", 1)
    )
    assert found["status"][1].startswith("above") and found["model_forward"][1] > 98


def test_exercise_in_a_flat_market():
    spots, kinds = [80.0, 81.0, 100.0, 300.0, 300.0], ["put"] * 3 + ["call"] * 2
    rows = ROW | {"spot": spots, "type": kinds, "dividend_yield": [0.0] * 4 + [0.04]}
    found = jp.price_book(pl.DataFrame(rows), add="exercise")
    assert found["model_exercise"].to_list() == ["now", "hold", "hold", "hold", "now"]
    european = black_scholes(**{name: np.array(x) for name, x in rows.items()})
    assert_allclose(found["model_european"], european)
    assert_allclose(found["model_exercise_premium"], found["model_price"] - european, atol=1e-9)
    option = jp.Option(strike=100.0, expiry=1.0, is_call=[False, True])
    market = jp.Market(spot=100.0, rate=0.05, vol=0.2, dividend_yield=[0, 0.04])
    put, call = jp.exercise_boundary(option, market, 1.0)
    assert_allclose(found["model_critical_spot"], [put, put, put, np.nan, call], rtol=1e-4)


def test_the_critical_spot_on_a_grid():
    """The dividend is too small to matter, but sends the rows to the grid."""
    rows = PAYING | {"dividend_amounts": "1e-6", "type": ["put", "call"], "dividend_yield": 0.04}
    option = jp.Option(strike=100.0, expiry=1.0, is_call=[False, True])
    market = jp.Market(spot=100.0, rate=0.05, vol=0.2, dividend_yield=0.04)
    found = jp.price_book(pl.DataFrame(rows), add="exercise")["model_critical_spot"]
    assert_allclose(found, jp.exercise_boundary(option, market, 1.0), rtol=3e-3)


def test_exercise_before_an_ex_date():
    def gain(spot):
        return black_scholes("call", spot - 4, 100, 0.5, 0.05, 0.2) - (spot - 100)

    critical = optimize.brentq(gain, 100, 200)
    rows = PAYING | {"spot": critical + np.array([-0.1, 0.1, 0.1]), "quantity": [-1, -2, 3]}
    book = pl.DataFrame(rows).vstack(pl.DataFrame(rows | {"dividend_amounts": "2"})[1])
    found = jp.price_book(book, add="exercise")
    assert found["model_exercise"].to_list() == ["hold", *["before ex-date"] * 2, "hold"]
    assert_allclose(found["model_ex_date_spot"], [critical] * 3 + [np.nan], atol=0.02)
    assert found["model_critical_spot"].count() == 0


def test_risk_lists_what_may_be_assigned_or_should_be_exercised():
    rows = ROW | {"spot": [70.0, 100, 70, 70], "quantity": [-2, -1, 3, 0]}
    report = jp.risk_report(pl.DataFrame(rows), chunk_rows=2)
    assert report.exercise.select("row", "position", "when", "advice").rows() == [
        (1, -2, "now", "likely to be assigned"),
        (3, 3, "now", "exercise"),
    ]


def test_higher_greeks():
    settings = {"exercise": "european", "dividend_model": "escrowed", "units": "desk"}
    found = jp.price_book(pl.DataFrame([PAYING]), add="higher", **settings).row(0, named=True)

    def price(spot=0, vol=0, years=0, q=0, cash=0):
        risky = 100 + spot - (4 + cash) * np.exp(-(0.05 - q) * (0.5 - years))
        return black_scholes("call", risky, 100, 1 - years, 0.05, 0.2 + vol, q)

    def slope(f, name, h):
        return lambda **at: (f(**at, **{name: h}) - f(**at, **{name: -h})) / (2 * h)

    delta = slope(price, "spot", 0.01)
    expected = {
        "vanna": slope(delta, "vol", 1e-4)() / 100,
        "volga": (price(vol=1e-4) - 2 * price() + price(vol=-1e-4)) / 1e-8 / 100**2,
        "charm": slope(delta, "years", 1e-4)() / 365,
        "dividend_rho": slope(price, "q", 1e-5)() / 100,
        "dividend_delta": slope(price, "cash", 1e-4)(),
    }
    assert {name: found[f"model_{name}"] for name in expected} == pytest.approx(expected, rel=1e-4)


def test_the_smile_moves_with_the_spot():
    settings = {"surface": "tests/calibration/surface-v1-svi.json", "exercise": "european"}
    spot = jp.VolSurface.load(settings["surface"]).spot
    rows = {"type": "put", "strike": 0.95 * spot, "expiry": 0.4}
    book = pl.DataFrame(rows | {"spot": spot + np.array([0, 0.01, -0.01])})
    found = jp.price_book(book, add="smile", **settings)
    middle, up, down = found["model_price"]
    assert found["model_smile_delta"][0] == pytest.approx((up - down) / 0.02, rel=1e-4)
    assert found["model_smile_gamma"][0] == pytest.approx((up - 2 * middle + down) / 1e-4, rel=1e-3)
    assert abs(found["model_smile_delta"][0] - found["model_delta"][0]) > 0.01


@pytest.mark.parametrize(
    ("date", "ex_date", "amount", "advice"),
    [
        # Holding is worth 100 - amount - 80 exp(-0.04 days / 365), with days from the last chance.
        ("2026-02-06", "2026-02-09", 0.10, "hold"),  # 14 days: 20.023
        ("2026-02-06 15:00", "2026-02-09", 0.10, "hold"),
        ("2026-02-06", "2026-02-09", 0.13, "before ex-date"),  # 19.993
        ("2026-02-06", "2026-02-17", 0.05, "hold"),  # after a holiday, 7 days: 20.011
        ("2026-02-06", "2026-02-18", 0.05, "before ex-date"),  # 3 days: 19.976
        ("2026-02-07", "2026-02-09", 0.13, "hold"),  # the chance has passed
    ],
)
def test_advice_is_for_the_last_trading_day_before_the_ex_date(date, ex_date, amount, advice):
    book = pl.DataFrame({"type": ["call"], "strike": 80, "expiry": "2026-02-20", "vol": 0.1})
    dividends = pl.DataFrame({"ex_date": [ex_date], "amount": amount})
    found = jp.price_book(book, spot=100, rate=0.04, date=date, dividends=dividends, add="exercise")
    assert found["model_exercise"][0] == advice
