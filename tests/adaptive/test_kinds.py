"""Other exercise styles and dividend models, the ladder, and derivatives."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price import engine, pricing
from tests.data import errors, stock_book

pytestmark = pytest.mark.slow

GRID = jp.AdaptiveGrid()
PAIR = jp.Option(strike=100.0, expiry=1.0, is_call=[True, False])
MARKET = jp.Market(spot=100.0, rate=0.05, vol=0.25)


def test_a_bermudan_date_tomorrow():
    dates = jp.Bermudan(np.array([1, 92, 183, 274, 365]) / 365)
    option = jp.Option(strike=100.0, expiry=1.0, is_call=False, exercise=dates)
    found = jp.greeks(option, jp.Market(spot=84.0, rate=0.05, vol=0.2))
    np.testing.assert_allclose([found.price, found.delta], [15.9907, -0.98803], atol=2e-4)
    np.testing.assert_allclose([found.vega, found.rho], [1.302, -2.047], atol=1e-2)


def test_blended_dividends_against_the_general_solver():
    # The second and third share a date, and the last is on the day of expiry.
    lists = [0.2, 0.6, 0.6, 1.0], [1.0, 0.0, 2.0, 0.5]
    fractions = np.array([[0.0, 0.04, 0.02, 0.03], [0.3, 0.0, 0.0, 0.0]])[:, None]
    market = replace(MARKET, dividends=jp.CashDividends(*lists, fractions=fractions))
    fine = jp.price(PAIR, market, jp.FiniteDifference(space_steps=800, time_steps=240))
    np.testing.assert_allclose(jp.price(PAIR, market), fine, atol=3e-4)

    # A purely proportional dividend an instant away lowers the spot for a put.
    soon = jp.CashDividends([1e-8, 0, 0, 0], np.zeros(4), fractions=[0.1, 0, 0, 0])
    lower = jp.price(PAIR, replace(MARKET, spot=90.0))
    np.testing.assert_allclose(jp.price(PAIR, replace(MARKET, dividends=soon)), lower, atol=3e-4)
    with pytest.raises(ValueError, match="fractions must be at least 0 and below 1"):
        jp.price(PAIR, replace(MARKET, dividends=replace(soon, fractions=[1.0, 0, 0, 0])))


def test_an_escrowed_call_is_roll_geske_whaleys():
    rng = np.random.default_rng(0)
    strike, time, amount, vol = rng.uniform([70, 0.01, 0.2, 0.1], [130, 0.99, 8, 0.6], (60, 4)).T
    option = jp.Option(strike=strike, expiry=1.0, is_call=True)
    dividends = jp.CashDividends(time[:, None], amount[:, None], "escrowed")
    market = replace(MARKET, vol=vol, dividends=dividends)
    exact = jp.price(option, market, jp.RollGeskeWhaley())
    np.testing.assert_array_less(errors(jp.price(option, market), exact), (1e-4, 1e-3))


def test_the_gradient_in_every_number_is_the_closed_forms():
    market = jp.Market(
        spot=100.0,
        rate=jp.RateCurve([0.4, 2.0], [0.01, 0.05]),
        dividend_yield=jp.RateCurve([0.7, 1.5], [0.03, 0.01]),
        vol=jp.VolCurve([0.3, 1.2], [0.35, 0.25]),
        dividends=jp.CashDividends([0.25, 0.5, 0.8], [2.0, 0.0, 1.0], "escrowed", [0.0, 0.0, 0.02]),
    )
    option = replace(PAIR, exercise=jp.European())

    def total(market, strike, expiry, method):
        return jp.price(replace(option, strike=strike, expiry=expiry), market, method) @ np.array(
            [1, 2]
        )

    exact, ours = (
        jax.value_and_grad(total, (0, 1, 2))(market, 100.0, 1.0, method)
        for method in (jp.BlackScholes(), GRID)
    )

    def compare(path, a, b):
        # A slope in an ex-date is per year, and has theta's tolerance.
        atol = 1e-2 if jax.tree_util.keystr(path).endswith("dividends.times") else 1e-3
        np.testing.assert_allclose(a, b, rtol=5e-3, atol=atol)

    jax.tree.map_with_path(compare, ours, exact)


@pytest.mark.optimised
def test_an_americans_gradient_matches_bumps_and_its_greeks(widened):
    def market(x):
        rate, dividends = jp.RateCurve([0.5, 2.0], x[:2]), jp.CashDividends([0.3, 0.8], x[3:])
        return replace(MARKET, rate=rate, vol=x[2], dividends=dividends)

    at, steps = np.array([0.06, 0.04, 0.25, 2.5, 1.0]), np.diag([1e-3, 1e-3, 5e-3, 0.05, 0.05])
    slopes = jax.jacrev(lambda x: jp.price(PAIR, market(x)))(at)
    up, down = (
        np.array([jp.price(PAIR, widened(market(at + h))) for h in s * steps]) for s in (1, -1)
    )
    np.testing.assert_allclose(
        slopes, (up - down).T / (2 * steps.sum(0)[None]), rtol=5e-3, atol=2e-3
    )
    found = jp.greeks(PAIR, widened(market(at)))
    np.testing.assert_allclose(found.rho, slopes[:, :2].sum(axis=1), rtol=1e-3)
    np.testing.assert_allclose(found.vega, slopes[:, 2], rtol=1e-3)


def test_higher_greeks_and_single_precision():
    option = replace(PAIR, strike=[[90.0], [100.0], [110.0]])
    market = replace(MARKET, dividend_yield=0.04)
    exact = jp.greeks(option, market, higher=True)
    with jax.enable_x64(False):
        found = jp.greeks(option, market, GRID, higher=True)
    assert found.price.dtype == np.float32
    limits = {"price": 1e-3, "delta": 2e-4, "gamma": 2e-4, "theta": 0.05, "vanna": 0.02, "volga": 5}
    for name, limit in (
        limits | {"charm": 5e-3} | dict.fromkeys(("vega", "rho", "dividend_rho"), 0.2)
    ).items():
        np.testing.assert_allclose(
            getattr(found, name), getattr(exact, name), atol=limit, err_msg=name
        )


@pytest.mark.optimised
def test_a_ladder_gives_the_price_at_each_spot():
    option, market = stock_book(64, seed=2)
    option.expiry[:2], market.dividends.times[2:4, 0] = [0, 1e-6], 1e-5
    spots = 100 * np.array([0, 0.5, 0.8, 0.95, 1, 1.01, 1.2, 3])
    ladder = engine.run(pricing.ladder_rows, option, market, None, pricing.Points(spots))
    each = jp.price(option, replace(market, spot=spots[:, None]))
    np.testing.assert_allclose(ladder, each.T, atol=1e-3)


def test_the_longest_list_of_dividends_tends_to_a_yield():
    times = (np.arange(256) + 0.5) / 256
    option = replace(PAIR, exercise=jp.European())
    dividends = jp.CashDividends(
        times, np.zeros(256), fractions=-np.expm1(np.full(256, -0.03 / 256))
    )
    prices = jp.price(option, replace(MARKET, dividends=dividends))
    np.testing.assert_allclose(
        prices, jp.price(option, replace(MARKET, dividend_yield=0.03)), atol=1e-4
    )
