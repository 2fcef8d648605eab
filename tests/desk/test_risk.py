import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxopt_price as jp
from tests.compiling import compilations
from tests.data import frames

from .. import quantlib
from ..formulas import black_scholes, bumped_greeks

BOOK = pl.DataFrame(
    {
        "underlying": ["ACME", "BOLT", "ACME", "ACME", "DUD"],
        "type": ["call", "put", "put", "put", "call"],
        "spot": [100.0, 40, 100, 100, 10],
        "strike": [105.0, 42, 95, -1, 10],
        "expiry": [0.5, 0.02, 1, 1, 1],
        "vol": [0.25, 0.04, 0.3, 0.3, 0.5],
        "rate": 0.03,
        "quantity": [10, -5, -20, 1, None],
        "multiplier": [100, 10, 100, 100, 100],
    }
)
GOOD = BOOK.head(3).to_dicts()
SHOCKS = {"spot_shocks": [-0.1, 0.2], "vol_shocks": "-5%", "rate_shocks": 0.01, "days": [30]}


@pytest.fixture(scope="module")
def report():
    return jp.risk_report(BOOK, exercise="european", **SHOCKS)


def held(name):
    rows = [row for row in GOOD if name.startswith((row["underlying"], "(partial"))]
    return [(row, row["quantity"] * row["multiplier"]) for row in rows]


def test_positions(report):
    positions = {row["underlying"]: row for row in report.positions.to_dicts()}
    for greek in bumped_greeks(GOOD[0]):
        expected = sum(size * bumped_greeks(row)[greek] for row, size in held("ACME"))
        assert positions["ACME (partial)"][greek.replace("price", "value")] == pytest.approx(
            expected, 1e-5
        )
    value = sum(size * black_scholes(**row) for row, size in held("(partial total)"))
    assert positions["(partial total)"]["value"] == pytest.approx(value)
    assert positions["(partial total)"]["delta"] is None
    assert all(positions[name]["value"] is None for name in ("ACME", "DUD", "(total)"))


def test_failed_rows_are_counted(report):
    assert report.positions.select("underlying", "rows", "failed").rows() == [
        ("ACME (partial)", 3, 1),
        ("ACME", 3, 1),
        ("BOLT", 1, 0),
        ("DUD", 1, 1),
        ("(partial total)", 5, 2),
        ("(total)", 5, 2),
    ]
    assert report.failures.rows() == [
        ("ACME", "strike must be positive", 1, 4),
        ("DUD", "quantity is missing", 1, 5),
    ]
    assert report.scenarios.filter(underlying="(total)")["failed"].to_list() == [2] * 24
    assert report.scenarios.filter(underlying="DUD")["pnl"].count() == 0


def test_every_scenario_is_a_full_revaluation(report):
    """BOLT's put expires within the 30 days, and its vol is shocked to below zero."""
    scenarios = report.scenarios.drop_nulls("pnl")
    assert len(scenarios) == 3 * 24
    for name, spot, vol, rate, days, pnl, _ in scenarios.rows():
        expected = 0
        for row, size in held(name):
            shocked = row | {
                "spot": row["spot"] * (1 + spot),
                "vol": max(row["vol"] + vol, 0),
                "rate": row["rate"] + rate,
                "expiry": max(row["expiry"] - days / 365, 0),
            }
            expected += size * (black_scholes(**shocked) - black_scholes(**row))
        assert pnl == pytest.approx(expected, abs=1e-8)


def test_chunks_and_kinds_of_frame_change_nothing(report):
    other = jp.risk_report(BOOK.to_pandas(), exercise="european", chunk_rows=2, **SHOCKS)
    for ours, theirs in zip(frames(report), frames(other), strict=True):
        assert isinstance(theirs, pd.DataFrame)
        assert_frame_equal(pl.from_pandas(theirs), ours)


def test_american_spot_shocks():
    row = GOOD[2] | {"dividend_yield": 0.0, "quantity": 1, "multiplier": 1}
    scenarios = jp.risk_report(pl.DataFrame([row]), vol_shocks=()).scenarios.head(7)
    rows = pl.DataFrame([row | {"spot": 100 * (1 + x)} for x in scenarios["spot_shock"]])
    true = quantlib.prices(rows.to_dict(), quantlib.fixed_point("highPrecision"))
    np.testing.assert_allclose(scenarios["pnl"], true - true[3], atol=2e-4)


@pytest.mark.parametrize(
    ("shocks", "cause"),
    [
        ({"spot_shocks": [10]}, "could be 10% or 1000%"),
        ({"spot_shocks": "-150%"}, "more than 100%"),
        ({"days": -1}, "negative"),
        ({"days": range(1000)}, "limit"),
    ],
)
def test_bad_shocks(shocks, cause):
    with pytest.raises(jp.BookError, match=cause):
        jp.risk_report(BOOK, **shocks)


def test_a_proportional_dividend_scales_with_a_spot_shock():
    dividends = pl.DataFrame({"ex_date": ["2026-03-02"], "fraction": [0.02]})
    settings = {"date": "2026-01-02", "dividends": dividends, "exercise": "european"}
    report = jp.risk_report(BOOK.head(1), spot_shocks=[-0.2], vol_shocks=[0], **settings)
    before, after = (1000 * black_scholes(**GOOD[0] | {"spot": 0.98 * x}) for x in (100, 80))
    assert report.positions["value"][0] == pytest.approx(before, abs=0.5)
    shocked = report.scenarios.filter(spot_shock=-0.2)
    assert shocked["pnl"][0] == pytest.approx(after - before, abs=0.5)


def test_another_count_of_shocks_compiles_nothing():
    jp.risk_report(BOOK, exercise="european", spot_shocks=[0.1])
    with compilations() as compiled:
        report = jp.risk_report(BOOK, exercise="european", spot_shocks=[-0.2, -0.1, 0.1, 0.2])
    assert not compiled and report.scenarios["spot_shock"].n_unique() == 5
