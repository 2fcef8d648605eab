"""Fit a `Mixture` that is free of arbitrage whatever its parameters.

The weights move from one expiry to the next by implicit steps of a driftless diffusion on the
nodes, after Andreasen and Huge (2011), "Volatility interpolation". Such a step keeps them
positive, keeps their mean and spreads them in convex order, for any local variance. So the
search is over log local variances, with no constraints.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from .black import log_time_values
from .search import Bands, Pullback, search
from .smiles import Mixture
from .targets import Targets

NODES, _KNOTS, _SUBSTEPS = 241, 16, 2
# The lognormal's share of the smile's lowest variance. More is smoother, and stiffer.
_BLUR = 0.2
# Penalties on the bend and slope of a log local variance, and on its distance from the start.
_BEND, _SLOPE, _LEVEL = 0.3, 0.1, 0.03


class _Diffusion:
    """The log prices of the quotes, from each expiry's log local variance at its knots.

    A step solves (1 - L v) w' = w, for local variances v and a tridiagonal L. So a change in
    log v moves w' by the solution for L (v w' d log v).
    """

    def __init__(
        self, nodes: np.ndarray, shapes: np.ndarray, start: np.ndarray, prices: list[np.ndarray]
    ) -> None:
        """`shapes` (expiry, node, knot) lead from knots to nodes; `prices` are (quote, node)."""
        self.shapes, self.start, self.prices = shapes, start, prices
        self.ends = np.cumsum([len(x) for x in prices])
        gaps = np.diff(nodes)
        spread = nodes[1:-1] ** 2 / (gaps[:-1] + gaps[1:]) / _SUBSTEPS
        self.down, self.up = np.pad(spread / gaps[:-1], 1), np.pad(spread / gaps[1:], 1)
        same = np.eye(_KNOTS)
        terms = _BEND * np.diff(same, 2), _SLOPE * np.diff(same), _LEVEL * same
        self.stiffness = np.kron(np.eye(len(start)), sum(x @ x.T for x in terms))

    def march(self, x: np.ndarray) -> tuple[np.ndarray, list[Any], np.ndarray]:
        """Each expiry's variances, its factored matrix, and the weights after each of its steps."""
        logs = self.start + x.reshape(self.start.shape)
        variances = np.exp(self.shapes @ logs[:, :, None])[:, :, 0]
        falls, rises = variances * self.down, variances * self.up
        bands = zip(-rises[:, :-1], 1 + falls + rises, -falls[:, 1:], strict=True)
        factors = [lapack.dgttrf(*band)[:-1] for band in bands]
        path = np.empty((len(factors), _SUBSTEPS, NODES))
        weights = np.eye(1, NODES, NODES // 2)[0]
        for expiry, step in np.ndindex(path.shape[:2]):
            weights = path[expiry, step] = lapack.dgttrs(*factors[expiry], weights)[0]
        return variances, factors, path

    def _prices(self, path: np.ndarray) -> np.ndarray:
        # A price that underflows is one more outlier.
        pairs = zip(self.prices, path[:, -1], strict=True)
        return np.concatenate([prices @ weights for prices, weights in pairs]) + 1e-100

    def values(self, x: np.ndarray) -> tuple[np.ndarray, Pullback]:
        variances, factors, path = self.march(x)
        prices = self._prices(path)

        def pull(weights: np.ndarray) -> np.ndarray:
            by_price = np.split(weights / prices, self.ends[:-1])
            adjoints, adjoint = np.empty_like(path), np.zeros(NODES)
            for expiry in reversed(range(len(path))):
                adjoint = adjoint + by_price[expiry] @ self.prices[expiry]
                for step in reversed(range(_SUBSTEPS)):
                    adjoint = lapack.dgttrs(*factors[expiry], adjoint, trans="T")[0]
                    adjoints[expiry, step] = adjoint
            rise = np.diff(adjoints, prepend=0, append=0)
            flow = self.up * rise[..., 1:] - self.down * rise[..., :-1]
            return (((flow * path).sum(axis=1) * variances)[:, None] @ self.shapes).ravel()

        return np.log(prices), pull

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        variances, factors, path = self.march(x)
        slopes = np.zeros((self.ends[-1], len(x)))
        tangents = np.zeros((NODES, len(x)), order="F")
        for expiry, (prices, end) in enumerate(zip(self.prices, self.ends, strict=True)):
            # Later knots have no effect yet.
            known = tangents[:, : _KNOTS * (expiry + 1)]
            for weights in path[expiry]:
                mass = (variances[expiry] * weights)[:, None] * self.shapes[expiry]
                upward = (self.up[:, None] * mass)[:-1] - (self.down[:, None] * mass)[1:]
                known[:, -_KNOTS:] -= np.diff(upward, axis=0, prepend=0, append=0)
                known[:] = lapack.dgttrs(*factors[expiry], known)[0]
            slopes[end - len(prices) : end, : known.shape[1]] = prices @ known
        return slopes / self._prices(path)[:, None]


def _node_prices(nodes: np.ndarray, variances: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The price (quote, node), under each node's lognormal, of the option out of the money."""
    k, deviations = k[:, None], np.sqrt(variances)[:, None]
    time_values = nodes * np.exp(log_time_values(k - np.log(nodes), deviations)[0])
    return time_values + np.maximum(np.where(k < 0, -1, 1) * (nodes - np.exp(k)), 0)


def _shapes(centres: np.ndarray, k: np.ndarray, deviation: float) -> np.ndarray:
    """Hat functions over an expiry's strikes, closest together at the money and flat beyond."""
    at, quoted = np.arcsinh(centres / deviation), np.arcsinh(k / deviation)
    knots = np.linspace(min(quoted.min(), -1.5), max(quoted.max(), 1.5), _KNOTS)
    return np.stack([np.interp(at, knots, hat) for hat in np.eye(_KNOTS)], axis=1)


def fit_mixture(targets: Targets) -> Mixture:
    deviations = targets.at_the_money()
    reach = max(8 * deviations.max(), 1.5 * abs(targets.k).max())
    edge = np.arcsinh(reach / deviations.min())
    centres = deviations.min() * np.sinh(edge * (np.arange(NODES) / (NODES // 2) - 1))
    nodes = np.exp(centres)

    # An expiry quoted above a later one must not force its variance on it.
    rising = np.minimum.accumulate(deviations[::-1] ** 2)[::-1]
    steps = np.maximum(np.diff(rising, prepend=0), 0.01 * rising)
    start = np.log((1 - _BLUR) * steps)[:, None].repeat(_KNOTS, axis=1)
    shapes = [_shapes(centres, k, s) for k, s in zip(targets.k, deviations, strict=True)]
    variances = _BLUR * np.minimum.accumulate(targets.lowest()[::-1] ** 2)[::-1]
    k, low, mid, high = (x[targets.used] for x in targets[:4])
    counts = targets.used.sum(axis=1)
    prices = np.split(_node_prices(nodes, variances.repeat(counts), k), np.cumsum(counts)[:-1])
    logs, slopes = log_time_values(k, np.stack([low, mid, high]))
    model = _Diffusion(nodes, np.stack(shapes), start, prices)
    path = model.march(search(model, Bands(logs[0], logs[1], logs[2], slopes[1])))[2]
    return Mixture(nodes=nodes, weights=path[:, -1], variances=variances)
