"""`Market(is_future=)`. tests/test_every_method.py has it under each method."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxopt_price as jp
from tests import quantlib
from tests.formulas import black_scholes

CALL = jp.Option(strike=50.0, expiry=0.3846, is_call=True, exercise=jp.European())
FUTURE = jp.Market(spot=49.0, rate=0.05, vol=0.2, is_future=True)
BLACK = ql.blackFormula(ql.Option.Call, 50, 49, 0.2 * 0.3846**0.5, np.exp(-0.05 * 0.3846))


def test_rho_holds_the_future_still():
    found = jp.greeks(CALL, replace(FUTURE, is_future=[True, False]))
    assert_allclose(found.price, [BLACK, black_scholes("call", 49, 50, 0.3846, 0.05, 0.2)])
    assert_allclose(found.rho, [-0.747, 8.907], atol=1e-3)
    assert_allclose(found.dividend_rho, [0, -9.830], atol=1e-3)


@pytest.mark.parametrize("rate", [0.06, -0.01])
def test_an_american_rho_matches_quantlib(rate):
    rows = {"type": ["put", "call"], "strike": [110.0, 90.0], "spot": 100.0, "expiry": 1.0}

    def peer(rate):
        table = rows | {"rate": rate, "dividend_yield": rate, "vol": 0.2}
        table = {name: np.broadcast_to(x, 2) for name, x in table.items()}
        return quantlib.prices(table, quantlib.fixed_point("highPrecision"))

    option = jp.Option(strike=rows["strike"], expiry=1.0, is_call=[False, True])
    found = jp.greeks(option, replace(FUTURE, spot=100.0, rate=rate))
    assert_allclose(found.price, peer(rate), atol=1e-5)
    assert_allclose(found.rho, (peer(rate + 1e-3) - peer(rate - 1e-3)) / 2e-3, atol=1e-2)


@pytest.mark.parametrize("rate", [0.05, jp.RateCurve([0.1, 0.3, 2.0], [0.02, 0.03, 0.06])])
@pytest.mark.parametrize("paid", [[0.0, 0.03], jp.RateCurve([0.2, 0.25], [[0, 0], [0.01, 0.02]])])
def test_futures_beside_stocks_on_curves(rate, paid):
    mixed = replace(FUTURE, rate=rate, dividend_yield=paid, is_future=[1, 0])
    stocks = jp.price(CALL, replace(mixed, is_future=False))
    tied = jp.price(CALL, replace(mixed, dividend_yield=rate, is_future=False))
    assert_allclose(jp.price(CALL, mixed), [tied, stocks[1]], rtol=1e-12)


def test_a_plain_true_or_false_is_no_leaf():
    """Whole markets were differentiated and mapped over before they had this field."""
    slopes = jax.grad(lambda market: jp.price(CALL, market))(FUTURE)
    assert slopes.rate == pytest.approx(-0.3846 * BLACK) and slopes.is_future is True
    stocks = jp.Market(spot=np.array([49.0, 50.0]), rate=0.05, vol=0.2)
    axes = jp.Market(spot=0, rate=None, vol=None, dividend_yield=None)
    assert_allclose(jax.vmap(jp.price, (None, axes))(CALL, stocks), jp.price(CALL, stocks))


def test_a_future_that_pays_is_refused():
    paying = replace(FUTURE, dividend_yield=[0.02, 0.0, 0.02], is_future=np.array([0, 1, 1]) == 1)
    with pytest.raises(ValueError, match=r"dividend_yield must be zero .* got 0.02 at index 2"):
        jp.price(CALL, paying)
    assert np.isnan(jax.jit(jp.price)(CALL, paying)).tolist() == [False, False, True]
    with pytest.raises(ValueError, match=r"dividends\.amounts must be zero where is_future"):
        jp.price(CALL, replace(FUTURE, dividends=jp.CashDividends([0.1], [1.0])))
    with pytest.raises(ValueError, match="is_future must be True or False"):
        jp.price(CALL, replace(FUTURE, is_future=-1))


def test_implied_vols_and_paths():
    assert jp.implied_vol(BLACK, CALL, FUTURE).vol == pytest.approx(0.2)
    ends = jp.gbm_paths(jax.random.key(0), FUTURE, [5.0], 20_000)
    assert float(ends.mean()) == pytest.approx(49, rel=0.01)
