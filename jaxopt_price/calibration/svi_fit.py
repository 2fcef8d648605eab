"""Fit raw SVI to each expiry on its own. Nothing keeps the result free of arbitrage."""

import itertools

import numpy as np

from .search import Bands, Pullback, search
from .smiles import Svi
from .targets import Targets


def _smile(x: np.ndarray, scale: np.ndarray) -> Svi:
    """Any `x` gives a positive variance, with wing slopes inside Lee's (2004) limit of 2."""
    least, left, right, m, sigma = x
    left, right, sigma = 2 / (1 + np.exp(-left)), 2 / (1 + np.exp(-right)), np.exp(sigma) * scale
    return Svi(
        a=np.exp(least) - sigma * np.sqrt(left * right),
        b=(left + right) / 2,
        rho=(right - left) / (left + right),
        m=m * scale,
        sigma=sigma,
    )


class _Deviations:
    """σ√T at each quote, from how far the parameters (5, expiry) are from their `start`."""

    def __init__(self, targets: Targets, scale: np.ndarray, start: np.ndarray) -> None:
        self.k, self.expiry = targets.k[targets.used], np.nonzero(targets.used)[0]
        self.scale, self.start = scale[self.expiry], start
        # The faint pull settles parameters that the quotes leave open.
        self.stiffness = 0.03**2 * np.eye(start.size)

    def _at(self, x: np.ndarray, nudge: np.ndarray | float = 0) -> np.ndarray:
        own = (self.start + x.reshape(self.start.shape))[:, None, self.expiry]
        return np.sqrt(_smile(own + nudge, self.scale).at_expiries(self.k, np))

    def values(self, x: np.ndarray) -> tuple[np.ndarray, Pullback]:
        return self._at(x)[0], lambda weights: weights @ self.jacobian(x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """By the complex step (Squire and Trapp, 1998), which loses no digits."""
        slopes = np.zeros((len(self.k), *self.start.shape))
        own = self._at(x, 1e-30j * np.eye(5)[:, :, None]).imag * 1e30
        slopes[np.arange(len(self.k)), :, self.expiry] = own.T
        return slopes.reshape(len(self.k), -1)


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
    start = np.stack([_start(k[u], a[u], b[u], c[u], s) for k, a, b, c, u, s in rows], 1)
    bands = Bands(*(x[targets.used] for x in (targets.low, targets.mid, targets.high, targets.mid)))
    x = search(_Deviations(targets, scale, start), bands)
    return _smile(start + x.reshape(start.shape), scale)
