"""Errors are in money, on a spot of 100 unless it is said: a tenth of a cent is 1e-3."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxopt_price as jp
from tests import quantlib
from tests.heston.books import (
    PARAMETERS,
    PUBLISHED_PUTS,
    book,
    contracts,
    published_book,
    random_book,
)

# 2κθ is a fifth of σ², so the variance is often at zero.
ROUGH = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.8, "rho": -0.7}


def american(rows, method=None):
    return jp.price(*contracts(rows, jp.American()), method)


def test_published_puts():
    np.testing.assert_allclose(american(published_book()), PUBLISHED_PUTS, atol=1e-4, rtol=0)
    higher = [2.0785, 1.3336, 0.7959, 0.4482, 0.2427]  # good to 2e-4
    np.testing.assert_allclose(american(published_book(0.25)), higher, atol=3e-4, rtol=0)
    assert american(published_book())[0] == 2


def test_a_call_that_is_never_exercised_early_is_the_european():
    rows = random_book(32, longest=3, most_sigma=1.5, most_rho=0.9)
    rows |= {"type": np.full(32, "call"), "dividend_yield": np.zeros(32)}
    errors = american(rows) - jp.price(*contracts(rows, jp.European()))
    assert np.sqrt(np.mean(errors**2)) < 3e-3 and abs(errors).max() < 2e-2


def test_fast_reversion_with_strong_correlation_is_stable():
    model = {"v0": [0.04, 0.003], "kappa": [25.0, 5], "theta": [0.05, 0.4], "rho": [-0.97, -1]}
    rows = book(type="call", expiry=3.0, sigma=1.5, **model)
    np.testing.assert_allclose(american(rows), jp.price(*contracts(rows, jp.European())), atol=2e-2)
    with pytest.raises(ValueError, match=r"too long for this kappa"):
        american(rows | {"kappa": np.array([1.0, 1e9])})


def test_no_time_no_stock_and_no_variance():
    model = ROUGH | {"v0": [0.04, 0.04, 0], "theta": [0.04, 0.04, 0]}
    rows = book(spot=[90.0, 0, 50], expiry=[0.0, 1, 1], rate=[0.05, -0.02, -0.02], **model)
    grown = 100 * np.exp(0.02)
    np.testing.assert_allclose(american(rows), [10, grown, grown - 50], atol=1e-6)


def test_where_the_variance_reaches_zero_it_converges():
    # The last put is next to the exercise boundary. The call is worth its Fourier price.
    rows = book(
        type=["put"] * 3 + ["call"], strike=[90.0, 100, 110, 110], expiry=2.0, rate=0.05, **ROUGH
    )
    usual, fine = american(rows), american(rows, jp.HestonADI(96, 28, 60))
    np.testing.assert_array_less(abs(usual - fine), [3e-3, 3e-3, 1e-2, 3e-3])
    exact = jp.price(*contracts(rows, jp.European()))[3]
    assert abs(fine[3] - exact) < abs(usual[3] - exact) < 1e-3


# American puts, by a separate solver: central differences on 500 by 160 nodes, and
# 500 steps of the modified Craig-Sneyd scheme. The last strike of each is near the boundary.
FAR_FROM_FELLER = [
    ((0.012, 3.0, 0.05, 1.2, -0.75), 1.0, 0.05, [100.0, 106.5, 109.0], [4.907, 7.525, 9.136]),
    ((0.04, 1.5, 0.04, 0.8, -0.7), 2.0, 0.05, [100.0, 110.5, 114.5], [6.729, 11.551, 14.667]),
    ((0.02, 2.0, 0.04, 1.0, -0.7), 0.5, 0.045, [100.0, 105.0, 107.5], [2.99, 5.369, 7.537]),
    ((0.008, 5.0, 0.04, 1.5, -0.8), 0.25, 0.05, [100.0, 102.5, 103.5], [1.902, 2.851, 3.547]),
    ((0.015, 1.0, 0.06, 0.9, -0.65), 1.5, 0.03, [100.0, 110.0, 114.0], [5.623, 10.48, 14.065]),
    ((0.01, 8.0, 0.035, 2.0, -0.7), 0.75, 0.04, [100.0, 106.0, 108.5], [4.116, 6.775, 8.565]),
]


@pytest.mark.parametrize(("model", "expiry", "rate", "strikes", "prices"), FAR_FROM_FELLER)
def test_far_from_fellers_condition(model, expiry, rate, strikes, prices):
    model = dict(zip(PARAMETERS, model, strict=True))
    rows = book(strike=strikes, expiry=expiry, rate=rate, **model)
    np.testing.assert_allclose(american(rows), prices, atol=1e-2, rtol=0)


@pytest.mark.slow
def test_greeks_far_from_fellers_condition():
    """By QuantLib on 400 by 100 nodes, with 300 steps."""
    model = {"v0": 0.012, "kappa": 3.0, "theta": 0.05, "sigma": 1.2, "rho": -0.75}
    found = jp.greeks(*contracts(book(strike=[107.5, 108], rate=0.05, **model), jp.American()))
    assert found.price[0] == pytest.approx(8.090, abs=1e-2)
    ours = [found.gamma[0], found.vega[1], found.theta[1]]
    np.testing.assert_allclose(ours, [0.099, 28.9, -1.94], rtol=0.1)


def with_events(rows, exercise, model="spot", fractions=None):
    option, market = contracts(rows, exercise)
    dividends = jp.CashDividends([0.3, 0.75], [3.0, 2.0], model, fractions)
    return option, replace(market, rate=jp.RateCurve([0.5, 2], [0.02, 0.06]), dividends=dividends)


@pytest.mark.parametrize(
    ("exercise", "model"), [(jp.American(), "spot"), (jp.Bermudan([0.25, 0.5, 0.75]), "escrowed")]
)
@pytest.mark.slow
def test_at_constant_variance_dividends_and_curves_are_the_one_factor_grids(exercise, model):
    still = {"v0": 0.09, "kappa": 1.0, "theta": 0.09, "sigma": 0.0, "rho": 0.0}
    rows = book(type=["call", "put"] * 2, strike=[85.0, 95, 105, 120], **still)
    option, market = with_events(rows, exercise, model, [0.0, 0.02])
    flat = jp.price(option, replace(market, vol=0.3))
    np.testing.assert_allclose(jp.price(option, market), flat, atol=5e-3)


@pytest.mark.slow
def test_cash_dividends_against_quantlib():
    model = {"v0": 0.06, "kappa": 3.0, "theta": 0.09, "sigma": 0.5, "rho": -0.6}
    cash = {"dividend_times": "0.3 0.75", "dividend_amounts": "3 2"}
    rows = book(type=["call", "put"], rate=0.04, **model, **cash)
    option, market = with_events(rows, jp.American(), fractions=[0.0, 0.0])
    ours = jp.price(option, replace(market, rate=jp.RateCurve([0.5, 2], [0.04, 0.04])))

    def engine(process, row):
        return ql.FdHestonVanillaEngine(
            quantlib.heston_model(row), quantlib.dividends(row), 100, 150, 30
        )

    np.testing.assert_allclose(ours, quantlib.prices(rows, engine), atol=1e-2)


@pytest.mark.slow
def test_where_the_variance_reaches_zero_simulation_agrees():
    rows = book(type=["put", "call"], strike=[105.0, 95], **ROUGH)
    option, market = with_events(rows, jp.Bermudan([0.25, 0.5, 0.75]), "escrowed", [0.0, 0.0])
    grid = jp.price(option, market)
    market = replace(market, dividends=replace(market.dividends, fractions=None))
    method = jp.LeastSquaresMC(jax.random.key(0), paths=12_000, steps=24)
    found = jp.evaluate(option, market, method)
    assert (found.standard_error < 0.025).all()
    assert (abs(found.price - grid) < 4 * found.standard_error).all()
    with pytest.raises(jp.UnsupportedError, match=r"derivatives .* use HestonADI"):
        jp.greeks(option, market, method)


@pytest.mark.slow
def test_greeks_are_differences_of_prices():
    rows = book(spot=[60.0, 100, 105, 110], rate=0.05, **ROUGH | {"sigma": 0.4})
    found = jp.greeks(*contracts(rows, jp.American()))

    steps = {"spot": 2.0, "vol": 5e-3, "expiry": 0.02, "rate": 2e-3}
    moves = np.kron(np.diag(list(steps.values())), [[1], [-1]])[..., None]
    spot, vol, expiry, rate = moves.swapaxes(0, 1)
    moved = {"spot": rows["spot"] + spot, "expiry": 1 + expiry, "rate": 0.05 + rate}
    up, down = (
        american(rows | moved | {"v0": (0.2 + vol) ** 2, "theta": (0.2 + vol) ** 2})
        .reshape(4, 2, -1)
        .swapaxes(0, 1)
    )
    slopes = (up - down) / (2 * np.array(list(steps.values()))[:, None])
    np.testing.assert_allclose(found.delta, slopes[0], atol=3e-3)
    np.testing.assert_allclose(found.gamma, (up[0] + down[0] - 2 * found.price) / 4, 0.03, 1e-9)
    np.testing.assert_allclose([found.vega, -found.theta, found.rho], slopes[1:], 0.01, 1e-9)
