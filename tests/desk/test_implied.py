import numpy as np
import polars as pl
import pytest

import jaxopt_price as jp
from jaxopt_price import ImpliedVolStatus, cli

from .. import quantlib
from ..formulas import black_scholes, bumped_greeks

ROW = {"type": "put", "spot": 100.0, "strike": 105.0, "expiry": 0.75, "rate": 0.05}


def implied(*quotes):
    rows = [ROW | {"bid": bid, "ask": ask} for bid, ask in quotes]
    return jp.implied_vol_book(pl.DataFrame(rows), exercise="european")


def test_vols_at_bid_mid_and_ask_with_greeks_at_the_mid():
    row = implied((9.0, 10.0)).row(0, named=True)
    for column, quote in (("model_iv_bid", 9), ("model_iv", 9.5), ("model_iv_ask", 10)):
        assert black_scholes(**ROW, vol=row[column]) == pytest.approx(quote, rel=1e-10)
    for name, value in bumped_greeks(ROW | {"vol": row["model_iv"]}).items():
        assert row[f"model_{name}"] == pytest.approx(value, rel=1e-6)


def test_quotes_without_a_vol_say_why():
    # The quote, its status, and whether the bid, the middle and the ask have a vol.
    cases = [
        ((0.0, 10.0), "ok", (False, True, True)),
        ((None, None), "no quote", (False, False, False)),
        ((0.0, 0.0), "zero quote", (False, False, False)),
        ((10.0, 9.0), "crossed quote", (False, False, False)),
        ((None, 9.0), "one-sided quote", (False, False, True)),
        ((-1.0, 9.0), "negative quote", (False, False, True)),
        ((0.1, 1.5), ImpliedVolStatus.BELOW_BOUND.message, (False, False, True)),
        ((200.0, 210.0), ImpliedVolStatus.ABOVE_BOUND.message, (False, False, False)),
    ]
    quotes, statuses, found = zip(*cases, strict=True)
    result = implied(*quotes)
    assert tuple(result["status"]) == statuses
    vols = pl.col("model_iv_bid", "model_iv", "model_iv_ask")
    assert tuple(result.select(vols.is_not_null()).rows()) == found
    assert result["model_delta"].count() == 1


def test_the_command_recovers_the_vols_of_american_prices(tmp_path):
    vols = [0.15, 0.6]
    frame = pl.DataFrame([ROW | {"dividend_yield": 0.01, "vol": vol} for vol in vols])
    prices = quantlib.prices(frame.to_dict(), quantlib.fixed_point("highPrecision"))
    frame = frame.drop("vol").with_columns(price=prices)
    frame.vstack(frame[0].with_columns(strike=-1.0)).write_csv(path := tmp_path / "quotes.csv")
    assert cli.run(["iv", str(path), "-o", str(tmp_path / "out.csv")]) == 0
    result = pl.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(result["model_iv"], [*vols, np.nan], atol=1e-5)
    assert result["status"].to_list() == ["ok", "ok", "strike must be positive"]
