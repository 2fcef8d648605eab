from pathlib import Path

import pytest

import jaxopt_price as jp
from jaxopt_price import cli

from .synthetic import RATE, market

CHAIN = Path(__file__).parents[2] / "examples" / "chain.csv"
SAVED = {
    model: Path(__file__).with_name(f"surface-v1-{model}.json") for model in ("mixture", "svi")
}


@pytest.fixture(scope="session")
def fit():
    return jp.fit_chain(CHAIN, rate=RATE)


@pytest.fixture(scope="session", params=SAVED)
def saved(request):
    return jp.VolSurface.load(SAVED[request.param])


@pytest.fixture(scope="session")
def market_fit():
    return jp.fit_market(market(), rate=RATE)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (cli.run(list(map(str, arguments))), *capsys.readouterr())
