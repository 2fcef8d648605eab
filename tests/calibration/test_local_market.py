"""Dupire's local vol must price Europeans at the surface's own vols."""

import re
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price.calibration.smiles import Svi
from tests.formulas import black_scholes

MIXTURE = jp.VolSurface.load(Path(__file__).parent / "surface-v1-mixture.json")
EXPIRIES = np.array([0.01, 0.0767, 0.15, 0.3, 0.7, 0.9973, 1.6])[:, None]
DEVIATIONS = np.linspace(-1.5, 1.5, 5)[None]


def europeans(surface):
    deviation = np.asarray(surface.smile(0.0, EXPIRIES)) * np.sqrt(EXPIRIES)
    strikes = np.asarray(surface.forward(EXPIRIES)) * np.exp(DEVIATIONS * deviation)
    return jp.Option(
        strike=strikes, expiry=EXPIRIES, is_call=DEVIATIONS > 0, exercise=jp.European()
    )


@pytest.mark.slow
@pytest.mark.parametrize(("model", "amount"), [("spot", 0.5), ("escrowed", 2.0)])
def test_europeans_return_the_surfaces_vols_within_a_tenth_of_a_point(model, amount):
    dividends = jp.CashDividends(np.array([0.1, 0.35, 0.6, 0.85]), np.full(4, amount), model)
    surface = replace(MIXTURE, dividends=dividends)
    options = europeans(surface)
    flat = surface.market(options)
    low, high = (jp.price(options, replace(flat, vol=flat.vol + h)) for h in (-1e-3, 1e-3))
    prices = jp.price(options, surface.local_market())
    np.testing.assert_array_less(low, prices)
    np.testing.assert_array_less(prices, high)


@pytest.mark.slow
def test_the_local_vol_is_positive_and_finite_everywhere():
    model = MIXTURE.local_market().vol
    spots, times = np.meshgrid([0, *np.geomspace(1e-3, 1e6, 200)], [0, *np.geomspace(1e-6, 50, 60)])
    vols = jax.jit(jax.vmap(model.function, (None, 0, 0)))(
        model.params, spots.ravel(), times.ravel()
    )
    assert 0 < vols.min() <= vols.max() < np.inf


def svi(a, b):
    smiles = Svi(
        a=np.array(a), b=np.array(b), rho=np.full(2, -0.5), m=np.zeros(2), sigma=np.full(2, 0.2)
    )
    rates = {"rates": np.full(2, 0.04), "yields": np.full(2, 0.01)}
    return jp.VolSurface(spot=100.0, times=np.array([0.5, 1.0]), smiles=smiles, **rates)


def test_svi_without_arbitrage_gives_dupires_formula_in_prices():
    surface = svi([0.015, 0.035], [0.04, 0.06])
    strikes, h = np.array([80.0, 100.0, 115.0]), 1e-2

    def call(strike, t):
        return black_scholes("call", 100, strike, t, 0.04, np.asarray(surface.vol(strike, t)), 0.01)

    down, middle, up = (call(strikes + x, 0.7) for x in (-h, 0, h))
    growth = (call(strikes, 0.7001) - call(strikes, 0.6999)) / 2e-4
    growth += 0.03 * strikes * (up - down) / (2 * h) + 0.01 * middle
    exact = np.sqrt(2 * growth * h**2 / (strikes**2 * (up - 2 * middle + down)))
    model = surface.local_market().vol
    vols = jax.jit(jax.vmap(model.function, (None, 0, None)))(model.params, strikes, 0.7)
    np.testing.assert_allclose(vols, exact, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "a", "b", "strikes"),
    [
        ("calendar", [0.015, 0.035], [0.06, 0.02], (0, 70)),
        ("butterfly", [-0.1, -0.09], [0.6, 0.6], (50, 150)),
    ],
)
def test_svi_with_arbitrage_is_refused_with_where_it_is(kind, a, b, strikes):
    with pytest.raises(ValueError, match=f"{kind} arbitrage.*mixture") as caught:
        svi(a, b).local_market()
    strike, expiry = map(
        float, re.search(r"strike (\S+) and expiry (\S+);", str(caught.value)).groups()
    )
    assert strikes[0] < strike < strikes[1] and 0 < expiry <= 1.5


@pytest.mark.slow
def test_american_options_get_the_surfaces_prices():
    surface = replace(MIXTURE, rates=MIXTURE.rates + 0.03, american=True)
    strikes = np.array([72.0, 83, 93, 99, 102, 115])
    options = jp.Option(strike=strikes, expiry=np.array([[0.5], [0.9973]]), is_call=strikes > 100)
    flat = surface.market(options)
    true, vega = jp.price(options, flat), jp.greeks(options, flat).vega
    plain, fitted = (
        abs((jp.price(options, replace(surface, american=x).local_market()) - true) / vega).max()
        for x in (False, True)
    )
    assert fitted < 1e-3 < plain / 3
