"""The search for the parameters that bring the most quotes inside their spreads."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

# From parameters and data to a value for each quote, and to penalties whose squares are added.
Model = Callable[[Array, Any], tuple[Array, Array]]

_STEPS, _ROUNDS = 25, 8
# A loss that forgives outliers has false minima far from the quotes. So the bands start wider
# by these shares of the vol, and close in.
_SLACKS = (0.1, 0.02, 0.004, 0.001)
_LBFGS = optax.lbfgs()


class Bands(NamedTuple):
    """A model's values at bid, mid and ask, and their `slope` in the log of the vol."""

    low: Any
    mid: Any
    high: Any
    slope: Any
    used: Any

    def widened(self, slack: float) -> "Bands":
        return self._replace(low=self.low - slack * self.slope, high=self.high + slack * self.slope)


def _residuals(model: Model, x: Array, data: Any, bands: Bands) -> tuple[Array, Array]:
    """Misses of -1 at the bid, 0 at the mid and 1 at the ask; and the penalties."""
    values, penalties = model(x, data)
    width = jnp.where(values < bands.mid, bands.mid - bands.low, bands.high - bands.mid)
    return jnp.where(bands.used, (values - bands.mid) / width, 0).ravel(), penalties


def _loss(residuals: tuple[Array, Array], sharpness: Any) -> Array:
    """Cauchy's, so that stale quotes barely pull. `sharpness` flattens it inside the spread."""
    square, penalties = residuals[0] ** 2, residuals[1]
    costs = jnp.log1p((1 - 0.9 * sharpness) * square + sharpness * square**3) / (1 + sharpness)
    return jnp.sum(costs) + jnp.sum(penalties**2)


@functools.partial(jax.jit, static_argnums=0)
def _expand(model: Model, x: Array, data: Any, bands: Bands, sharpness: Any) -> Any:
    """The loss, its gradient, and its Gauss-Newton Hessian with some damping."""
    jacobian = jax.jacfwd(lambda x: (_residuals(model, x, data, bands),) * 2, has_aux=True)
    (slopes, stiffness), residuals = jacobian(x)
    value, pulls = jax.value_and_grad(_loss)(residuals, sharpness)
    rows = jnp.concatenate([slopes / jnp.sqrt(1 + residuals[0] ** 2)[:, None], stiffness])
    return value, pulls[0] @ slopes + pulls[1] @ stiffness, 2 * (rows.T @ rows + jnp.eye(len(x)))


@functools.partial(jax.jit, static_argnums=0)
def _descend(model: Model, x: Array, data: Any, bands: Bands, sharpness: Any, local: Any) -> Any:
    first, slope, basis = local

    def loss(y: Array) -> Array:
        return _loss(_residuals(model, x + basis @ y, data, bands), sharpness)

    def step(carry: Any, _: None) -> Any:
        y, state = carry
        value, grad = (optax.tree.get(state, name) for name in ("value", "grad"))
        move, state = _LBFGS.update(grad, state, y, value=value, grad=grad, value_fn=loss)
        return (y + move, state), (y, value)

    start = jnp.zeros_like(x)
    state = optax.tree.set(_LBFGS.init(start), value=first, grad=slope @ basis)
    _, (path, values) = lax.scan(step, (start, state), length=_STEPS)
    best = jnp.nanargmin(values)
    return x + basis @ path[best], first - values[best]


def search(model: Model, x: np.ndarray, data: Any, bands: Bands) -> np.ndarray:
    """Spreads differ a thousandfold and expiries lean on each other, which would stall L-BFGS.

    So it is restarted in coordinates in which the Gauss-Newton Hessian is the identity.
    """
    data, bands = jax.device_put(data), jax.device_get(bands)
    tight = np.quantile(((bands.high - bands.low) / bands.slope)[bands.used], 0.25)
    stages = [(slack, 0.0, 0.1) for slack in _SLACKS if slack > tight / 2]
    for slack, sharpness, enough in [*stages, (0.0, 0.0, 0.01), (0.0, 1.0, 0.003)]:
        wide = bands.widened(slack)
        for _ in range(_ROUNDS):
            value, slope, hessian = jax.device_get(_expand(model, x, data, wide, sharpness))
            local = value, slope, np.linalg.inv(np.linalg.cholesky(hessian)).T
            x, gain = jax.device_get(_descend(model, x, data, wide, sharpness, local))
            if gain < enough * bands.used.sum():
                break
    return x
