"""Fit a `Mixture` that is free of arbitrage whatever its parameters.

The weights move from one expiry to the next by implicit steps of a driftless diffusion on the
nodes, after Andreasen and Huge (2011), "Volatility interpolation". Such a step keeps them
positive, keeps their mean and spreads them in convex order, for any local variance. So the
search is over log local variances, with no constraints.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .black import log_time_value
from .search import Bands, search
from .smiles import Mixture, log_node_prices
from .targets import Targets

_NODES, _KNOTS, _SUBSTEPS = 241, 16, 2
# The lognormal's share of the smile's lowest variance. More is smoother, and stiffer.
_BLUR = 0.2
# Penalties on the bend and slope of a log local variance, and on its distance from the start.
_BEND, _SLOPE, _LEVEL = 0.3, 0.1, 0.03


class _Data(NamedTuple):
    nodes: Array
    shapes: Array  # (expiry, node, knot): from knots to nodes
    start: Array
    prices: Array  # (expiry, quote, node)


def _weights(x: Array, data: _Data) -> Array:
    nodes = data.nodes
    gaps = jnp.diff(nodes)
    spread = nodes[1:-1] ** 2 / (gaps[:-1] + gaps[1:]) / _SUBSTEPS
    down, up = jnp.pad(spread / gaps[:-1], 1), jnp.pad(spread / gaps[1:], 1)

    def advance(weights: Array, variance: Array) -> tuple[Array, Array]:
        falls, rises = variance * down, variance * up
        bands = -jnp.roll(rises, 1), 1 + falls + rises, -jnp.roll(falls, -1)
        weights = lax.linalg.tridiagonal_solve(*bands, weights[:, None])[:, 0]
        return weights, weights

    logs = jnp.einsum("enk,ek->en", data.shapes, data.start + x.reshape(data.start.shape))
    certain = jnp.zeros_like(nodes).at[_NODES // 2].set(1)
    path = lax.scan(advance, certain, jnp.exp(logs).repeat(_SUBSTEPS, axis=0))[1]
    return path[_SUBSTEPS - 1 :: _SUBSTEPS]


def _log_prices(x: Array, data: _Data) -> tuple[Array, Array]:
    prices = jnp.einsum("eqn,en->eq", data.prices, _weights(x, data))
    moved = x.reshape(data.start.shape)
    terms = _BEND * jnp.diff(moved, 2), _SLOPE * jnp.diff(moved), _LEVEL * moved
    # A price that underflows is one more outlier.
    return jnp.log(prices + 1e-100), jnp.concatenate(terms, axis=1).ravel()


@jax.jit
def _quote_data(nodes: Array, variances: Array, targets: Any) -> tuple[Array, Bands]:
    by_quote = jax.vmap(log_node_prices, (None, None, 0))
    prices = jnp.exp(jax.vmap(by_quote, (None, 0, 0))(nodes, variances, targets.k))
    bands = jnp.stack([targets.low, targets.mid, targets.high])
    logs, slopes = jax.jvp(lambda x: log_time_value(targets.k[None], x), (bands,), (bands,))
    return prices, Bands(logs[0], logs[1], logs[2], slopes[1], targets.used)


def _shapes(centres: np.ndarray, k: np.ndarray, deviation: float) -> np.ndarray:
    """Hat functions over an expiry's strikes, closest together at the money and flat beyond."""
    at, quoted = np.arcsinh(centres / deviation), np.arcsinh(k / deviation)
    knots = np.linspace(min(quoted.min(), -1.5), max(quoted.max(), 1.5), _KNOTS)
    return np.stack([np.interp(at, knots, hat) for hat in np.eye(_KNOTS)], axis=1)


def fit_mixture(targets: Targets) -> Mixture:
    deviations = targets.at_the_money()
    reach = max(8 * deviations.max(), 1.5 * abs(targets.k).max())
    edge = np.arcsinh(reach / deviations.min())
    centres = deviations.min() * np.sinh(edge * (np.arange(_NODES) / (_NODES // 2) - 1))
    nodes = np.exp(centres)

    # An expiry quoted above a later one must not force its variance on it.
    rising = np.minimum.accumulate(deviations[::-1] ** 2)[::-1]
    steps = np.maximum(np.diff(rising, prepend=0), 0.01 * rising)
    start = np.log((1 - _BLUR) * steps)[:, None].repeat(_KNOTS, axis=1)
    shapes = [_shapes(centres, k, s) for k, s in zip(targets.k, deviations, strict=True)]
    variances = _BLUR * np.minimum.accumulate(targets.lowest()[::-1] ** 2)[::-1]
    prices, bands = _quote_data(nodes, variances, targets)
    data = _Data(*jax.device_put((nodes, np.stack(shapes), start, prices)))
    x = search(_log_prices, np.zeros(start.size), data, bands)
    return Mixture(nodes=nodes, weights=np.asarray(jax.jit(_weights)(x, data)), variances=variances)
