"""Heston's five parameters from European prices, with no first guess."""

import itertools
from collections.abc import Callable
from dataclasses import fields

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..models.heston import Heston
from ..runtime.programs import program
from .bounds import bounded
from .descent import Objective, descend

# From a model to each quote's miss, in units of what counts as a good fit.
Misses = Callable[[Heston], np.ndarray]

LOWEST = Heston(v0=1e-4, kappa=0.01, theta=1e-4, sigma=0.01, rho=-0.99)
HIGHEST = Heston(v0=16.0, kappa=50.0, theta=16.0, sigma=8.0, rho=0.99)

_ROUNDS, _BUMP, _PADDING = 60, 1e-6, 2048
_LBFGS = optax.lbfgs()


def _point(model: Heston) -> np.ndarray:
    """The search moves ρ, and the logs of the others."""
    *positive, rho = (getattr(model, field.name) for field in fields(model))
    return np.append(np.log(positive), rho)


def _model(point: np.ndarray) -> Heston:
    return Heston(*np.append(np.exp(point[:4]), point[4]).tolist())


def at_bounds(model: Heston) -> list[str]:
    """The parameters that the quotes would take further than the search goes."""
    gaps = np.minimum(_point(model) - _point(LOWEST), _point(HIGHEST) - _point(model))
    return [field.name for field, gap in zip(fields(model), gaps, strict=True) if gap < 1e-3]


def _loss(misses: np.ndarray) -> float:
    """Huber's, so that a wing which the model cannot reach does not rule the fit."""
    size = abs(misses)
    return float(np.where(size < 1, size**2 / 2, size - 0.5).sum())


def _best_step(misses: Array, slopes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The step within bounds that does most for the linearised misses, and the loss after it."""
    objective = Objective(lambda step: misses + slopes @ step, optax.huber_loss, jnp.zeros(()))
    best = descend(objective, jnp.zeros_like(low), (low, high), _LBFGS, 100, jnp.asarray(1e-7))[0]
    return bounded(best.free, low, high), best.loss


def refine(misses: Misses, start: Heston) -> Heston:
    """Gauss and Newton's method, in a trust region.

    Slopes are differences of prices, which are exact to 1e-12 and need no second program.
    """
    point, found, radius, slopes = _point(start), misses(start), 0.5, None
    # Rounded up, so that tomorrow's chain can reuse the compiled program.
    padding = np.zeros((-len(found) % _PADDING, 5))
    for _ in range(_ROUNDS):
        if slopes is None:
            moved = np.stack([misses(_model(x)) for x in point + _BUMP * np.eye(5)], axis=1)
            slopes = np.concatenate([(moved - found[:, None]) / _BUMP, padding])
        low, high = (np.clip(_point(x) - point, -radius, radius) for x in (LOWEST, HIGHEST))
        given = np.append(found, padding[:, 0]), slopes, np.minimum(low, 0), np.maximum(high, 0)
        step, hoped = map(np.asarray, program(_best_step)(*given))
        loss = _loss(found)
        if loss - hoped <= 1e-5 * loss or abs(step).max() < 1e-5:
            break
        trial = misses(_model(point + step))
        share = (loss - _loss(trial)) / (loss - hoped)
        if share > 0:
            point, found, slopes = point + step, trial, None
        radius = min(2 * radius, 1) if share > 0.6 else radius if share > 0.2 else radius / 3
    return _model(point)


def search(misses: Misses, near: float, far: float) -> Heston:
    """From the variances at the money of the first and last expiry; slow and fast reversion."""
    near, far = np.clip([near, far], LOWEST.v0, HIGHEST.v0).tolist()

    def loss(model: Heston) -> float:
        return _loss(misses(model))

    def from_best_start(kappa: float) -> Heston:
        sigmas = np.minimum(np.array([0.7, 2]) * np.sqrt(kappa * (near + far)), HIGHEST.sigma)
        shapes = itertools.product(sigmas.tolist(), (-0.7, -0.2, 0.5))
        return refine(misses, min((Heston(near, kappa, far, *x) for x in shapes), key=loss))

    return min(map(from_best_start, (1.0, 8.0)), key=loss)
