"""Digitals and a user's own payoff."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxopt_price as jp

from .test_barriers import MARKET, TODAY, european, process, slow

STRIKES = np.linspace(103, 106, 32)
D2 = (np.log(100 / STRIKES) + 0.03 - 0.25**2 / 2) / 0.25
DIGITALS = np.exp(-0.05) * norm.cdf(D2)


def step(params, spot):
    strike, cash = params
    return jnp.where(spot > strike, cash, 0)


def one_touch(strike, payoff=lambda kind, strike: ql.CashOrNothingPayoff(kind, strike, 1)):
    kind = ql.Option.Call if strike > 100 else ql.Option.Put
    option = ql.VanillaOption(payoff(kind, strike), ql.AmericanExercise(TODAY, TODAY + 365))
    option.setPricingEngine(ql.AnalyticDigitalAmericanEngine(process()))
    return option.NPV()


def test_digitals_in_closed_form():
    assert_allclose(
        jp.price(european(strike=STRIKES, payoff=jp.CashOrNothing(3)), MARKET), 3 * DIGITALS
    )
    put = european(strike=STRIKES, is_call=False, payoff=jp.AssetOrNothing())
    assert_allclose(jp.price(put, MARKET), 100 * np.exp(-0.02) * norm.cdf(-D2 - 0.25))


@slow
@pytest.mark.parametrize("own", [False, True])
def test_nothing_wobbles_as_a_jump_passes_the_nodes(own):
    def price(strikes, spot):
        terms = (
            {"payoff": jp.Payoff(step, (strikes, 1.0))}
            if own
            else {"strike": strikes, "payoff": jp.CashOrNothing()}
        )
        return jp.price(european(**terms), replace(MARKET, spot=spot), jp.FiniteDifference())

    spots, density = np.full(32, 100.0), np.exp(-0.05) * norm.pdf(D2) / 0.25
    prices, pull = jax.vjp(price, STRIKES, spots)
    by_strike, delta = pull(np.ones(32))
    assert_allclose(prices, DIGITALS, atol=1e-5)
    assert_allclose([delta, by_strike], [density / 100, -density / STRIKES], rtol=1e-3)


@slow
def test_one_touches():
    strikes = np.r_[STRIKES[::2], 100.01, 99.0, 70.0]
    touch = jp.Option(strike=strikes, expiry=1.0, is_call=strikes > 100, payoff=jp.CashOrNothing())
    true = [one_touch(x) for x in strikes]
    assert_allclose(jp.price(touch, MARKET), true, atol=2e-5)
    assert_allclose(jp.price(touch, replace(MARKET, spot=strikes)), 1)
    asset = jp.price(replace(touch, payoff=jp.AssetOrNothing()), MARKET)
    assert_allclose(asset, [one_touch(x, ql.AssetOrNothingPayoff) for x in strikes], atol=2e-3)
    own = jp.Option(
        strike=100.0, expiry=1.0, is_call=True, payoff=jp.Payoff(step, (STRIKES[::2], 1.0))
    )
    assert_allclose(jp.price(own, MARKET), true[:16], atol=1e-4)


def put(params, spot):
    return jnp.maximum(params["strike"] - spot, 0)


@slow
@pytest.mark.parametrize(
    ("exercise", "model"), [(jp.American(), "escrowed"), (jp.Bermudan([0.25, 0.5, 0.75]), "spot")]
)
def test_a_put_of_ones_own_is_a_put(exercise, model):
    dividends = jp.CashDividends([0.3, 0.5, 1.0], [2.0, 3.0, 1.0], model, [0, 0.01, 0])
    curves = {
        "rate": jp.RateCurve([0.5, 1], [0.02, 0.06]),
        "vol": jp.VolCurve([0.4, 1], [0.35, 0.25]),
    }
    market = replace(MARKET, dividends=dividends, **curves)
    plain = jp.Option(strike=[80.0, 100.0, 120.0], expiry=1.0, is_call=False, exercise=exercise)
    own = replace(plain, payoff=jp.Payoff(put, {"strike": [80.0, 100.0, 120.0]}))
    assert_allclose(jp.price(own, market), jp.price(plain, market), atol=2e-3)
