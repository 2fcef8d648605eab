"""The book functions on data frames."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxopt_price as jp

from .. import quantlib
from ..formulas import black_scholes, bumped_greeks

ROW = {
    "type": "put",
    "spot": 100.0,
    "strike": 105.0,
    "expiry": 0.75,
    "rate": 0.05,
    "dividend_yield": 0.02,
    "vol": 0.3,
    "exercise": "european",
}
RESULTS = [*(f"model_{name}" for name in bumped_greeks(ROW)), "status"]


def book(*changes):
    return pl.DataFrame([ROW | change for change in changes])


def test_greeks_and_desk_units():
    plain, desk = (jp.price_book(book({}), units=x).row(0, named=True) for x in ("plain", "desk"))
    for name, value in bumped_greeks(ROW).items():
        per = {"vega": 100, "rho": 100, "theta": 365}.get(name, 1)
        assert plain[f"model_{name}"] == pytest.approx(value, rel=1e-6)
        assert desk[f"model_{name}"] == pytest.approx(value / per, rel=1e-6)


def test_american_and_european_rows_mixed():
    american = [{"exercise": "A"}, {"exercise": None, "type": "call", "dividend_yield": 0.09}]
    prices = jp.price_book(book(american[0], {}, american[1]))["model_price"]
    true = quantlib.prices(book(*american).to_dict(), quantlib.fixed_point("highPrecision"))
    np.testing.assert_allclose(prices, [true[0], black_scholes(**ROW), true[1]], atol=1e-4)


def test_bad_rows_get_reasons_and_alter_no_other():
    bad = {
        "strike must be positive": {"strike": 0.0},
        "vol must not be negative": {"vol": -0.1},
        "spot must be finite": {"spot": np.inf},
        "rate is missing": {"rate": np.nan},
        "dividend_yield is missing": {"dividend_yield": None},
        "type is not call or put": {"type": "straddle"},
        "exercise is not American or European": {"exercise": "asian"},
    }
    priced = jp.price_book(book({}, *bad.values(), {}), chunk_rows=4)
    assert priced["status"].to_list() == ["ok", *bad, "ok"]
    assert priced[1:-1].select(RESULTS[:-1]).count().row(0) == (0,) * 6
    assert priced.row(0) == priced.row(-1) == jp.price_book(book({})).row(0)


def test_float64_for_the_call_alone():
    with jax.enable_x64(False):
        price = jp.price_book(book({}))["model_price"][0]
        assert jax.numpy.ones(1).dtype == np.float32
    assert price == pytest.approx(black_scholes(**ROW), rel=1e-13)


def test_a_method_that_refuses_a_row_names_another():
    priced = jp.price_book(book({}, {"exercise": "american"}), method="black-scholes")
    assert priced["status"][0] == "ok"
    assert "cannot price early exercise" in priced["status"][1]
    assert "--method" in priced["status"][1]
    with pytest.raises(jp.BookError, match=r"no method 'magic'.*black-scholes.*method="):
        jp.price_book(book({}), method="magic")


def test_an_integral_preset_leaves_only_the_rows_with_cash_dividends():
    american = {"exercise": "american", "dividend_amounts": "1"}
    frame = book(american | {"dividend_times": "0.5"}, american | {"dividend_times": "2"})
    statuses = jp.price_book(frame, method="standard")["status"]
    assert "AdaptiveGrid (--method adaptive-grid)" in statuses[0]
    assert statuses[1] == "ok"


def test_european_rows_take_the_closed_form_under_an_integral_preset():
    price = jp.price_book(book({}), method="fast")["model_price"][0]
    assert price == pytest.approx(black_scholes(**ROW), rel=1e-13)


@pytest.mark.parametrize("kind", [pl.DataFrame, pl.LazyFrame, pd.DataFrame, pa.table])
@pytest.mark.parametrize("size", [0, 2])
def test_the_same_kind_comes_back(kind, size):
    frame = kind({name: np.array([x] * 2)[:size] for name, x in ROW.items()})
    priced = jp.price_book(frame)
    assert type(priced) is type(frame)
    priced = priced.collect() if kind is pl.LazyFrame else pl.DataFrame(priced)
    assert priced.columns == [*ROW, *RESULTS]
    assert priced["model_price"].to_list() == pytest.approx([black_scholes(**ROW)] * size)


def test_pandas_keeps_its_index_and_its_columns():
    frame = pd.DataFrame([ROW] * 3, index=["b", "a", "a"]).astype({"type": "category"})
    frame["strike"] = np.array([105, "105", "?"], dtype=object)
    frame["status"], frame[7] = "open", [{"a": 1}, None, 3]
    before = frame.copy()
    priced = jp.price_book(frame)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(
        priced.drop(columns=RESULTS), before.rename(columns={"status": "input_status"})
    )
    assert priced["status"].tolist() == ["ok", "ok", "strike is not a number"]
    np.testing.assert_allclose(priced["model_price"], [black_scholes(**ROW)] * 2 + [np.nan])


def test_dates_and_years_in_one_pandas_column():
    frame = pd.DataFrame(
        [ROW | {"expiry": pd.Timestamp("2026-03-29").date()}, ROW | {"expiry": 0.2}]
    )
    prices = jp.price_book(frame, date="2026-01-15")["model_price"]
    np.testing.assert_allclose(prices, black_scholes(**ROW | {"expiry": 0.2}))


def test_side_by_side_in_pandas():
    frame = pd.DataFrame([[1, 0.2, 100, 0.3]], columns=["expiry", "IV", "strike", "IV"])
    priced = jp.price_book(frame, spot=100, rate=0, exercise="european")
    assert priced[["type", "IV"]].to_numpy().tolist() == [["call", 0.2], ["put", 0.3]]
    expected = black_scholes(["call", "put"], 100, 100, 1, 0, np.array([0.2, 0.3]))
    np.testing.assert_allclose(priced["model_price"], expected)


@pytest.mark.parametrize("header", [["IV", "OI", "IV", "OI"], ["IV", "OI", "x", "x"]])
def test_repeated_names_keep_their_types_and_the_index(header):
    counts = pd.array([2**53 + 1, None], "Int64")
    frame = pd.DataFrame({0: [0.2, 0.3], 1: counts, 2: [0.4, 0.5], 3: counts}, index=["b", "a"])
    frame = frame.set_axis(header, axis=1).assign(strike=100, expiry=1.0)
    frame["seen"] = pd.to_datetime(["2026-01-15 12:00+05:30"] * 2)
    sides = header.count("IV")
    frame = frame.assign(type="put") if sides == 1 else frame
    priced = jp.price_book(frame, spot=100, rate=0, exercise="european")
    for name, own in (("OI", frame.iloc[:, 1]), ("seen", frame["seen"])):
        pd.testing.assert_series_equal(priced[name], own.repeat(sides))
    assert priced["IV"].tolist() == ([0.2, 0.3] if sides == 1 else [0.2, 0.4, 0.3, 0.5])
    expected = black_scholes(priced["type"], 100, 100, 1, 0, priced["IV"].to_numpy())
    np.testing.assert_allclose(priced["model_price"], expected)


def test_side_by_side_in_arrow():
    table = pa.table({"C_IV": [0.2], "strike": pa.array([100], pa.int16()), "P_IV": [0.3]})
    priced = jp.price_book(table, spot=100, rate=0, expiry=1, exercise="european")
    assert priced.select(["type", "iv"]).to_pydict() == {"type": ["call", "put"], "iv": [0.2, 0.3]}
    assert priced["strike"].type == pa.int16()
