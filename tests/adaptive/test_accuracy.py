"""Prices and Greeks of American stock options, all from the same two compiled programs."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from tests.data import contracts, errors, extreme_book, select, stock_book, table

pytestmark = pytest.mark.optimised

# Absolute and relative, at spot 100.
TOLERANCES = {
    "delta": (2e-4, 0),
    "gamma": (2e-4, 0.005),
    "theta": (1e-2, 0.005),
    "vega": (1e-2, 0.005),
    "rho": (1e-2, 0.005),
}
HOUR = 1 / 8760


def assert_greeks(found, truth, share=0.99):
    np.testing.assert_array_less(errors(found.price, truth["price"]), (1e-4, 1e-3))
    for name, (absolute, relative) in TOLERANCES.items():
        misses = abs(getattr(found, name) - truth[name]) / (absolute + relative * abs(truth[name]))
        assert np.mean(misses <= 1) >= share and misses.max() < 5, name


def test_the_reference_stock_options(widened):
    rows = table("stock_options")
    option, market = contracts(rows)
    found = jp.greeks(option, widened(market))
    assert_greeks(found, rows)
    for kind in np.unique(rows["kind"]):
        of_kind = rows["kind"] == kind
        assert errors(found.price[of_kind], rows["price"][of_kind])[0] < 1e-4, kind
    np.testing.assert_allclose(jp.price(option, widened(market)), found.price, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "limits"),
    [("cash_dividends", (9e-5, 6.7e-4)), ("wide", (1e-4, 1e-3)), ("two_boundaries", (2e-4, 1e-3))],
)
def test_the_other_reference_prices(widened, name, limits):
    rows = table(name)
    option, market = contracts(rows)
    np.testing.assert_array_less(errors(jp.price(option, widened(market)), rows["price"]), limits)


def test_random_contracts_against_a_finer_grid():
    option, market = stock_book(1000, seed=7)
    assert_greeks(jp.greeks(option, market), vars(jp.greeks(option, market, jp.AdaptiveGrid(3.0))))


@pytest.mark.slow
def test_random_contracts_against_the_general_solver():
    option, market = stock_book(96, seed=8)
    fine = jp.price(option, market, jp.FiniteDifference(space_steps=1000, time_steps=480))
    np.testing.assert_array_less(errors(jp.price(option, market), fine), (1e-4, 1e-3))


def test_deep_puts_up_to_the_boundary(widened):
    rng = np.random.default_rng(0)
    expiry, rate, vol = rng.uniform([0.02, 0.005, 0.12], [2.5, 0.07, 0.7], (300, 3)).T
    option = jp.Option(strike=100.0, expiry=expiry, is_call=False)
    market = jp.Market(spot=100.0, rate=rate, vol=vol)
    edge = jp.exercise_boundary(option, market, expiry[:, None])[:, 0]
    deviations = rng.choice([-1, 1], 300, p=[0.1, 0.9]) * rng.uniform(0.01, 0.8, 300)
    option = replace(option, strike=1e4 / edge * np.exp(-deviations * vol * np.sqrt(expiry)))
    exact, found = jp.greeks(option, market), jp.greeks(option, widened(market))
    assert errors(found.price, exact.price)[1] < 1e-3
    for name, (absolute, relative) in TOLERANCES.items():
        np.testing.assert_allclose(
            getattr(found, name), getattr(exact, name), 3 * relative, 3 * absolute, err_msg=name
        )
    assert np.all(found.delta[deviations < 0] == -1) and np.all(found.theta[deviations < 0] == 0)


def call_before_a_dividend(strike, wait):
    """Price, delta, gamma and vega, by quadrature over the closed form."""
    from scipy import integrate, optimize, stats

    def held(spot, vol):
        life = 1 - wait
        d = (np.log((spot - 10) / strike) + (0.04 + vol**2 / 2) * life) / (vol * life**0.5)
        bond = strike * np.exp(-0.04 * life)
        return (spot - 10) * stats.norm.cdf(d) - bond * stats.norm.cdf(d - vol * life**0.5)

    def moments(vol):
        edge = optimize.brentq(lambda s: held(s, vol) - (s - strike), 50, 500)
        deviation, mean = vol * wait**0.5, np.log(100) + (0.04 - vol**2 / 2) * wait
        kink = np.clip((np.log(edge) - mean) / deviation, -8, 8)

        def weighted(z):
            spot = np.exp(mean + deviation * z)
            value = np.maximum(held(spot, vol), spot - strike) - (100 - strike)
            scores = [1 + 0 * z, z / deviation, (z * z - 1) / deviation**2 - z / deviation]
            return value * stats.norm.pdf(z) * np.array(scores)

        parts = (integrate.fixed_quad(weighted, *ends, n=80)[0] for ends in ((-9, kink), (kink, 9)))
        return (sum(parts) / [1, 100, 1e4] + [100 - strike, 0, 0]) * np.exp(-0.04 * wait)

    return *moments(0.3), (moments(0.300001)[0] - moments(0.299999)[0]) / 2e-6


def test_an_ex_date_minutes_or_hours_away(widened):
    assert call_before_a_dividend(85, HOUR) == pytest.approx(
        (15.014937, 0.92282, 0.31336, 7.819), abs=1e-5, rel=2e-4
    )
    waits = np.repeat(np.array([1 / 60, 0.1, 1, 8, 24]) * HOUR, 9)
    strikes = 85.15 + 30 * np.sqrt(waits) * np.tile(np.linspace(-3, 3, 9), 5)
    price, delta, gamma, vega = np.transpose(list(map(call_before_a_dividend, strikes, waits)))
    dividends = jp.CashDividends(waits[:, None], [10.0])
    market = widened(jp.Market(spot=100.0, rate=0.04, vol=0.3, dividends=dividends))
    found = jp.greeks(jp.Option(strike=strikes, expiry=1.0, is_call=True), market)
    np.testing.assert_allclose(found.price, price, atol=1e-3)
    np.testing.assert_allclose(found.delta, delta, atol=1e-3)
    np.testing.assert_allclose(found.gamma, gamma, atol=1e-3, rtol=0.02)
    np.testing.assert_allclose(found.vega, vega, atol=1e-2, rtol=0.01)
    assert found.delta.max() <= 1


def test_dividends_that_can_take_the_whole_stock(widened):
    dividends = jp.CashDividends(np.array([31, 121, 212, 304]) / 365, [50.0] * 4)
    market = widened(jp.Market(spot=200.0, rate=0.05, vol=0.2, dividends=dividends))
    found = jp.greeks(jp.Option(strike=[300.0, 300.0], expiry=1.0, is_call=False), market)
    assert found.price[0] == pytest.approx(276.706, abs=1e-3)
    assert found.vega[0] == pytest.approx(-41.8, abs=0.2)


def test_the_whole_range_of_a_flat_market(widened):
    rows = extreme_book(1500, seed=5)
    # Beyond these the error and the time grow; the manual says by how much.
    rows = select(rows, (rows["expiry"] < 6) & (rows["vol"] < 1.5))
    option, market = contracts(select(rows, (rows["rate"] >= 0) | (rows["dividend_yield"] >= 0)))
    found, exact = jp.greeks(option, widened(market)), jp.price(option, market)
    np.testing.assert_allclose(found.price, exact, atol=1e-3, rtol=1e-5)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))


def test_padding_order_and_company_change_nothing():
    option, market = stock_book(200, seed=9)
    places = np.argsort(np.random.default_rng(0).random((200, 36)))
    times, amounts = market.dividends.times, market.dividends.amounts
    lists = (
        np.where(times > option.expiry[:, None], 0.01, times),
        amounts * (times <= option.expiry[:, None]),
    )
    shuffled = jp.CashDividends(*(np.take_along_axis(x, places, 1) for x in lists))
    few = jax.tree.map(lambda x: x[:7], (option, replace(market, dividends=shuffled)))
    np.testing.assert_allclose(jp.price(*few), jp.price(option, market)[:7], rtol=1e-12)


def test_dividends_of_one_date_add_up(widened):
    option = jp.Option(strike=100.0, expiry=[[0.5], [1.0]], is_call=[True, False])
    market = jp.Market(spot=100.0, rate=0.05, vol=0.2)
    apart, together = (
        jp.price(option, widened(replace(market, dividends=jp.CashDividends(*lists))))
        for lists in (([0.5, 0.5], [1.0, 3.0]), ([0.5], [4.0]))
    )
    np.testing.assert_allclose(apart, together, rtol=1e-12)


def test_bad_values_spoil_their_own_rows_only():
    option, market = stock_book(8, seed=1)
    good = jp.price(option, market)
    market.dividends.amounts[1, 0], market.vol.vols[2], market.rate.times[3, 2] = (
        np.nan,
        np.nan,
        np.nan,
    )
    option.expiry[4], market.dividends.times[5, 3] = np.nan, np.nan
    np.testing.assert_array_equal(
        jp.price(option, market), np.where(np.isin(np.arange(8), range(1, 6)), np.nan, good)
    )
    option.expiry[4] = np.inf
    with pytest.raises(ValueError, match="expiry must be finite: got inf at index 4"):
        jp.price(option, market)
    with pytest.raises(ValueError, match="fineness must lie between"):
        jp.price(*stock_book(8, seed=1), jp.AdaptiveGrid(1e9))
