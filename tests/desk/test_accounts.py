"""Results for whole accounts, and for rows whose vol is absent or a placeholder."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxopt_price as jp
from jaxopt_price import cli
from tests.data import frames

from ..formulas import black_scholes, bumped_greeks

EXPORTS = Path(__file__).parents[1] / "books/exports"
MARKET = {"spot": 100, "rate": 0.04, "expiry": 0.5, "exercise": "european"}
ROW = {"type": "put", "spot": 100.0, "strike": 105.0, "expiry": 0.5, "rate": 0.04}


def test_an_account_in_one_command(capsys):
    path = str(EXPORTS / "fidelity_positions.csv")
    assert cli.run(["risk", path, "--rate", "4%", "--date", "2026-01-05", "--strict"]) == 0
    out, err = capsys.readouterr()
    sums = pl.read_csv(out.encode()).drop_nulls("value")
    assert sums["value"].to_list() == pytest.approx([21_631, 10_816, 32_447])
    assert sums["delta"].round().to_list() == [468, 468, None]
    assert sums["cash_delta"][2] == pytest.approx(sums["delta"][0] * 100 + sums["delta"][1] * 50)
    assert err.endswith("set aside 1 cash row, 1 pending row\n12 rows: 12 ok, 0 failed\n")


def test_shares_count_in_every_scenario_and_chunks_change_nothing():
    mark = float(black_scholes(**ROW, vol=0.3))
    account = pl.DataFrame(
        [
            ("Total", None, None, None, None),
            ("ACME", "put", 105, -2, mark),
            ("ACME", "put", 105, 1, None),
            ("ACME", "stock", None, 50, 100),
        ],
        {"symbol": str, "type": str, "strike": float, "qty": float, "mark": float},
        orient="row",
    )
    given = {"rate": 0.04, "expiry": 0.5, "exercise": "european", "multiplier": 100}
    report = jp.risk_report(account, **given)
    delta = 50 - 200 * bumped_greeks(ROW | {"vol": 0.3})["delta"]
    total = report.positions.select("rows", "failed", "value", "delta", "cash_delta").row(-2)
    assert total == pytest.approx((3, 1, 5000 - 200 * mark, delta, 100 * delta))
    assert report.failures.rows() == [("ACME", "no quote", 1, 3)]
    spot, vol, pnl = (
        report.scenarios.select("spot_shock", "vol_shock", "pnl").drop_nulls().to_numpy().T
    )
    moved = black_scholes(**ROW | {"spot": 100 * (1 + spot)}, vol=0.3 + vol)
    np.testing.assert_allclose(pnl, 5000 * spot - 200 * (moved - mark), atol=1e-6)
    by_row = jp.risk_report(account, chunk_rows=1, **given)
    for ours, theirs in zip(frames(report), frames(by_row), strict=True):
        assert_frame_equal(ours, theirs)
    priced = jp.price_book(account.to_pandas(), **given)
    assert priced["status"].tolist() == ["set aside: total", "ok", "no quote", "ok"]
    assert priced.loc[3, ["model_price", "model_delta", "model_vega"]].tolist() == [100, 1, 0]


def test_a_mark_without_a_vol_is_valued_at_zero_vol(caplog):
    book = pl.DataFrame({"strike": [60, 200, 60, 90], "mark": [40.0, 0, 4, 150]})
    priced = jp.price_book(book.with_columns(type=pl.lit("call"), quantity=1), **MARKET)
    floor = 100 - 60 * np.exp(-0.02)
    assert priced.select("model_price", "model_delta").rows()[:2] == [
        pytest.approx((floor, 1)),
        (0, 0),
    ]
    assert [status[:5] for status in priced["status"]] == ["ok", "ok", "below", "above"]
    assert (
        "2 rows had a mark at or below intrinsic value" in caplog.text and ": 1, 2)" in caplog.text
    )


def test_placeholder_vols():
    rows = [(100, 0.2, 4, 5), (100, 0, 4, 5), (100, 1e-5, 0, 0), (50, 0, 0, 0.01)]
    rows += [(100, 0, None, None), (100, None, 4, 5), (100, None, None, None)]
    book = pl.DataFrame(rows, dict.fromkeys(("strike", "iv", "bid", "ask"), float), orient="row")
    priced = jp.price_book(book.with_columns(type=pl.lit("put")), **MARKET)
    zero = "vol is zero"
    assert [x[:11] for x in priced["status"]] == ["ok", "ok", zero, "ok", zero, "ok", "vol is miss"]
    mid = pytest.approx(4.5)
    assert priced["model_price"].to_list() == [
        mid,
        mid,
        None,
        pytest.approx(0.005),
        None,
        mid,
        None,
    ]
    meant = jp.price_book(book[1].with_columns(type=pl.lit("put")), columns={"vol": "iv"}, **MARKET)
    assert meant.select("model_price", "status").row(0) == (0, "ok")


def test_a_vendors_zero_vols():
    priced = jp.price_book(EXPORTS / "cboe_zero_iv.csv", rate=0.04, exercise="european")
    zeros = priced.filter(IV="0").cast({"Bid": float, "Ask": float})
    assert len(zeros) == 2 and (zeros["status"] == "ok").all()
    assert zeros.select(pl.col("model_price") >= pl.col("Bid")).to_series().all()


def test_expiry_day(caplog):
    given = {"rate": 0.04, "exercise": "european"}
    statuses = jp.implied_vol_book(EXPORTS / "optionsdx_expiry_day.txt", **given)["status"]
    assert statuses.to_list() == ["no time is left to expiry"] * 10 + ["ok"] * 10
    book = pl.DataFrame([ROW | {"strike": 100.0, "expiry": "2026-03-27", "price": 0.2}])
    (status,) = jp.implied_vol_book(book, date="2026-03-27", **given)["status"]
    assert "no time of day" in status and "--date '2026-03-27 13:30'" in status
    assert f"no row has a result, because of this: {status}" in caplog.text
    (vol,) = jp.implied_vol_book(book, date="2026-03-27 13:30", **given)["model_iv"]
    assert black_scholes("put", 100, 100, 2.5 / 8760, 0.04, vol) == pytest.approx(0.2)
