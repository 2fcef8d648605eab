"""The exercise boundary of a put with unit strike and unit expiry.

With r, q and s standing for rT, qT and σ√T, the boundary at time to expiry τ is

    B(τ) = X exp(-s √τ y(τ)),    X = min(1, r / q),

and y, its depth in standard deviations, varies slowly. Delta is -1 on the boundary:

    e^(-qτ) Φ(d(τ, B(τ))) + ∫ e^(-qt) [q Φ(d) - (r / B(τ - t) - q) φ(d) / (s √t)] dt = 0,

where d is Black-Scholes' d₁ for time t and moneyness B(τ) / B(τ - t). Newton's method is applied
to the logarithm of the ratio of the positive terms to the negative ones, which is nearly linear
in y at any scale of r. Arrays have the contract on the last axis.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import dense
from ...numerics.normal import cdf, pdf
from ...numerics.sums import product, spread
from .scheme import Scheme, tables


class Rates(NamedTuple):
    """rT, qT and σ√T of a put that has exactly one boundary."""

    r: Array
    q: Array
    s: Array


class Boundary(NamedTuple):
    start: Array  # ln X
    horizon: Array  # the τ beyond which the boundary is flat, at most 1
    depth: Array  # (node, contract): y at the scheme's nodes on [0, horizon]
    correction: Array  # the size of the last Newton step, in standard deviations


def _start(r: Array, q: Array) -> Array:
    return jnp.log(jnp.where(q > r, r, 1) / jnp.where(q > r, q, 1))


def _linearise(scheme: Scheme, y: Array, rates: Rates, start: Array) -> tuple[Array, Array]:
    """The residual (node, contract) and its Jacobian in y."""
    table = tables(scheme)
    points, nodes = table.root_t.shape
    root_tau, root_t = (x[..., None].astype(y.dtype) for x in (table.root_tau, table.root_t))
    r, q, s = rates
    drift, top, per_s = (r - q) / s + s / 2, jnp.where(q > r, q, r), 1 / s  # top is r / X

    def integral(x: Array) -> Array:
        return root_tau * product(table.weight, x)

    def everywhere(x: Array) -> Array:
        return spread(x, points, nodes)

    earlier = product(table.onto_points, y)
    earlier = jnp.where(earlier < 0, 0, earlier)  # an early iterate may overshoot X
    d = (earlier - spread(y * root_tau, points)) * (1 / root_t) + everywhere(drift) * root_t
    decay = jnp.exp(-everywhere(q) * root_t**2)
    density = decay * pdf(d)
    growth = jnp.expm1(everywhere(s) * earlier)
    gain = everywhere(top * per_s) * growth + everywhere((top - q) * per_s)  # (r / B - q) / s
    mass = integral(decay * root_t * cdf(d))

    q = spread(q, nodes)
    q_up, q_down = jnp.where(q > 0, q, 0), jnp.where(q > 0, 0, -q)
    d_expiry = spread(start * per_s, nodes) * (1 / root_tau) - y + spread(drift, nodes) * root_tau
    discount = jnp.exp(-q * root_tau**2)
    plus = discount * cdf(d_expiry) + q_up * mass
    minus = integral(density * gain) + q_down * mass

    by_gap = density * ((q_up * minus / plus - q_down)[None] + gain * d * (1 / root_t))
    by_earlier = (by_gap - density * top[None, None] * (1 + growth)) / minus[None]
    diagonal = root_tau * integral(by_gap) / minus + discount * pdf(d_expiry) / plus
    chain = table.weight[:, None, None] * table.root_tau[:, None] * table.onto_points
    jacobian = -np.eye(nodes, dtype=y.dtype)[..., None] * diagonal[:, None]
    for i in range(points):
        jacobian += chain[i, :, :, None].astype(y.dtype) * by_earlier[i, :, None]
    return jnp.log(plus / minus), jacobian


def _first_guess(root_tau: np.ndarray, rates: Rates, start: Array, ceiling: Array) -> Array:
    """The short-expiry asymptote y² ~ -2 ln k, bent towards the perpetual boundary.

    The constants are a least-squares fit to converged boundaries; it is typically 3% off.
    """
    r, q, s, start = (x[None] for x in (*rates, start))
    w = s * root_tau
    k = 6.3 * jnp.maximum(r - q, 0) / s * root_tau + 5 * jnp.maximum(r, abs(q)) * root_tau**2
    y = jnp.sqrt(0.84 * jnp.log(1 + 1 / (k * k)) + 2.4) + start / w + 0.6 * w
    y = jnp.maximum(y - 1.3 * jnp.sqrt(jnp.maximum(-q, 0)) * root_tau, 0.65 + 0.07 * w)
    return -jnp.expm1(-y / ceiling) * ceiling


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _depth(scheme: Scheme, rates: Rates, start: Array, perpetual: Array) -> tuple[Array, Array]:
    root_tau = tables(scheme).root_tau[:, None].astype(start.dtype)
    ceiling = (perpetual / rates.s)[None] / root_tau

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y = state[0]
        residual, jacobian = _linearise(scheme, y, rates, start)
        change = jnp.clip(dense.solve(jacobian, residual), -jnp.maximum(y / 2, 0.5), y / 3)
        return jnp.minimum(y - change, 1.02 * ceiling), abs(change[-1])

    guess = _first_guess(root_tau, rates, start, ceiling)
    return lax.fori_loop(0, scheme.steps, step, (guess, jnp.zeros_like(start)))


@_depth.defjvp
def _depth_slope(scheme: Scheme, primals: Any, tangents: Any) -> Any:
    """By the implicit function theorem: one linear solve, whatever the number of steps."""
    y, correction = _depth(scheme, *primals)
    _, push, jacobian = jax.jvp(
        functools.partial(_linearise, scheme, y), primals[:2], tangents[:2], has_aux=True
    )
    return (y, correction), (-dense.solve(jacobian, push), jnp.zeros_like(correction))


def solve_boundary(scheme: Scheme, rates: Rates) -> Boundary:
    r, q, s = rates
    # With q < 0, r near 0 and a huge variance the boundary runs off towards zero, where its place
    # no longer affects any price. A trace of interest stops it near 1e-9.
    trace = lax.stop_gradient(1e-9 * jnp.minimum(s * s, s**8 / 1e4))
    r = jnp.where((q < 0) & (r < trace), r + lax.stop_gradient(trace - r), r)
    start = _start(r, q)

    # The boundary nears the perpetual one like exp(-decay τ): solve only until it is there.
    variance = s * s
    drift = r - q - variance / 2
    speed = jnp.sqrt(drift * drift + 2 * r * variance)
    # ln X less the perpetual log boundary, in forms that do not cancel at small s.
    pull, larger = jnp.where(q > r, -drift - variance, drift), jnp.maximum(r, q)
    ratio = jnp.where(pull > 0, variance / (speed + pull), (speed - pull) / (2 * larger))
    perpetual = lax.stop_gradient(jnp.minimum(jnp.log1p(ratio), 40))
    delay = perpetual * jnp.maximum(drift + variance, 0)
    horizon = ((scheme.reach**2 / 2 - 4) * variance + delay) * 2 / (speed * speed)
    horizon = lax.stop_gradient(jnp.minimum(horizon, 1))

    within = Rates(r * horizon, q * horizon, s * jnp.sqrt(horizon))
    return Boundary(start, horizon, *_depth(scheme, within, start, perpetual))


def log_boundary_now(boundary: Boundary, s: Array) -> Array:
    """ln B(1)."""
    return boundary.start - s * jnp.sqrt(boundary.horizon) * boundary.depth[-1]


def fall(scheme: Scheme, boundary: Boundary, tau: Array) -> Array:
    """√τ y(τ) at `tau` (point, contract), which must not be differentiated."""
    horizon = boundary.horizon[None]
    root = jnp.sqrt(jnp.minimum(tau, horizon))
    z = root * lax.rsqrt(horizon)
    x = 4 * (jnp.sqrt(z) if scheme.root == 4 else z) - 2
    chebyshev = product(tables(scheme).to_chebyshev, boundary.depth)
    if tau.shape[-1] == 1:
        # For a lone contract, XLA would copy the whole premium into each term's derivative.
        degrees = np.arange(len(chebyshev), dtype=x.dtype)[:, None, None]
        basis = jnp.cos(degrees * jnp.arccos(jnp.clip(lax.stop_gradient(x) / 2, -1, 1))[None])
        return root * jnp.sum(chebyshev[:, None] * basis, axis=0)
    coefficients = [spread(c, len(tau)) for c in chebyshev]
    # Clenshaw's recurrence.
    near, far = coefficients[-1], jnp.zeros_like(x)
    for c in coefficients[-2:0:-1]:
        near, far = c + x * near - far, near
    return root * (coefficients[0] + 0.5 * x * near - far)
