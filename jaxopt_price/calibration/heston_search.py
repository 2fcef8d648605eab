"""Fit Heston's or Bates's parameters to European prices, with no initial guess."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from ..models.heston import Heston
from ..models.merton import MertonJumps
from .dynamics import Dynamics

# Takes a model, and returns each quote's error in units of what counts as a good fit.
Residuals = Callable[[Dynamics], np.ndarray]

_BOUNDS = {
    "v0": (1e-4, 16.0),
    "kappa": (0.01, 50.0),
    "theta": (1e-4, 16.0),
    "sigma": (0.01, 8.0),
    "rho": (-0.99, 0.99),
    # Jumps that are more frequent or less dispersed than this cannot be told from diffusion.
    "intensity": (1e-3, 20.0),
    "jump_mean": (-2.0, 1.0),
    "jump_vol": (0.02, 1.5),
}
# The search works on these parameters directly, and on the logs of the others.
_SIGNED = ("rho", "jump_mean")
# Initial jumps: rare crashes, falls every year or two, and frequent surprises of either sign.
_FIRST_JUMPS = ((0.05, -0.4, 0.3), (0.5, -0.1, 0.15), (4.0, -0.01, 0.05))

# The most Gauss-Newton steps.
_ROUNDS = 100
# The finite-difference step is about the square root of the noise in the prices. `Fourier`, which
# prices Bates's model, has more noise than `HestonFourier`.
_BUMPS = {"heston": 1e-6, "bates": 1e-5}


def _point(numbers: dict[str, float]) -> np.ndarray:
    return np.array([x if name in _SIGNED else np.log(x) for name, x in numbers.items()])


def _model(point: np.ndarray) -> Dynamics:
    pairs = zip(_BOUNDS, point.tolist(), strict=False)
    return Dynamics.from_parameters({k: x if k in _SIGNED else math.exp(x) for k, x in pairs})


def _ends(model: Dynamics) -> list[np.ndarray]:
    return [_point({name: _BOUNDS[name][k] for name in model.parameters}) for k in (0, 1)]


def at_bounds(model: Dynamics) -> list[str]:
    """Return the names of the parameters that ended on a bound of the search."""
    point, (lowest, highest) = _point(model.parameters), _ends(model)
    gaps = np.minimum(point - lowest, highest - point)
    return [name for name, gap in zip(model.parameters, gaps, strict=True) if gap < 1e-3]


def _loss(residuals: np.ndarray) -> float:
    """Return the Huber loss, so that a wing which the model cannot reach does not dominate."""
    size = abs(residuals)
    return float(np.where(size < 1, size**2 / 2, size - 0.5).sum())


def refine(residuals: Residuals, start: Dynamics) -> Dynamics:
    """Improve `start` in a trust region, with a Jacobian by differences and no second program."""
    ends, bump = _ends(start), _BUMPS[start.name]
    point = np.clip(_point(start.parameters), *ends)

    @functools.lru_cache(maxsize=1)
    def at(*point: float) -> np.ndarray:
        return residuals(_model(np.array(point)))

    def slopes(point: np.ndarray) -> np.ndarray:
        base, moved = at(*point), point + bump * np.eye(len(point))
        return np.nan_to_num(np.stack([(at(*x) - base) / bump for x in moved], axis=1))

    if not np.isfinite(at(*point)).all():
        return start
    settings = {"loss": "huber", "x_scale": 0.5, "ftol": 1e-5, "xtol": 1e-6, "max_nfev": _ROUNDS}
    return _model(least_squares(lambda x: at(*x), point, slopes, ends, **settings).x)


def search(residuals: Residuals, near: float, far: float, with_jumps: bool) -> Dynamics:
    """Fit from both slow and fast mean reversion, and keep the better result.

    `near` and `far` are the at-the-money variances of the first and the last expiry.
    """
    near, far = np.clip([near, far], *_BOUNDS["v0"]).tolist()

    def loss(model: Dynamics) -> float:
        found = _loss(residuals(model))
        return math.inf if math.isnan(found) else found  # a model that cannot be priced

    def from_best_start(kappa: float) -> Dynamics:
        # Feller's condition fails near σ² = κ (near + far), so one start lies on each side of that.
        sigmas = np.minimum(np.array([0.7, 2]) * np.sqrt(kappa * (near + far)), _BOUNDS["sigma"][1])
        shapes = itertools.product(sigmas.tolist(), (-0.7, -0.2, 0.5))
        starts = (Dynamics(Heston(near, kappa, far, *x)) for x in shapes)
        return refine(residuals, min(starts, key=loss))

    # These rates of reversion have half-lives of eight months and one month.
    best = min(map(from_best_start, (1.0, 8.0)), key=loss)
    if not with_jumps:
        return best

    def sharing_with(jumps: MertonJumps) -> Dynamics:
        """Return a start in which `jumps` replace part of the variance and of the vol of vol."""
        taken, vol = jumps.intensity * (jumps.mean**2 + jumps.vol**2), best.vol
        v0, theta = (max(x - taken, x / 2, _BOUNDS["v0"][0]) for x in (vol.v0, vol.theta))
        sigma = max(0.7 * vol.sigma, _BOUNDS["sigma"][0])
        return Dynamics(replace(vol, v0=v0, theta=theta, sigma=sigma), jumps)

    starts = sorted((sharing_with(MertonJumps(*x)) for x in _FIRST_JUMPS), key=loss)
    return min((refine(residuals, start) for start in starts[:2]), key=loss)
