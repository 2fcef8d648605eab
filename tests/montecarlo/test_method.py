from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr

import jaxopt_price as jp
from tests import quantlib
from tests.data import contracts, select, table

KEY = jax.random.key(7)
PUT = {
    "type": "put",
    "spot": 36.0,
    "strike": 40.0,
    "expiry": 1.0,
    "rate": 0.06,
    "dividend_yield": 0.0,
    "vol": 0.2,
}


@pytest.mark.optimised
@pytest.mark.slow
def test_the_interval_covers_the_bermudan_value_as_often_as_it_claims():
    dates, runs = [0.2, 0.4, 0.6, 0.8], 300
    grid = quantlib.instrument(
        PUT, lambda p, _: ql.FdBlackScholesVanillaEngine(p, 1000, 1500), dates
    )
    truth = grid.NPV()
    method = jp.LeastSquaresMC(
        jax.random.split(KEY, runs), 2000, upper_bound=True, outer_paths=64, inner_paths=64
    )
    r = jax.tree.map(np.asarray, jp.evaluate(*contracts(PUT, jp.Bermudan(dates)), method))
    assert np.std(r.price) == pytest.approx(r.standard_error.mean(), rel=0.15)
    # 95% of 300 runs, give or take three standard deviations.
    assert 0.91 < np.mean(np.abs(r.price - truth) < 1.96 * r.standard_error) < 0.99
    low, high = r.price - 1.96 * r.standard_error, r.upper_bound + 1.96 * r.upper_standard_error
    assert np.mean((low < truth) & (truth < high)) > 0.91
    assert 0 < np.mean(r.upper_bound - r.price) < 0.01


@pytest.mark.optimised
@pytest.mark.slow
def test_the_upper_bound_makes_up_for_a_poor_rule():
    method = jp.LeastSquaresMC(
        KEY, 20_000, 10, training_paths=8, upper_bound=True, outer_paths=2000
    )
    truth = quantlib.instrument(
        PUT,
        lambda p, _: ql.FdBlackScholesVanillaEngine(p, 500, 1000),
        [i / 10 for i in range(1, 10)],
    ).NPV()
    r = jp.evaluate(*contracts(PUT), method)
    assert r.price + 3 * r.standard_error < truth < r.upper_bound + 2 * r.upper_standard_error


@pytest.mark.slow
def test_variance_reduction_and_both_kinds_of_key():
    method = jp.LeastSquaresMC(jax.random.PRNGKey(7), 20_000, 10, "weighted-laguerre")
    np.testing.assert_array_equal(method.key, jp.LeastSquaresMC(KEY).key)
    best = jp.evaluate(*contracts(PUT), method)
    plain = jp.evaluate(*contracts(PUT), replace(method, antithetic=False, control_variate=False))
    assert plain.standard_error > 5 * best.standard_error
    assert abs(plain.price - best.price) < 3.5 * plain.standard_error


@pytest.mark.optimised
@pytest.mark.slow
def test_greeks_against_the_integral_equation():
    option = jp.Option(strike=np.array([100.0, 90.0]), expiry=0.5, is_call=np.array([False, True]))
    market = jp.Market(spot=100.0, rate=0.06, dividend_yield=np.array([0.0, 0.1]), vol=0.3)
    found = jp.greeks(option, market, jp.LeastSquaresMC(KEY, 60_000, 40))
    truth = jp.greeks(option, market)
    for name in ("price", "delta", "gamma", "vega", "theta", "rho"):
        tolerance = 0.05 if name in ("gamma", "rho") else 0.015
        np.testing.assert_allclose(
            getattr(found, name), getattr(truth, name), tolerance, err_msg=name
        )


@pytest.mark.slow
def test_spot_dividends():
    rows = select(table("cash_dividends"), slice(0, 12))
    r = jp.evaluate(*contracts(rows), jp.LeastSquaresMC(KEY, 20_000, 40))
    error, noise = np.asarray(r.price) - rows["price"], 4 * np.asarray(r.standard_error) + 1e-4
    # Forty dates and a fitted rule lose a little, and gain nothing.
    np.testing.assert_array_less(error, noise)
    np.testing.assert_array_less(-error, noise + 0.005 * rows["price"])


@pytest.mark.slow
def test_escrowed_dividends_and_curves_against_the_grid():
    option = jp.Option(
        strike=100.0, expiry=1.0, is_call=[True, False], exercise=jp.Bermudan([0.3, 0.55, 0.8])
    )
    market = jp.Market(
        spot=100.0,
        rate=jp.RateCurve([0.5, 1.0], [0.02, 0.07]),
        vol=jp.VolCurve([0.5, 1.0], [0.35, 0.28]),
        dividends=jp.CashDividends([0.6], [7.0], "escrowed"),
    )
    r = jp.evaluate(option, market, jp.LeastSquaresMC(KEY, 50_000))
    error = np.abs(r.price - jp.price(option, market, jp.FiniteDifference()))
    np.testing.assert_array_less(error, 4 * r.standard_error + 1e-3)


@pytest.mark.slow
def test_max_call_on_two_assets():
    dates = jp.Bermudan(np.arange(1, 10) / 3)
    option = jp.Option(strike=100.0, expiry=3.0, is_call=True, exercise=dates)
    market = jp.Market(spot=[100.0, 100.0], rate=0.05, dividend_yield=0.1, vol=0.2)
    r = jp.evaluate_multi_asset(option, market, jp.LeastSquaresMC(KEY, 200_000), on="max")
    assert r.standard_error < 0.015
    assert abs(r.price - 13.90) < 3 * r.standard_error + 0.01


@pytest.mark.slow
def test_an_american_exchange_option_is_a_call_in_units_of_the_other_asset():
    dates = jp.Bermudan([0.25, 0.5, 0.75])
    option = jp.Option(strike=0.0, expiry=1.0, is_call=True, exercise=dates)
    market = jp.Market(spot=[110.0, 50.0], rate=0.05, dividend_yield=[0.12, 0.02], vol=[0.3, 0.2])
    r = jp.evaluate_multi_asset(
        option, market, jp.LeastSquaresMC(KEY), on="spread", weights=[1, 2], correlation=0.5
    )
    ratio = jp.Market(spot=110.0, rate=0.02, dividend_yield=0.12, vol=0.07**0.5)
    truth = jp.price(replace(option, strike=100.0), ratio, jp.Binomial(2000))
    assert abs(r.price - truth) < 3.5 * r.standard_error + 0.005


@pytest.mark.slow
def test_the_smaller_of_two_assets_has_margrabes_value_and_gammas():
    option = jp.Option(strike=0.0, expiry=1.0, is_call=True, exercise=jp.European())
    method, spread = jp.LeastSquaresMC(KEY, 200_000), 0.07**0.5

    def price(spot):
        market = jp.Market(spot=spot, rate=0.05, vol=[0.3, 0.2])
        return jp.evaluate_multi_asset(option, market, method, on="min", correlation=0.5).price

    spot = np.array([100.0, 100.0])
    assert price(spot) == pytest.approx(200 * ndtr(-spread / 2), abs=0.06)
    gamma = np.exp(-(spread**2) / 8) / np.sqrt(2 * np.pi) / (100 * spread)
    found = jax.jit(jax.jacfwd(jax.jacfwd(price)))(spot)
    np.testing.assert_allclose(found, gamma * np.array([[-1, 1], [1, -1]]), rtol=0.05)


def test_refusals():
    option, market = contracts(PUT)
    local = replace(market, vol=jp.LocalVol(lambda _, spot, time: 0.2))
    with pytest.raises(jp.UnsupportedError, match="FiniteDifference"):
        jp.greeks(option, local, jp.LeastSquaresMC(KEY))
    with pytest.raises(TypeError, match="random key"):
        jp.price(option, market, jp.LeastSquaresMC(42))
    for settings in ({"paths": 1}, {"steps": 0}, {"basis": "fourier"}, {"degree": -1}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            jp.LeastSquaresMC(KEY, **settings)
    two_rates = replace(market, rate=[0.01, 0.02])
    with pytest.raises(ValueError, match="common to all"):
        jp.evaluate_multi_asset(option, two_rates, jp.LeastSquaresMC(KEY), on="max")
