"""What a smile is fitted to, and the search that fits it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

# From parameters and data to the misses of quotes, in half spreads, and to penalty terms.
Residuals = Callable[[Array, Any], tuple[Array, Array]]

_STEPS, _ROUNDS = 40, 12


class Targets(NamedTuple):
    """Bands of σ√T by log-moneyness `k`, as (expiry, quote); padding is not `used`."""

    k: np.ndarray
    low: np.ndarray
    mid: np.ndarray
    high: np.ndarray
    used: np.ndarray

    def at_the_money(self) -> np.ndarray:
        """A σ√T for each expiry that one bad quote does not upset."""
        nearest = np.argsort(np.where(self.used, abs(self.k), np.inf), axis=1)[:, :3]
        return np.median(np.take_along_axis(self.mid, nearest, axis=1), axis=1)


def band_misses(values: Array, bands: Any, used: Array) -> Array:
    """-1 at the bid, 0 at the mid and 1 at the ask."""
    low, mid, high = bands
    return jnp.where(
        used, (values - mid) / jnp.where(values < mid, mid - low, high - mid), 0
    ).ravel()


def _cost(misses: Array, sharpness: Array) -> Array:
    """Cauchy's loss, so stale quotes barely pull. `sharpness` flattens it inside the spread."""
    square = misses**2
    return jnp.log1p((1 - 0.9 * sharpness) * square + sharpness * square**3) / (1 + sharpness)


@functools.partial(jax.jit, static_argnums=0)
def _jacobian(residuals: Residuals, x: Array, data: Any) -> Any:
    return jax.jacfwd(lambda x: (residuals(x, data),) * 2, has_aux=True)(x)


@functools.partial(jax.jit, static_argnums=0)
def _descend(residuals: Residuals, x: Array, data: Any, basis: Array, sharpness: Array) -> Any:
    def loss(y: Array) -> Array:
        misses, penalties = residuals(x + basis @ y, data)
        return jnp.sum(_cost(misses, sharpness)) + jnp.sum(penalties**2)

    # Steps are nearly Newton's, so the line search that compiles fastest will do.
    optimizer = optax.lbfgs(
        linesearch=optax.scale_by_backtracking_linesearch(
            12, decrease_factor=0.4, increase_factor=4.0
        )
    )

    def step(carry: Any, _: None) -> Any:
        y, state = carry
        value, grad = jax.value_and_grad(loss)(y)
        move, state = optimizer.update(grad, state, y, value=value, grad=grad, value_fn=loss)
        return (y + move, state), (y, value)

    start = jnp.zeros_like(x)
    _, (path, values) = lax.scan(step, (start, optimizer.init(start)), length=_STEPS)
    best = jnp.nanargmin(values)
    return x + basis @ path[best], values[0] - values[best]


def search(residuals: Residuals, x: np.ndarray, data: Any) -> np.ndarray:
    """Parameters that bring the most quotes inside their spreads.

    Spreads differ a thousandfold and expiries lean on each other, which would stall L-BFGS. So
    it is restarted in coordinates in which the Gauss-Newton Hessian is the identity.
    """
    data = jax.device_put(data)
    for sharpness in (0.0, 1.0):
        for _ in range(_ROUNDS):
            (slopes, stiffness), (misses, _) = jax.device_get(_jacobian(residuals, x, data))
            slopes = slopes / np.sqrt(1 + misses**2)[:, None]
            hessian = slopes.T @ slopes + stiffness.T @ stiffness + np.eye(len(x))
            basis = np.linalg.inv(np.linalg.cholesky(2 * hessian)).T
            x, gain = jax.device_get(_descend(residuals, x, data, basis, np.float64(sharpness)))
            if gain < 1e-3 * np.count_nonzero(misses):
                break
    return x
