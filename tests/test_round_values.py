"""The default methods under a lognormal vol, at round values."""

from pathlib import Path

import numpy as np
import pytest

import jaxopt_price as jp

from . import round_values as rv

EXAMPLES = Path(__file__).parent.parent / "examples"
ROWS = rv.combinations(rv.VALUES | rv.DATED)


def rate_curves(x):
    return {name: rv.curve(jp.RateCurve, x, name) for name in ("rate", "dividend_yield")}


def curves(x):
    return rate_curves(x) | {"vol": rv.curve(jp.VolCurve, x, "vol")}


KINDS = {
    "european": lambda x: rv.plain(
        x, jp.European(), dividends=rv.dividends(x, "escrowed"), **curves(x)
    ),
    "american": rv.plain,
    "dividend": lambda x: rv.plain(x, dividends=rv.dividends(x)),
    "rate curves": lambda x: rv.plain(x, **rate_curves(x)),
    "escrowed": lambda x: rv.plain(x, dividends=rv.dividends(x, "escrowed"), **curves(x)),
    "bermudan": lambda x: rv.plain(x, jp.Bermudan(rv.dates(x)), dividends=rv.dividends(x)),
}
USUAL = {"european", "american", "dividend"}
CASES = [
    pytest.param(x, id=k, marks=() if k in USUAL else pytest.mark.slow) for k, x in KINDS.items()
]


@pytest.mark.parametrize("build", CASES)
def test_prices_equal_their_neighbours_and_greeks_are_finite(build):
    rv.assert_continuous(build, ROWS, 1e-4)
    rv.assert_finite(jp.greeks(*build(ROWS)), ROWS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_finite(kind):
    rv.assert_finite(rv.gradient(*KINDS[kind](ROWS)), ROWS)


def test_a_put_with_a_dividend_at_a_rate_of_zero():
    x = {"strike": 100.0, "expiry": 73 / 365, "is_call": False, "rate": 0.0, "dividend_yield": 0.0}
    x |= {"vol": 0.25, "amount": 1.0, "date": 36 / 73}
    found = jp.greeks(*KINDS["dividend"]({name: np.full(2, value) for name, value in x.items()}))
    np.testing.assert_allclose([found.price[0], found.delta[0]], [4.9756, -0.5134], atol=2e-4)


def test_a_chain_at_a_rate_of_zero_has_greeks_wherever_it_has_a_vol():
    chain, dividends = (EXAMPLES / name for name in ("chain.csv", "dividends.csv"))
    found = jp.implied_vol_book(chain, rate=0, dividends=dividends)
    with_vol = found.filter(found["model_iv"].is_not_null())
    assert len(with_vol) > 100 and (with_vol["status"] == "ok").all()
    assert np.isfinite(with_vol.select("model_delta", "model_gamma", "model_vega").to_numpy()).all()
