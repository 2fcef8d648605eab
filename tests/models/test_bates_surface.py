"""Fitting Bates's model, and its saved surface. The fixture holds the published example."""

import io
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxopt_price as jp
from jaxopt_price import cli
from jaxopt_price.calibration.dynamics import Dynamics
from jaxopt_price.calibration.summary import swap_variances
from tests.formulas import black_scholes
from tests.heston.books import book

from . import books

SAVED = Path(__file__).parent / "surface-v6-bates.json"
TRUE = {"v0": 0.04, "kappa": 2.0, "theta": 0.07, "sigma": 0.5, "rho": -0.6}
TRUE |= {"intensity": 0.4, "jump_mean": -0.2, "jump_vol": 0.15}


def test_a_version_6_file_gives_its_prices_and_saves_as_it_was(tmp_path):
    surface = jp.VolSurface.load(SAVED)
    rows = pl.DataFrame({"type": "put", "strike": 100.0, "expiry": 0.5, "spot": [90.0, 100, 110]})
    priced = jp.price_book(rows, surface=SAVED, exercise="european")
    assert_allclose(priced["model_price"], books.BATES_EUROPEAN, atol=1e-5)
    flat = black_scholes(
        "put", rows["spot"].to_numpy(), 100, 0.5, 0.03, priced["model_vol"].to_numpy()
    )
    assert_allclose(flat, books.BATES_EUROPEAN, atol=1e-5)
    surface.save(tmp_path / "again.json")
    assert Dynamics.of(jp.VolSurface.load(tmp_path / "again.json")) == Dynamics.of(surface)
    (tmp_path / "old.json").write_text(SAVED.read_text().replace('"version": 6', '"version": 5'))
    with pytest.raises(ValueError, match="'model' cannot be 'bates'"):
        jp.VolSurface.load(tmp_path / "old.json")


def test_far_wings_and_the_variance_swap_are_those_of_mertons_series():
    loaded = jp.VolSurface.load(SAVED)
    surface = jp.VolSurface(**vars(loaded) | {"smiles": jp.Heston(0.04, 2.0, 0.04, 1e-6, 0.0)})
    strike, expiry = np.array([1.0, 30, 100, 200, 1000]), np.array([[0.002], [0.5]])
    rows = book(strike=strike, expiry=expiry, rate=0.03, vol=0.2, intensity=0.2, jump_mean=-0.5)
    rows = {k: x.ravel() for k, x in rows.items()} | {"jump_vol": 0.4}
    rows["type"] = np.where(rows["strike"] > 100, "call", "put")
    vols = np.asarray(surface.vol(rows["strike"], rows["expiry"]))
    assert_allclose(black_scholes(**rows | {"vol": vols}), books.merton_series(rows), rtol=2e-3)

    strikes = 100 * np.exp(0.015 + np.linspace(-6, 3, 1801))
    strip = book(strike=strikes, type=np.where(np.arange(1801) > 1200, "call", "put"), expiry=0.5)
    strip |= {"rate": 0.03, "vol": 0.2, "intensity": 0.2, "jump_mean": -0.5, "jump_vol": 0.4}
    replicated = 2 * np.exp(0.015) * np.trapezoid(books.merton_series(strip) / strikes, dx=0.005)
    assert swap_variances(surface, np.array([0]))[0] == pytest.approx(replicated, rel=1e-3)


@pytest.mark.slow
def test_the_command_recovers_an_american_chain_and_its_file_reprices_it(tmp_path, capsys):
    expiry, spread = np.array([0.05, 0.3, 1.0])[:, None, None], np.linspace(-0.5, 0.25, 7)[:, None]
    terms = {"strike": np.round(100 * np.exp(spread * expiry**0.35)), "type": ["call", "put"]}
    rows = book(expiry=expiry, rate=0.05, dividend_yield=0.02, **terms, **TRUE)
    rows = {name: x.ravel() for name, x in rows.items()}
    mid = np.asarray(jp.price(*books.bates(rows, jp.American())))
    chain, saved = str(tmp_path / "chain.csv"), str(tmp_path / "bates.json")
    columns = {name: rows[name] for name in ("type", "spot", "strike", "expiry")}
    pl.DataFrame(columns | {"bid": mid - 0.005, "ask": mid + 0.005}).write_csv(chain)

    assert cli.run(["calibrate", chain, "--rate", "5%", "--model", "bates", "-o", saved]) == 0
    said, surface = capsys.readouterr().err, jp.VolSurface.load(saved)
    assert Dynamics.of(surface).parameters == pytest.approx(TRUE, rel=0.05)
    assert "100.0% inside" in said and ") with MertonJumps(intensity=" in said
    assert cli.run(["price", chain, "--surface", saved]) == 0
    priced = pl.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(priced["model_price"], mid, atol=0.005)
