"""Earnings days, dates that are near, the edges, the boundary and proportional dividends.

The American cases all take the shape of stock_options.csv, so that they share one program.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import jaxopt_price as jp
from tests.data import contracts, errors, table
from tests.formulas import black_scholes

pytestmark = pytest.mark.slow

GRID = jp.FiniteDifference()
STOCK = table("stock_options")
OPTIONS, MARKETS = contracts(STOCK)
HOUR = 1 / (365 * 24)


def greeks(strike, expiry, is_call, spot, rate, vol, times=(), amounts=(), fractions=()):
    def curve(kind, like, level):
        count = like.times.shape[-1]
        return kind(np.arange(1.0, count + 1), np.multiply.outer(level, np.ones(count)))

    def padded(x):
        x = np.atleast_2d(x)
        return np.pad(x, [(0, 0), (0, MARKETS.dividends.times.shape[-1] - x.shape[-1])])

    market = jp.Market(
        spot=spot,
        rate=curve(jp.RateCurve, MARKETS.rate, rate),
        vol=curve(jp.VolCurve, MARKETS.vol, vol),
        dividends=jp.CashDividends(padded(times), padded(amounts), fractions=padded(fractions)),
    )
    return jp.greeks(jp.Option(strike=strike, expiry=expiry, is_call=is_call), market, GRID)


def black_call(spot, strike, expiry):
    return black_scholes("call", spot, strike, expiry, 0.04, 0.3)


def one_date_call(strike, t, amount, fraction=0.0, escrowed=False):
    """Price, delta and gamma at S=100, T=1, r=0.04, σ=0.3, by quadrature up to the ex-date."""
    z, deviation = np.linspace(-7, 7, 20001), 0.3 * np.sqrt(t)
    owed = amount / (1 - fraction) if escrowed else 0
    risky = 100 - owed * np.exp(-0.04 * t)
    spots = risky * np.exp(0.04 * t + deviation * (z - deviation / 2)) + owed
    held = black_call(spots * (1 - fraction) - amount, strike, 1 - t)
    terms = np.maximum(spots - strike, held) * stats.norm.pdf(z) * (z[1] - z[0]) * np.exp(-0.04 * t)
    score = z / deviation
    return terms.sum(), terms @ score / risky, terms @ (score**2 - deviation**-2 - score) / risky**2


def test_stock_options():
    dividends = replace(MARKETS.dividends, fractions=0 * MARKETS.dividends.amounts)
    result = jp.greeks(OPTIONS, replace(MARKETS, dividends=dividends), GRID)
    np.testing.assert_array_less(errors(result.price, STOCK["price"]), (2e-4, 2e-3))
    for name in ("delta", "gamma", "theta", "vega", "rho"):
        allowed = 2e-4 if name in ("delta", "gamma") else 1e-2
        allowed += 0 if name == "delta" else 5e-3 * abs(STOCK[name])
        miss = abs(np.asarray(getattr(result, name)) - STOCK[name]) / allowed
        # The largest is a put within one cell of its boundary.
        assert np.mean(miss > 1) <= 0.01 and np.nanmax(miss) < 10, name


def test_an_ex_date_from_a_minute_to_a_month_away():
    cases = []
    for t in HOUR * np.array([1 / 60, 1, 8, 24, 240, 720]):
        even = optimize.brentq(lambda k, t=t: 100 - k - black_call(90, k, 1 - t), 60, 99)
        cases += [(even + 25 * np.sqrt(t) * z, t) for z in np.linspace(-4, 4, 9)]
    strikes, times = np.array(cases).T
    price, delta, gamma = np.array([one_date_call(*case, 10) for case in cases]).T
    result = greeks(strikes, 1.0, True, 100.0, 0.04, 0.3, times[:, None], [10.0])
    np.testing.assert_allclose([result.price, result.delta], [price, delta], atol=1e-3, rtol=0)
    np.testing.assert_allclose(result.gamma, gamma, atol=1e-3, rtol=0.02)
    assert result.delta.max() <= 1


def test_dividends_that_can_wipe_out_the_stock():
    times = np.array([31, 121, 212, 304]) / 365
    result = greeks([300.0] * 2, 1.0, False, 200.0, 0.05, 0.2, times, [50.0] * 4)
    assert result.price[0] == pytest.approx(276.706, abs=1e-5 * 300)
    assert result.vega[0] == pytest.approx(-41.8, abs=0.2)


def tree_put(strike, steps, fractions):
    """A tree still recombines when the stock drops by a share; here at whole tenths of a year."""
    up, growth = np.exp(0.3 / np.sqrt(steps)), np.exp(0.04 / steps)
    p, values = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for n in range(steps, -1, -1):
        left = np.prod([1 - x for tenths, x in fractions.items() if 10 * n >= tenths * steps])
        held = (p * values[1:] + (1 - p) * values[:-1]) / growth
        values = np.maximum(held, strike - 100 * left * up ** np.arange(-n, n + 1, 2))
    return values[0]


def test_proportional_and_blended_dividends():
    strikes = np.array([70.0, 100.0, 120.0])
    calls = greeks(strikes, 1.0, True, 100.0, 0.04, 0.3, [0.6], [2.0], [0.05])
    exact = np.array([one_date_call(k, 0.6, 2.0, 0.05) for k in strikes]).T
    np.testing.assert_allclose([calls.price, calls.delta, calls.gamma], exact, atol=2e-4, rtol=0)

    puts = greeks(strikes, 1.0, False, 100.0, 0.04, 0.3, [0.2, 0.7], [], [0.02, 0.01])
    trees = [tree_put(k, 4000, {2: 0.02, 7: 0.01}) for k in strikes]
    np.testing.assert_allclose(puts.price, trees, atol=1e-3)  # the tree's own error


def test_escrowed_blended_dividends_near_and_far():
    times = np.array([HOUR, 0.6])
    dividends = jp.CashDividends(times[:, None], [5.0], "escrowed", [0.05])
    market = jp.Market(spot=100.0, rate=0.04, vol=0.3, dividends=dividends)
    prices = jp.price(jp.Option(strike=85.0, expiry=1.0, is_call=True), market, GRID)
    exact = [one_date_call(85.0, t, 5.0, 0.05, escrowed=True)[0] for t in times]
    np.testing.assert_allclose(prices, exact, atol=2e-4)


def test_a_bermudan_date_tomorrow():
    dates = jp.Bermudan(np.array([1, 92, 183, 274, 365]) / 365)
    put = jp.Option(strike=100.0, expiry=1.0, is_call=False, exercise=dates)
    spots, vols = 84 + 0.01 * np.array([0, 1, -1, 0, 0]), 0.2 + 1e-4 * np.array([0, 0, 0, 1, -1])
    p = jp.price(put, jp.Market(spot=spots, rate=0.05, vol=vols), GRID)
    assert p[0] == pytest.approx(15.9907, abs=1e-3)
    assert (p[1] - p[2]) / 0.02 == pytest.approx(-0.98803, abs=1e-3)
    assert (p[3] - p[4]) / 2e-4 == pytest.approx(1.302, abs=1e-2 + 5e-3 * 1.302)
