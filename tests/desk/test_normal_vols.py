"""Books under --vol-model normal."""

import numpy as np
import polars as pl
import pytest
import QuantLib as ql

import jaxopt_price as jp

BOOK = pl.DataFrame(
    {
        "type": ["call", "put", "put"],
        "spot": [-37.63, -37.63, 2.0],
        "strike": [-40.0, 0.0, -1.0],
        "expiry": 0.25,
        "vol": [40.5, 55.0, 12.0],
        "quantity": [2, -1, 5],
    }
)
SETTINGS = {"rate": 0.03, "dividend_yield": 0.03, "exercise": "european", "vol_model": "normal"}


def peer(spot_shock=0.0, vol_shock=0.0):
    return np.array(
        [
            ql.bachelierBlackFormula(
                getattr(ql.Option, row["type"].title()),
                row["strike"],
                row["spot"] + spot_shock * abs(row["spot"]),
                row["vol"] * (1 + vol_shock) / 2,
                np.exp(-0.03 / 4),
            )
            for row in BOOK.to_dicts()
        ]
    )


def test_prices_vols_and_risk():
    np.testing.assert_allclose(jp.price_book(BOOK, **SETTINGS)["model_price"], peer())
    quoted = BOOK.drop("vol").with_columns(price=peer())
    np.testing.assert_allclose(jp.implied_vol_book(quoted, **SETTINGS)["model_iv"], BOOK["vol"])
    report = jp.risk_report(BOOK, spot_shocks=[0.1], vol_shocks=[0.05], **SETTINGS)
    pnl = report.scenarios.filter(underlying="(total)", spot_shock=0.1, vol_shock=0.05)["pnl"]
    assert pnl.item() == pytest.approx((peer(0.1, 0.05) - peer()) @ BOOK["quantity"].to_numpy())


def test_bad_rows_and_settings_say_why():
    rows = jp.price_book(BOOK.with_columns(vol=pl.Series([40.5, 55, -1])), **SETTINGS)
    assert rows["status"].to_list() == ["ok", "ok", "vol must not be negative"]
    lognormal = BOOK.with_columns(vol=0.3, strike=1.0)
    rows = jp.price_book(lognormal, **SETTINGS | {"vol_model": "lognormal"})
    assert "--vol-model normal" in rows["status"][0]
    for wrong in ({"vol": "20%"}, {"vol_unit": "percent"}, {"surface": "surface.json"}):
        with pytest.raises(jp.BookError, match=f"{next(iter(wrong))}".replace("_", "-")):
            jp.price_book(BOOK, **SETTINGS, **wrong)
    with pytest.raises(jp.BookError, match="vol_model"):
        jp.fit_chain(BOOK.with_columns(price=1.0), rate=0.03, vol_model="normal")
