"""A solver of Barles and Soner's equation that shares nothing with the package.

Ψ is integrated from its differential equation. The grid is even in spot, the steps are fully
implicit, Newton's method runs to convergence, and early exercise is a penalty.
"""

import functools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_banded


@functools.cache
def _psi_table():
    def slope(log_x, psi):
        x = np.exp(log_x)
        return x * (psi + 1) / (2 * np.sqrt(x * psi) - x)

    logs = np.linspace(-40, 12, 5201)
    start = [np.cbrt(2.25 * np.exp(logs[0]))]
    psi = solve_ivp(slope, logs[[0, -1]], start, t_eval=logs, rtol=1e-10, atol=1e-14).y[0]
    return logs, np.log(psi), np.log(slope(logs, psi))


def _psi(x):
    """Ψ(x) and x Ψ'(x). A call or a put has no negative gamma."""
    logs, *columns = _psi_table()
    return (np.exp(np.interp(np.log(np.maximum(x, 1e-30)), logs, y)) for y in columns)


def _solve(side, american, expiry, rate, vol, a, cells, steps):
    s = np.linspace(0, 400, cells + 1)
    payoff = np.maximum(side * (s - 100), 0)
    values, i = payoff.copy(), np.arange(1.0, cells)
    taus = expiry * np.linspace(0, 1, steps + 1) ** 3
    for tau, dt in zip(taus[1:], np.diff(taus), strict=True):
        old, values = values, values.copy()
        values[[0, -1]] = np.maximum(side * (s[[0, -1]] - 100 * np.exp(-rate * tau)), 0)
        values = np.maximum(values, payoff) if american else values
        for _ in range(200):
            inner, gamma = values[1:-1], i**2 * np.diff(values, 2)
            psi, slope = _psi(np.exp(rate * tau) * a**2 * gamma)
            drift, penalty = rate * i / 2, 1e6 * american * (inner < payoff[1:-1]) * (inner > 1e-6)
            flow = vol**2 / 2 * (1 + psi) * gamma + drift * (values[2:] - values[:-2])
            miss = inner - old[1:-1] - dt * (flow - rate * inner) + penalty * (inner - payoff[1:-1])
            spread = vol**2 / 2 * (1 + psi + slope) * i**2
            above, below = np.roll(-dt * (spread + drift), 1), np.roll(-dt * (spread - drift), -1)
            change = solve_banded(
                (1, 1), [above, 1 + dt * (2 * spread + rate) + penalty, below], miss
            )
            inner -= change
            if abs(change).max() < 1e-8:
                break
        else:
            raise ArithmeticError("Newton's method did not converge")
    return s, values


def prices(spots, is_call, american, expiry, rate, vol, a, cells=800, steps=100):
    """At a strike of 100, extrapolated from a grid twice as fine in spot and four times in time."""
    given = 1 if is_call else -1, american, expiry, rate, vol, a
    coarse, fine = (np.interp(spots, *_solve(*given, k * cells, k * k * steps)) for k in (1, 2))
    return fine + (fine - coarse) / 3
