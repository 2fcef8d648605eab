"""Minimise a robust sum of squares within bounds, with an optax optimiser, in one loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .bounds import bounded, freed

# A fit has converged when a step down the gradient could gain no more than this share of the loss.
_GAIN = 1e-4
_PATIENCE = 3


class Objective(NamedTuple):
    """The loss is the sum of `cost` of the `misses` at the parameters. `floor` is as good as 0."""

    misses: Callable[[Any], Array]
    cost: Callable[[Array], Array]
    floor: Array


class Point(NamedTuple):
    free: Any
    misses: Array
    loss: Array
    settled: Array


class _State(NamedTuple):
    free: Any
    optimizer: Any
    best: Point
    history: Array
    visits: Array
    quiet: Array  # steps in a row that barely changed the loss
    done: Array


def _examine(objective: Objective, free: Any, bounds: Any) -> tuple[Point, Any]:
    """A point and the gradient there, from one evaluation of the model."""
    params, to_free = jax.vjp(lambda u: jax.tree.map(bounded, u, *bounds), free)
    misses, push = jax.linearize(objective.misses, params)
    loss, pulls = jax.value_and_grad(lambda r: objective.cost(r).sum())(misses)
    (slopes,) = jax.linear_transpose(push, params)(pulls)

    # What Gauss-Newton expects from the best step down the gradient. This has no units, and
    # tells a minimum from an optimiser that has merely stopped moving.
    (x, unravel), (g, _) = ravel_pytree(params), ravel_pytree(slopes)
    room = jnp.where(g > 0, x - ravel_pytree(bounds[0])[0], ravel_pytree(bounds[1])[0] - x)
    g = jnp.where(abs(g) * room <= 0.1 * _GAIN * loss, 0, g)
    stiffness = jnp.where(misses == 0, 0, pulls / jnp.where(misses == 0, 1, misses))
    curvature = jnp.sum(stiffness * push(unravel(g)) ** 2)
    level = jnp.sum(g**2) ** 2 <= 2 * _GAIN * loss * curvature
    # No slope at all is a plateau, as when every option is exercised at once.
    level &= (ravel_pytree(slopes)[0] != 0).any() & jnp.isfinite(loss)
    return Point(free, misses, loss, level | (loss <= objective.floor)), to_free(slopes)[0]


def descend(
    objective: Objective, params: Any, bounds: Any, optimizer: Any, max_steps: int, tolerance: Array
) -> tuple[Point, Array, Array]:
    """The best point met, the loss before and after each step, and the number of steps."""
    optimizer = optax.with_extra_args_support(optimizer)

    def loss(free: Any) -> Array:
        return objective.cost(objective.misses(jax.tree.map(bounded, free, *bounds))).sum()

    def step(state: _State) -> _State:
        point, grad = _examine(objective, state.free, bounds)
        change = abs(point.loss - state.history[state.visits - 1])
        quiet = jnp.where(change <= tolerance**1.5 * point.loss, state.quiet + 1, 0)
        better = (state.visits == 0) | (point.loss <= state.best.loss)
        done = (point.loss <= objective.floor) | ~jnp.isfinite(point.loss)
        done |= (quiet >= jnp.where(point.settled, 1, 5) * _PATIENCE) | (state.visits == max_steps)

        def move() -> Any:
            extras = {"value": point.loss, "grad": grad, "value_fn": loss}
            updates, inner = optimizer.update(grad, state.optimizer, state.free, **extras)
            return optax.apply_updates(state.free, updates), inner

        free, inner = lax.cond(done, lambda: (state.free, state.optimizer), move)
        return _State(
            free=free,
            optimizer=inner,
            best=jax.tree.map(functools.partial(jnp.where, better), point, state.best),
            history=state.history.at[state.visits].set(point.loss),
            visits=state.visits + 1,
            quiet=quiet,
            done=done,
        )

    free = jax.tree.map(freed, params, *bounds)
    misses = jax.eval_shape(objective.misses, params)
    history, no, zero = (
        jnp.full(max_steps + 1, jnp.nan, misses.dtype),
        jnp.array(False),
        jnp.int32(0),
    )
    nowhere = Point(free, jnp.zeros_like(misses), history[0], no)
    inner = optimizer.init(free)
    if isinstance(inner, optax.LookaheadState):
        raise ValueError("optax.lookahead needs two sets of parameters: pass its inner optimiser")
    start = _State(free, inner, nowhere, history, zero, zero, no)
    end = lax.while_loop(lambda state: ~state.done, step, start)
    return end.best, end.history, end.visits - 1
