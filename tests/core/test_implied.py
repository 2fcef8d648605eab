from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price import ImpliedVolStatus as Status
from tests.data import contracts, extreme_book, select, table


@pytest.mark.parametrize(
    ("name", "exercise", "tolerance"),
    [
        ("wide", jp.American(), 1e-7),
        ("wide", jp.European(), 1e-12),
        ("cash_dividends", jp.American(), 1e-7),
    ],
)
def test_round_trip(name, exercise, tolerance):
    option, market = contracts(table(name), exercise)
    exact = jp.greeks(option, market)
    result = jp.implied_vol(exact.price, option, replace(market, vol=None))
    sensitive = exact.vega > 0.01
    assert sensitive.mean() > 0.8
    assert np.all(abs(result.vol - market.vol)[sensitive] < tolerance)
    assert np.array_equal(np.isnan(result.vol), result.status != Status.OK)


def test_reference_prices_give_back_their_vols():
    rows = table("wide")
    rows = select(rows, rows["vega"] > 1)
    np.testing.assert_allclose(
        jp.implied_vol(rows["price"], *contracts(rows)).vol, rows["vol"], atol=2e-5
    )


@pytest.mark.slow
def test_it_inverts_the_method_that_is_asked_for():
    option, market = contracts(table("textbook"))
    method = jp.BaroneAdesiWhaley()
    result = jp.implied_vol(jp.price(option, market, method), option, market, method)
    found = result.status == Status.OK
    assert found.sum() >= 40
    np.testing.assert_allclose(result.vol[found], market.vol[found], atol=1e-7)


@pytest.mark.parametrize("exercise", [jp.American(), jp.European()])
def test_no_vol_is_invented_anywhere_in_the_range(exercise):
    rows = extreme_book(8000, seed=3)
    option, market = contracts(
        select(rows, (rows["rate"] >= 0) | (rows["dividend_yield"] >= 0)), exercise
    )
    quotes = jp.price(option, market)
    result = jp.implied_vol(quotes, option, market)
    found = np.asarray(result.status == Status.OK)
    assert found.mean() > 0.3 and np.mean(result.status == Status.NOT_CONVERGED) < 1e-3
    np.testing.assert_allclose(result.vol[found], market.vol[found], rtol=1e-3, atol=1e-4)


def test_statuses():
    call = jp.Option(strike=2500.0, expiry=0.5, is_call=True, exercise=jp.European())
    assert (
        jp.implied_vol(1502.0, call, jp.Market(spot=4000.0, rate=0.01)).status == Status.BELOW_BOUND
    )
    put = jp.Option(strike=[160.0] * 5 + [-1.0, 160.0], expiry=[0.08] * 6 + [0.0], is_call=False)
    market = jp.Market(spot=140.0, rate=0.04, dividend_yield=0.04)
    result = jp.implied_vol([21.0, 19.9, 160.0, 20.0, np.nan, 21.0, 21.0], put, market)
    assert result.status.tolist() == [0, 1, 2, 3, 4, 4, 2]
    assert np.isnan(result.vol[1:]).all()


@pytest.mark.slow
def test_derivatives_follow_the_implicit_function_theorem():
    option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    market = jp.Market(spot=95.0, rate=0.05, vol=0.3)
    method = jp.BaroneAdesiWhaley()
    exact = jp.greeks(option, market, method)

    def total(quotes, market):
        result = jp.implied_vol(quotes, option, market, method)
        return jnp.where(result.status == 0, result.vol, 0).sum()

    by_quote, by_market = jax.grad(total, (0, 1))(jnp.array([exact.price, 1.0]), market)
    np.testing.assert_allclose(by_quote, [1 / exact.vega, 0], rtol=1e-6)
    np.testing.assert_allclose(
        [by_market.spot, by_market.rate],
        [-exact.delta / exact.vega, -exact.rho / exact.vega],
        rtol=1e-6,
    )
