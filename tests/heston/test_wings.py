"""Vols where the price is too small for the Fourier method to give any digit of it."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special

import jaxopt_price as jp

FITTED = (0.065, 4.5, 0.086, 1.5, -0.43)


def surface(model):
    zero = np.zeros(1)
    return jp.VolSurface(
        spot=1.0, times=zero + 1, rates=zero, yields=zero, smiles=jp.Heston(*model)
    )


def log_price(model, k, expiry, power):
    """Riccati's equations by Runge-Kutta, along a vertical line: any `power` gives the same."""
    v0, kappa, theta, sigma, rho = model
    y = np.linspace(0, 6 * abs(power), 1200)
    p = power + 1j * y

    def slopes(_, state):
        b = state[: len(p)]
        rise = p * (p - 1) / 2 + (rho * sigma * p - kappa) * b + sigma**2 * b**2 / 2
        return np.concatenate([rise, kappa * theta * b])

    solved = integrate.solve_ivp(
        slopes, (0, expiry), np.tile(0 * p, 2), rtol=1e-10, t_eval=[expiry]
    )
    b, a = solved.y.reshape(2, -1)
    logs = a + v0 * b - (p - 1) * k - np.log(p * (p - 1))
    return logs[0].real + np.log(integrate.trapezoid(np.exp(logs - logs[0]).real, y) / np.pi)


def black_vol(log_value, k, expiry):
    def miss(deviation):
        d = -abs(k) / deviation + deviation / 2
        asset, cash = special.log_ndtr(d), abs(k) + special.log_ndtr(d - deviation)
        return min(k, 0) + asset + np.log1p(-np.exp(cash - asset)) - log_value

    return optimize.brentq(miss, 1e-3, 2) / np.sqrt(expiry)


@pytest.mark.parametrize(
    ("k", "expiry", "power"), [(-0.105, 0.001, -870), (0.105, 0.001, 1720), (-0.5, 0.02, -65)]
)
def test_against_the_riccati_equations(k, expiry, power):
    exact = black_vol(log_price(FITTED, k, expiry, power), k, expiry)
    assert surface(FITTED).smile(k, expiry) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("model", [FITTED, (0.0, 1.0, 0.04, 1.0, -0.9), (0.65, 35, 0.53, 8, 0.8)])
def test_every_strike_and_expiry_has_a_vol_and_the_smile_has_no_step(model):
    k = np.linspace(0.05, 6, 600) * np.array([[-1], [1]])
    vols = np.asarray(surface(model).smile(k, np.array([0, 0.001, 0.1, 1, 30])[:, None, None]))
    assert (vols > 0).all() and abs(np.diff(vols[..., 10:], 3)).max() < 1e-3


def test_a_certain_variance_has_a_flat_smile():
    k = np.array([-3, -0.1, 0, 0.1, 3])
    np.testing.assert_allclose(surface((0.04, 1, 0.04, 0, 0)).smile(k, 0.001), 0.2, atol=1e-7)
    np.testing.assert_array_equal(surface((0, 1, 0, 0.5, 0)).smile(k, 0.001), 0)


@pytest.mark.slow
def test_the_wings_have_slopes():
    def vol(k):
        return surface(FITTED).smile(k, 0.001)

    np.testing.assert_allclose(jax.grad(vol)(-0.2), (vol(-0.1999) - vol(-0.2001)) / 2e-4, rtol=1e-4)
