"""The Levenberg-Marquardt method as an optax optimiser, since optax has none."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree


class _State(NamedTuple):
    damping: Array
    scale: Array  # the greatest curvature met in each parameter, which makes the damping unitless
    loss: Array  # before the last step
    predicted: Array  # the fall in the loss that was expected of that step


def _init(params: Any) -> _State:
    flat = ravel_pytree(params)[0]
    one = jnp.ones((), flat.dtype)
    # The damping starts light, so that the first step is nearly that of Gauss-Newton.
    return _State(1e-2 * one, jnp.zeros_like(flat), jnp.inf * one, one)


def _update(
    updates: Any, state: _State, params: Any = None, *, value: Array, hessian: Array, **_: Any
) -> tuple[Any, _State]:
    """Take one step, given the Gauss-Newton `hessian`.

    After a step that failed, the caller passes the point at which that step began.
    """
    gradient, unravel = ravel_pytree(updates)
    gained = (state.loss - value) / state.predicted
    # As in a trust region, damp less if the step gained most of its prediction, and more if little.
    # The thresholds and factors are heuristic, and mainly affect the number of steps.
    factor = jnp.where(gained > 0.7, 0.2, jnp.where(gained > 0.25, 1, 8)).astype(value.dtype)
    damping = jnp.maximum(state.damping * factor, 100 * jnp.finfo(value.dtype).eps)
    scale = jnp.maximum(state.scale, jnp.diagonal(hessian))
    # The floor keeps a parameter that barely affects the prices from taking a huge step.
    floor = jnp.where(scale.max() > 0, 1e-6 * scale.max(), 1)
    step = -jnp.linalg.solve(hessian + jnp.diag(damping * jnp.maximum(scale, floor)), gradient)
    predicted = -jnp.sum(step * (gradient + jnp.sum(hessian * step[None], axis=1) / 2))
    return unravel(step), _State(damping, scale, value, predicted)


LEVENBERG_MARQUARDT = optax.GradientTransformationExtraArgs(_init, _update)
