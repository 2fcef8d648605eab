from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxopt_price as jp
from jaxopt_price.models.barles_soner import _psi
from tests.pde import barles_soner

AMERICAN = jp.Option(strike=100.0, expiry=1.0, is_call=[[True], [False]])
EUROPEAN = replace(AMERICAN, exercise=jp.European())


def market(vol):
    return jp.Market(spot=100.0, rate=0.06, dividend_yield=0.02, vol=vol)


@pytest.mark.parametrize("option", [EUROPEAN, AMERICAN])
@pytest.mark.slow
def test_leland_is_black_scholes_at_a_higher_vol(option):
    cost = np.array([0, 0.005, 0.02])
    vol = 0.2 * np.sqrt(1 + np.sqrt(2 / np.pi) * cost / (0.2 * np.sqrt(1 / 52)))
    ours = jp.price(option, market(jp.Leland(0.2, cost, 1 / 52)))
    np.testing.assert_allclose(ours, jp.price(option, market(vol)), atol=3e-4)


@pytest.mark.parametrize("option", [EUROPEAN, AMERICAN])
@pytest.mark.parametrize("model", [jp.BarlesSoner, jp.FreyPatie])
@pytest.mark.slow
def test_the_price_rises_from_the_linear_one(model, option):
    prices = jp.price(option, market(model(0.2, np.array([0, 1e-8, 0.005, 0.02, 0.1]))))
    linear = jp.price(option, market(0.2))
    np.testing.assert_allclose(prices[:, :2], np.tile(linear, 2), atol=3e-4)
    assert np.all(np.diff(prices[:, 1:]) > 0.01)


def test_frey_patie_matches_its_first_order_expansion():
    """At zero rates and at the money, ∂V/∂ρ = ∫ σ² E[S³ Γ²] dt, which is a Gaussian integral."""
    option = replace(EUROPEAN, is_call=True)
    t = np.sin(np.pi / 2 * (np.arange(2000) + 0.5) / 2000)  # dt / √(1 - t²) is then even
    expected = 100 * np.mean(np.exp(-0.04 / (4 * (1 + t)))) / 4

    def price(rho):
        return jp.price(option, jp.Market(spot=100.0, rate=0.0, vol=jp.FreyPatie(0.2, rho)))

    assert jax.grad(price)(0.0) == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_call", "american", "expiry", "rate", "vol", "a"),
    [
        (True, False, 1, 0.1, 0.2, 0.02),
        (False, False, 0.25, 0.05, 0.3, 0.1),
        (False, True, 1, 0.1, 0.2, 0.02),
    ],
)
def test_barles_soner_matches_a_separate_solver(is_call, american, expiry, rate, vol, a):
    spots = np.array([80.0, 95, 100, 110, 130])
    option = replace(AMERICAN if american else EUROPEAN, is_call=is_call, expiry=expiry)
    ours = jp.price(option, jp.Market(spot=spots, rate=rate, vol=jp.BarlesSoner(vol, a)))
    theirs = barles_soner.prices(spots, is_call, american, expiry, rate, vol, a)
    np.testing.assert_allclose(ours, theirs, atol=2e-3, rtol=0)


@pytest.mark.slow
def test_barles_soner_agrees_between_implicit_and_explicit_steps():
    option, model = replace(EUROPEAN, is_call=True), market(jp.BarlesSoner(0.2, 0.02))
    explicit = jp.MethodOfLines(space_steps=120, time_steps=2000)
    assert jp.price(option, model) == pytest.approx(
        float(jp.price(option, model, explicit)), abs=1.5e-2
    )


@pytest.mark.parametrize("side", [1, -1])
def test_psi_solves_its_differential_equation(side):
    x = side * np.geomspace(1e-9, 1e4, 40)
    start = np.cbrt(2.25e-15 * side)
    solution = solve_ivp(
        lambda x, psi: (psi + 1) / (2 * np.sqrt(x * psi) - x),
        (1e-15 * side, x[-1]),
        [start],
        t_eval=x,
        rtol=1e-11,
        atol=1e-14,
    )
    np.testing.assert_allclose(_psi(x), solution.y[0], rtol=1e-4)


@pytest.mark.parametrize("model", [jp.Leland(0.2, 0.05, [1 / 52]), jp.FreyPatie(0.2, [0.5])])
def test_ill_posed_parameters_are_reported(model):
    with pytest.raises(ValueError, match="ill-posed"):
        jp.price(EUROPEAN, market(model))
