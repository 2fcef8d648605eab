"""Bachelier's model: the closed form, the grid and implied normal vol."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxopt_price as jp

STRIKES = np.array([-60.0, -37.63, 0.0, 5.0, -20.0, -50.0])
CALLS = np.array([True, False, True, False, False, True])
AMERICAN = jp.Option(strike=STRIKES, expiry=0.75, is_call=CALLS)
EUROPEAN = replace(AMERICAN, exercise=jp.European())
FUTURE = jp.Market(spot=-37.63, rate=0.06, dividend_yield=0.06, vol=jp.NormalVol(40.0))
CARRIED = replace(FUTURE, dividend_yield=0.01)


def peer(market, expiry=0.75, owed=0.0):
    forward = (market.spot - owed) * np.exp((market.rate - market.dividend_yield) * expiry)
    terms = forward, market.vol.vol * expiry**0.5, np.exp(-market.rate * expiry)
    kinds = np.where(CALLS, ql.Option.Call, ql.Option.Put).tolist()
    return np.array(
        [ql.bachelierBlackFormula(*row, *terms) for row in zip(kinds, STRIKES, strict=True)]
    )


def tree(market, steps):
    """The forward moves up or down by a fixed amount."""
    dt, carry, side = 0.75 / steps, market.rate - market.dividend_yield, np.where(CALLS, 1, -1)
    values = np.zeros((steps + 2, len(STRIKES)))
    for n in range(steps, -1, -1):
        moves = market.vol.vol * dt**0.5 * np.arange(-n, n + 1, 2)[:, None]
        spots = (market.spot * np.exp(carry * 0.75) + moves) * np.exp(-carry * (0.75 - n * dt))
        held = (values[1:] + values[:-1]) * (np.exp(-market.rate * dt) / 2)
        values = np.maximum(held, side * (spots - STRIKES))
    return values[0]


@pytest.mark.parametrize("market", [FUTURE, CARRIED])
def test_the_closed_form_and_its_greeks_match_quantlib(market):
    result, h = jp.greeks(EUROPEAN, market), 1e-3
    up, down = (peer(replace(market, spot=market.spot + x)) for x in (h, -h))
    wilder, calmer = (peer(replace(market, vol=jp.NormalVol(40 + x))) for x in (h, -h))
    np.testing.assert_allclose(result.price, peer(market), rtol=1e-12)
    np.testing.assert_allclose(result.delta, (up - down) / (2 * h), atol=1e-8)
    np.testing.assert_allclose(result.gamma, (up - 2 * peer(market) + down) / h**2, atol=1e-7)
    np.testing.assert_allclose(result.vega, (wilder - calmer) / (2 * h), atol=1e-8)
    sooner, later = (peer(market, 0.75 + x) for x in (-h, h))
    np.testing.assert_allclose(result.theta, (sooner - later) / (2 * h), rtol=1e-5)


@pytest.mark.parametrize("market", [FUTURE, CARRIED])
def test_american_options_match_a_tree(market):
    exact = (tree(market, 2000) + tree(market, 2001)) / 2
    np.testing.assert_allclose(jp.price(AMERICAN, market), exact, atol=2e-3)  # the tree's error
    assert (exact - peer(market)).max() > 0.1


def test_implied_normal_vol_in_closed_form():
    vols = np.geomspace(4, 4000, 10)[:, None]
    quotes = jp.price(EUROPEAN, replace(CARRIED, vol=jp.NormalVol(vols)))
    result = jp.implied_vol(quotes, EUROPEAN, CARRIED)
    # At the lowest vols the time value of a deep option is lost in rounding.
    lost = np.asarray(result.status) == jp.ImpliedVolStatus.NOT_IDENTIFIABLE
    assert not lost[1:].any()
    np.testing.assert_allclose((result.vol / vols)[~lost], 1, rtol=1e-6)


@pytest.mark.slow
def test_implied_normal_vol_on_the_grid():
    quotes = np.array([*jp.price(AMERICAN, FUTURE)[:4], 17.0, np.nan])
    grid = jp.FiniteDifference(richardson=False)
    result = jp.implied_vol(quotes, AMERICAN, replace(FUTURE, vol=jp.NormalVol(1.0)), grid)
    np.testing.assert_allclose(result.vol[:4], 40, atol=0.02)
    assert result.status[4:].tolist() == [
        jp.ImpliedVolStatus.BELOW_BOUND,
        jp.ImpliedVolStatus.BAD_INPUT,
    ]


def test_zero_vol_expiry_spot_and_strike():
    option = jp.Option(strike=[0.0, 0.0, -5.0], expiry=[1.0, 1.0, 0.0], is_call=False)
    market = replace(FUTURE, spot=[0.0, -3.0, -7.0], vol=jp.NormalVol([0.0, 0.0, 9.0]))
    np.testing.assert_allclose(jp.price(option, market), [0, 3, 2], atol=1e-4)
    result = jp.greeks(replace(option, exercise=jp.European()), market)
    np.testing.assert_allclose(result.price, [0, 3 * np.exp(-0.06), 2], atol=1e-12)
    assert np.isfinite(jax.tree.leaves(result)).all()


@pytest.mark.slow
def test_cash_dividends_between_given_bounds():
    market = replace(CARRIED, dividends=jp.CashDividends([0.01, 0.5], [2.0, 3.0]))
    exact = peer(market, owed=2 * np.exp(-0.05 * 0.01) + 3 * np.exp(-0.05 * 0.5))
    grid = jp.FiniteDifference(
        spot_min=-200.0, spot_max=130.0, edges="one-sided", richardson=False, space_steps=400
    )
    np.testing.assert_allclose(jp.price(EUROPEAN, market), exact, rtol=1e-12)
    np.testing.assert_allclose(jp.price(EUROPEAN, market, grid), exact, atol=3e-3)


def test_refusals_name_the_model():
    with pytest.raises(ValueError, match=r"spot must not be negative.*NormalVol"):
        jp.price(replace(EUROPEAN, strike=5.0), replace(FUTURE, vol=0.3))
    with pytest.raises(ValueError, match="vol must not be negative"):
        jp.greeks(EUROPEAN, replace(FUTURE, vol=jp.NormalVol(-1.0)))
    with pytest.raises(jp.UnsupportedError, match="Binomial cannot price under NormalVol"):
        jp.price(AMERICAN, FUTURE, jp.Binomial())
    with pytest.raises(jp.UnsupportedError, match="proportional dividends under NormalVol"):
        jp.price(AMERICAN, replace(FUTURE, dividends=jp.CashDividends([0.5], [0], fractions=[0.1])))
