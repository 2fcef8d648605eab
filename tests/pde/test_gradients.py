"""Reverse mode through the general grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_price as jp
from tests.data import bucket_misses, contracts, table

pytestmark = pytest.mark.slow

PUTS = jp.Option(strike=np.linspace(85, 115, 4), expiry=1.0, is_call=False)
WEIGHTS = np.array([0.25, -0.3, 0.05])


def test_slopes_in_each_pillar_and_dividend():
    rows = table("buckets")
    found = jp.sensitivities(*contracts(rows), jp.FiniteDifference())
    slopes = found.rate.rates, found.vol.vols, found.dividends.amounts, found.dividend_yield
    assert bucket_misses(rows, *slopes).max() < 1


def skew(weights, spot, time):
    return weights[0] * (spot / 100) ** weights[1] + weights[2] * time


def passed(weights, option=PUTS):
    return jp.price(option, jp.Market(spot=100.0, rate=0.05, vol=jp.LocalVol(skew, weights))).sum()


def closed_over(weights, option=PUTS):
    vol = jp.LocalVol(lambda _, spot, time: skew(weights, spot, time))
    return jp.price(option, jp.Market(spot=100.0, rate=0.05, vol=vol)).sum()


def test_slopes_in_weights_that_a_local_vol_closes_over():
    bumps = [(passed(WEIGHTS + h) - passed(WEIGHTS - h)) / 4e-3 for h in 2e-3 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(closed_over)(jnp.asarray(WEIGHTS)), bumps, 1e-3, 2e-3)


def test_the_memory_of_a_large_books_gradient():
    option = jp.Option(strike=np.full(100_000, 100.0), expiry=1.0, is_call=False)
    program = jax.jit(jax.grad(closed_over)).lower(WEIGHTS, option).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100e6
