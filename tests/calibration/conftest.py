from pathlib import Path

import pytest

import jaxopt_price as jp

from .synthetic import RATE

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
