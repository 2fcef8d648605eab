"""Fit raw SVI to each expiry on its own. Nothing keeps the result free of arbitrage."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .search import Bands, search
from .smiles import Svi
from .targets import Targets


def _smile(x: Array, scale: Array) -> Svi:
    """Any `x` gives a positive variance, with wing slopes inside Lee's (2004) limit of 2."""
    least, left, right, m, sigma = x.reshape(5, -1)
    left, right, sigma = 2 * jax.nn.sigmoid(left), 2 * jax.nn.sigmoid(right), jnp.exp(sigma) * scale
    return Svi(
        a=jnp.exp(least) - sigma * jnp.sqrt(left * right),
        b=(left + right) / 2,
        rho=(right - left) / (left + right),
        m=m * scale,
        sigma=sigma,
    )


def _deviations(x: Array, data: Any) -> tuple[Array, Array]:
    k, scale, start = data
    deviations = jnp.sqrt(jax.vmap(_smile(x, scale).at_expiries, 1, 1)(k))
    # The faint pull settles parameters that the quotes leave open.
    return deviations, 0.03 * (x - start)


def _start(
    k: np.ndarray, low: np.ndarray, mid: np.ndarray, high: np.ndarray, scale: float
) -> np.ndarray:
    """The best of a grid of m and σ, given which the variance is linear in the rest."""
    variance, width = mid**2, (high**2 - low**2) / 2
    trials = []
    for m, sigma in itertools.product(np.linspace(-2, 2, 9), (0.3, 0.7, 1.5, 3.0)):
        x = k - m * scale
        root = np.hypot(x, sigma * scale)
        terms = np.stack([np.ones_like(x), (root - x) / 2, (root + x) / 2], axis=1)
        weights = 1 / np.hypot(width, np.median(width))
        for _ in range(4):
            a, *wings = np.linalg.lstsq(terms * weights[:, None], variance * weights)[0]
            weights = 1 / np.hypot(width, terms @ [a, *wings] - variance)
        left, right = np.clip(wings, 1e-3 * scale, 1.9)
        lift = sigma * scale * np.sqrt(left * right)
        least = max(a + lift, 0.1 * variance.min())
        cost = np.log1p(((terms @ [least - lift, left, right] - variance) / width) ** 2).sum()
        logs = np.log([least, left / (2 - left), right / (2 - right)])
        trials.append((cost, [*logs, m, np.log(sigma)]))
    return np.array(min(trials)[1])


def fit_svi(targets: Targets) -> Svi:
    scale = targets.at_the_money()
    rows = zip(*targets, scale, strict=True)
    start = np.stack([_start(k[u], a[u], b[u], c[u], s) for k, a, b, c, u, s in rows], 1).ravel()
    bands = Bands(targets.low, targets.mid, targets.high, targets.mid, targets.used)
    x = search(_deviations, start, (targets.k, scale, start), bands)
    return jax.device_get(jax.jit(_smile)(x, scale))
