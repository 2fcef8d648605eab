from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price.numerics import complex_pairs
from tests import quantlib
from tests.heston.books import PARAMETERS, book, contracts, random_book

MODEL = {"v0": 0.04, "kappa": 4.0, "theta": 0.25, "sigma": 1.0, "rho": -0.5}


def price(rows):
    return jp.price(*contracts(rows, jp.European()))


def test_published_values():
    lewis = book(strike=[80.0, 100.0, 120.0], rate=0.01, dividend_yield=0.02, **MODEL)
    puts = [7.958878113256768, 17.055270961270109, 29.811026202682472]
    np.testing.assert_allclose(price(lewis), puts, atol=1e-8, rtol=0)
    model = {"v0": 0.16, "kappa": 1.0, "theta": 0.16, "sigma": 2.0, "rho": -0.8}
    kahl_jackel = book(type="call", strike=[200.0] * 2, expiry=10.0, **model)
    np.testing.assert_allclose(price(kahl_jackel), 4.95212, atol=1e-5, rtol=0)


def test_a_day_to_fifteen_years_against_quantlib():
    rows = random_book(300, longest=15, most_sigma=2, most_rho=0.95)
    theirs = quantlib.prices(rows, quantlib.exact_heston, "european")
    np.testing.assert_allclose(price(rows), theirs, atol=1e-8, rtol=0)


def test_with_no_vol_of_variance_prices_and_greeks_are_black_scholes():
    still = {"sigma": [0, 1e-12, 0, 0, 0], "kappa": [2.0, 2, 0, 2, 2], "v0": 0.09, "theta": 0.09}
    edges = {"expiry": [1.0, 1, 1, 0, 1], "spot": [97.0, 97, 97, 97, 0]}
    option, market = contracts(book(rate=0.05, **edges, **MODEL | still), jp.European())
    found, flat = jp.greeks(option, market), jp.greeks(option, replace(market, vol=0.3))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(flat), atol=1e-6, rtol=0)


def test_slopes_in_the_parameters_are_differences_of_prices():
    rows = book(strike=110.0, **MODEL | {"sigma": [1.0, 0.0]})
    option, market = contracts(rows, jp.European())
    slopes = jax.grad(lambda vol: jp.price(option, replace(market, vol=vol)).sum())(market.vol)
    for name in PARAMETERS:
        here, near, far = (price(rows | {name: rows[name] + h}) for h in (0, 1e-5, 2e-5))
        np.testing.assert_allclose(
            getattr(slopes, name), (4 * near - far - 3 * here) / 2e-5, atol=1e-5
        )


@pytest.mark.parametrize(
    ("name", "value"), [("v0", -0.1), ("kappa", -1), ("theta", np.inf), ("sigma", -1), ("rho", 1.5)]
)
def test_a_parameter_out_of_range_is_named(name, value):
    with pytest.raises(ValueError, match=rf"vol\.{name} must .* at index 1"):
        price(book(**MODEL | {name: [0.5, value]}))


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "reciprocal"])
def test_complex_functions_are_numpys(name):
    z = np.random.default_rng(0).normal(size=(2, 1000)) * np.geomspace(1e-6, 50, 1000)
    found = jax.jit(getattr(complex_pairs, name))(complex_pairs.Complex(*z))
    expected = getattr(np, name)(z[0] + 1j * z[1])
    np.testing.assert_allclose(np.array(found.real) + 1j * np.array(found.imag), expected, 2e-14)
