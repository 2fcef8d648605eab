import io
from dataclasses import asdict

import numpy as np
import polars as pl
import pytest

import jaxopt_price as jp
from jaxopt_price import cli
from tests.heston.books import book, contracts

TRUE = {"v0": 0.05, "kappa": 2.0, "theta": 0.09, "sigma": 0.7, "rho": -0.65}


@pytest.mark.slow
def test_the_command_recovers_an_american_chain_and_its_file_reprices_it(tmp_path, capsys):
    expiry, spread = np.array([0.1, 0.5, 1.5])[:, None, None], np.linspace(-0.35, 0.25, 5)[:, None]
    terms = {"strike": np.round(100 * np.exp(spread * expiry**0.5)), "type": ["call", "put"]}
    rows = book(expiry=expiry, rate=0.05, dividend_yield=0.02, **terms, **TRUE)
    rows = {name: x.ravel() for name, x in rows.items()}
    mid = np.asarray(jp.price(*contracts(rows, jp.American())))
    chain, saved = str(tmp_path / "chain.csv"), str(tmp_path / "heston.json")
    columns = {name: rows[name] for name in ("type", "spot", "strike", "expiry")}
    pl.DataFrame(columns | {"bid": mid - 0.005, "ask": mid + 0.005}).write_csv(chain)

    assert cli.run(["calibrate", chain, "--rate", "5%", "--model", "heston", "-o", saved]) == 0
    said, surface = capsys.readouterr().err, jp.VolSurface.load(saved)
    assert asdict(surface.smiles) == pytest.approx(TRUE, rel=0.01)
    assert surface.yields == pytest.approx(0.02, abs=1e-4)
    assert "100.0% inside" in said and f"Heston(v0={surface.smiles.v0:.6g}, kappa=" in said

    # Quotes in the money had no part in the search, and carry the premium for early exercise.
    assert cli.run(["price", chain, "--surface", saved]) == 0
    priced = pl.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(priced["model_price"], mid, atol=0.005)


def test_too_few_quotes_are_refused():
    option = jp.Option(strike=[105.0, 110], expiry=1.0, is_call=True, exercise=jp.European())
    with pytest.raises(ValueError, match=r"need 8 quotes .* has 2"):
        jp.fit_surface([6, 4], [6.1, 4.1], option, jp.Market(spot=100.0, rate=0.0), model="heston")
