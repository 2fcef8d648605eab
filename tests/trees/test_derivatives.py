"""A tree's derivatives are the option's, not those of the tree's piecewise linear price."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from tests.data import contracts, select, table

pytestmark = pytest.mark.slow


def test_hessian_gives_the_real_gamma():
    rows = table("wide")
    rows = select(rows, np.isfinite(rows["gamma"]))

    def price(spot, option, market):
        return jp.price(option, replace(market, spot=spot), jp.Binomial(512))

    gamma = jax.vmap(jax.hessian(price))(rows["spot"], *contracts(rows))
    assert np.mean(np.abs(gamma - rows["gamma"]) < 2e-3 + 0.05 * rows["gamma"]) > 0.99


def test_theta_sees_dividends_and_exercise_dates_come_nearer():
    """Where the option is held, the Greeks must satisfy the Black-Scholes equation."""
    spot, rate, vol = np.array([[85.0], [100.0], [115.0]]), 0.08, 0.3
    dates = jp.Bermudan([0.21, 0.48, 0.83])
    option = jp.Option(strike=100.0, expiry=1.0, is_call=[True, False], exercise=dates)
    dividends = jp.CashDividends([0.48, 0.7], [6.0, 3.0])
    market = jp.Market(spot=spot, rate=rate, vol=vol, dividends=dividends)
    g = jax.tree.map(np.asarray, jp.greeks(option, market, jp.Binomial(300)))
    expected = rate * (g.price - spot * g.delta) - (vol * spot) ** 2 * g.gamma / 2
    np.testing.assert_allclose(g.theta, expected, atol=0.08)


def test_volga_counts_the_moving_boundary():
    option = jp.Option(strike=np.array([80.0, 90.0, 110.0, 115.0]), expiry=1.0, is_call=False)

    def price(vol, method):
        return jp.price(option, jp.Market(spot=100.0, rate=0.06, vol=vol), method)

    found = jax.jacfwd(jax.jacfwd(price))(0.25, jp.Trinomial(96))
    low, middle, high = price(0.25 + np.array([[-0.01], [0], [0.01]]), jp.IntegralEquation("high"))
    np.testing.assert_allclose(found, (low - 2 * middle + high) / 1e-4, rtol=0.2)
