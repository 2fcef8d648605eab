import itertools
from dataclasses import replace

import numpy as np
import pytest

import jaxopt_price as jp

METHOD = jp.RollGeskeWhaley()


def contract(spot, date, amount, vol, rate=0.2, expiry=0.75):
    """Padded with a zero amount and with a dividend after expiry."""
    date, amount = np.broadcast_arrays(date, amount)
    times = np.stack([0 * date + 0.1, date, 0 * date + 9], axis=-1)
    amounts = np.stack([0 * amount, amount, 0 * amount + 5], axis=-1)
    dividends = jp.CashDividends(times, amounts, "escrowed")
    market = jp.Market(spot=spot, rate=rate, vol=vol, dividends=dividends)
    return jp.Option(strike=60.0, expiry=expiry, is_call=True), market


def test_worked_example():
    expected = [
        0.9732,
        2.2883,
        4.3769,
        7.2278,
        10.7323,
        14.7416,
        19.1110,
        23.7224,
        28.4890,
        33.3516,
    ]
    found = jp.price(*contract(np.arange(40.0, 86, 5), 0.25, 0.2, 0.3), METHOD)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


def test_large_dividends_against_quadrature_and_a_tree():
    cases = itertools.product([0.01, 0.4, 0.7499, 0.75], [2.0, 12.0, 61.0], [0.0, 0.05, 0.6])
    date, amount, vol = np.array(list(cases)).T
    option, market = contract(70.0, date, amount, vol, rate=0.06)
    # Just before the ex-date the holder takes the better of exercise and a European call.
    z = np.linspace(-8, 8, 8001)[:, None]
    risky = (70 * np.exp(0.06 * date) - amount) * np.exp(vol * date**0.5 * z - vol**2 * date / 2)
    rest = replace(option, expiry=0.75 - date, exercise=jp.European())
    best = np.maximum(
        jp.price(rest, jp.Market(spot=risky, rate=0.06, vol=vol)), risky + amount - 60
    )
    exact = np.exp(-0.06 * date) * np.average(best, axis=0, weights=np.exp(-(z[:, 0] ** 2) / 2))
    np.testing.assert_allclose(jp.price(option, market, METHOD), exact, rtol=0, atol=1e-5)
    np.testing.assert_allclose(jp.price(option, market, jp.Binomial(600)), exact, rtol=0, atol=0.02)


def test_refusals():
    spots = np.array([50.0, 70.0])
    option, market = contract(spots, 0.25, 2.0, 0.3)
    for message, changed in {
        "is_call must be True": (replace(option, is_call=False), market),
        "one ex-date": (replace(option, expiry=10.0), market),
        "rate must not be negative": (option, replace(market, rate=-0.01)),
        "dividend_yield must be zero": (option, replace(market, dividend_yield=0.01)),
        "escrowed": (option, replace(market, dividends=jp.CashDividends([0.25], [2.0]))),
    }.items():
        with pytest.raises(ValueError, match=message):
            jp.price(*changed, METHOD)
