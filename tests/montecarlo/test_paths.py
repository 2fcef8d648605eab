from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp

KEY, PATHS = jax.random.key(1), 200_000


@pytest.mark.slow
def test_brownian_covariance():
    times, correlation = np.array([0.0, 0.5, 2.0]), np.array([[1, -0.6], [-0.6, 1]])
    w = np.asarray(jp.brownian_paths(KEY, times, PATHS, correlation=correlation, antithetic=True))
    np.testing.assert_array_equal(w[: PATHS // 2], -w[PATHS // 2 :])
    expected = np.kron(np.minimum.outer(times, times), correlation)
    np.testing.assert_allclose(np.cov(w.reshape(PATHS, -1).T), expected, atol=0.03)


@pytest.mark.slow
def test_curves_and_correlation():
    # One vol is 0.1 then 0.5, the other 0.4 then 0.2; no date is asked for where they change.
    first, second = np.array([0.1, 0.4]), np.array([0.5, 0.2])
    vol = jp.VolCurve([1.0, 2.0], np.stack([first, np.sqrt((first**2 + second**2) / 2)], axis=1))
    rate = jp.RateCurve([1.0, 2.0], [0.01, 0.04])
    market = jp.Market(spot=[100.0, 50.0], rate=rate, dividend_yield=[0.0, 0.03], vol=vol)
    spots = np.asarray(jp.gbm_paths(KEY, market, [2.0], PATHS, correlation=0.8))[:, 0]
    np.testing.assert_allclose(spots.mean(axis=0), [100 * np.exp(0.08), 50 * np.exp(0.02)], 5e-3)
    expected = (np.outer(first, first) + np.outer(second, second)) * [[1, 0.8], [0.8, 1]]
    np.testing.assert_allclose(np.cov(np.log(spots).T), expected, rtol=0.02)


@pytest.mark.parametrize("model", ["spot", "escrowed"])
@pytest.mark.slow
def test_dividends_leave_the_right_forward(model):
    dividends = jp.CashDividends([0.7, 0.5, 3.0, -1.0], [8.0, 5.0, 9.0, 9.0], model)
    market = jp.Market(spot=100.0, rate=0.05, vol=0.1, dividends=dividends)
    times = np.array([0.0, 0.5, 1.0])
    spots = jp.gbm_paths(KEY, market, times, PATHS + 1, antithetic=True)
    paid = np.cumsum([0, 5 * np.exp(-0.025), 8 * np.exp(-0.035)])
    assert spots.shape == (PATHS + 1, 3)
    np.testing.assert_allclose(spots.mean(axis=0), (100 - paid) * np.exp(0.05 * times), atol=0.02)


def test_bad_inputs():
    market = jp.Market(spot=[1.0, 1.0, 1.0], rate=0.0, vol=0.2)
    with pytest.raises(ValueError, match="negative eigenvalue"):
        jp.gbm_paths(KEY, market, [1.0], 4, correlation=-0.9)
    with pytest.raises(ValueError, match="times must not decrease"):
        jp.gbm_paths(KEY, market, [1.0, 0.5], 4)
    with pytest.raises(ValueError, match=r"vol must not be negative: got -0\.1 at index 2"):
        jp.gbm_paths(KEY, replace(market, vol=[0.1, 0.1, -0.1]), [1.0], 4)
    with pytest.raises(TypeError, match="random key"):
        jp.brownian_paths(0, [1.0], 4)
    assert np.isnan(jax.jit(lambda t: jp.brownian_paths(KEY, t, 4))(np.array([1.0, 0.5]))).all()
