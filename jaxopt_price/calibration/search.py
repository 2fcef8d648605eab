"""The search for the parameters that bring the most quotes inside their spreads.

It runs in NumPy. Every chain has other sizes, and compiling for them takes far longer than a fit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import optimize

_STEPS, _ROUNDS = 25, 8
# A loss that forgives outliers has false minima far from the quotes. So the bands start wider
# by these shares of the vol, and close in.
_SLACKS = (0.1, 0.02, 0.004, 0.001)

# From a weight on each quote's value to the gradient of their sum in the parameters.
Pullback = Callable[[np.ndarray], np.ndarray]


class Model(Protocol):
    """A value for each quote, from parameters `x` that start at zero and cost `x' stiffness x`."""

    stiffness: np.ndarray

    def values(self, x: np.ndarray) -> tuple[np.ndarray, Pullback]: ...

    def jacobian(self, x: np.ndarray) -> np.ndarray: ...


class Bands(NamedTuple):
    """A model's values at bid, mid and ask, and their `slope` in the log of the vol."""

    low: np.ndarray
    mid: np.ndarray
    high: np.ndarray
    slope: np.ndarray

    def widened(self, slack: float) -> "Bands":
        return self._replace(low=self.low - slack * self.slope, high=self.high + slack * self.slope)

    def misses(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """-1 at the bid, 0 at the mid and 1 at the ask; and the width that each is a share of."""
        width = np.where(values < self.mid, self.mid - self.low, self.high - self.mid)
        return (values - self.mid) / width, width


def _loss(model: Model, bands: Bands, sharpness: float, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Cauchy's, so that stale quotes barely pull. `sharpness` flattens it inside the spread."""
    values, pull = model.values(x)
    miss, width = bands.misses(values)
    square, gentle, force = miss * miss, 1 - 0.9 * sharpness, model.stiffness @ x
    excess = square * (gentle + sharpness * square * square)
    rise = 2 * miss * (gentle + 3 * sharpness * square * square)
    gradient = pull(rise / ((1 + excess) * (1 + sharpness) * width)) + 2 * force
    return np.log1p(excess).sum() / (1 + sharpness) + x @ force, gradient


def _hessian(model: Model, bands: Bands, x: np.ndarray) -> np.ndarray:
    """Gauss and Newton's, with some damping."""
    miss, width = bands.misses(model.values(x)[0])
    rows = model.jacobian(x) / (width * np.hypot(1, miss))[:, None]
    return 2 * (rows.T @ rows + model.stiffness + np.eye(len(x)))


def _descend(
    loss: Callable[..., Any], x: np.ndarray, hessian: np.ndarray
) -> tuple[np.ndarray, float]:
    """L-BFGS, in coordinates that make `hessian` the identity: the new point, and the gain."""
    basis = np.linalg.inv(np.linalg.cholesky(hessian)).T
    first = loss(x)[0]

    def whitened(y: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = loss(x + basis @ y)
        # A step that overflows is to be shortened, which takes a finite and greater loss.
        if not np.isfinite(value + gradient.sum()):
            return 2 * first + 1, np.zeros_like(y)
        return value, gradient @ basis

    options = {"maxiter": _STEPS, "ftol": 0}
    found = optimize.minimize(whitened, 0 * x, jac=True, method="L-BFGS-B", options=options)
    return x + basis @ found.x, first - found.fun


def search(model: Model, bands: Bands) -> np.ndarray:
    """Spreads differ a thousandfold and expiries lean on each other, which would stall L-BFGS.

    So it is restarted, again and again, from the Gauss-Newton Hessian.
    """
    x = np.zeros(len(model.stiffness))
    tight = np.quantile((bands.high - bands.low) / bands.slope, 0.25)
    stages = [(slack, 0.0, 0.1) for slack in _SLACKS if slack > tight / 2]
    for slack, sharpness, enough in [*stages, (0.0, 0.0, 0.01), (0.0, 1.0, 0.003)]:
        wide = bands.widened(slack)
        loss = functools.partial(_loss, model, wide, sharpness)
        for _ in range(_ROUNDS):
            x, gain = _descend(loss, x, _hessian(model, wide, x))
            if gain < enough * len(bands.mid):
                break
    return x
