"""Minimise a robust sum of squares within bounds, with an optax optimiser, in one loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .bounds import bounded, unbounded
from .gauss_newton import LEVENBERG_MARQUARDT

# A fit has converged when a step down the gradient could lower the loss by at most this share.
_LEAST_GAIN = 1e-4
# The loop ends after this many steps in a row that barely change the loss, or after five times as
# many if it has not converged.
_PATIENCE = 3


class Objective(NamedTuple):
    """The loss is the sum of `cost(residuals(params))`. A loss below `floor` counts as zero."""

    residuals: Callable[[Any], Array]
    cost: Callable[[Array], Array]
    floor: Array


class Point(NamedTuple):
    free: Any
    residuals: Array
    loss: Array
    converged: Array
    gradient: Any  # with respect to the unbounded parameters
    hessian: Array | None  # the Gauss-Newton approximation, if the optimiser uses it
    jacobian: Array | None  # (parameter, residual), in the bounded parameters


class _State(NamedTuple):
    free: Any
    optimizer: Any
    best: Point
    history: Array
    evaluations: Array
    stalled: Array  # steps in a row that barely changed the loss
    done: Array
    finished: Array  # whether the best point also has its Jacobian, if that is wanted


def _curvatures(objective: Objective, residuals: Array) -> Array:
    """Return cost'(r) / r for each residual: its weight in reweighted least squares."""
    cost_slope = jax.grad(lambda r: objective.cost(r).sum())
    cost_slopes, at_zero = jax.jvp(cost_slope, (residuals,), (jnp.ones_like(residuals),))
    return jnp.where(residuals == 0, at_zero, cost_slopes / jnp.where(residuals == 0, 1, residuals))


def _evaluate(
    objective: Objective, free: Any, bounds: Any, second_order: bool, with_jacobian: Array | None
) -> Point:
    """Return the loss, its derivatives and the convergence test, from one call of the model.

    For a first-order optimiser the Jacobian is zero unless `with_jacobian`, and None if that is.
    """
    params, to_free = jax.vjp(lambda u: jax.tree.map(bounded, u, *bounds), free)
    residuals, push = jax.linearize(objective.residuals, params)
    loss, cost_slopes = jax.value_and_grad(lambda r: objective.cost(r).sum())(residuals)
    (slopes,) = jax.linear_transpose(push, params)(cost_slopes)

    # Test the fall in the loss that Gauss-Newton predicts for the best step down the gradient. The
    # test has no units, and tells a minimum from an optimiser that has merely stalled.
    (x, unravel), (g, _) = ravel_pytree(params), ravel_pytree(slopes)
    room = jnp.where(g > 0, x - ravel_pytree(bounds[0])[0], ravel_pytree(bounds[1])[0] - x)
    # Ignore a parameter so near its bound that it could gain only a tenth of the least gain.
    g = jnp.where(abs(g) * room <= 0.1 * _LEAST_GAIN * loss, 0, g)
    curvature = jnp.sum(_curvatures(objective, residuals) * push(unravel(g)) ** 2)
    stationary = jnp.sum(g**2) ** 2 <= 2 * _LEAST_GAIN * loss * curvature
    # A gradient of exactly zero is a plateau, as when every option is exercised at once.
    stationary &= (ravel_pytree(slopes)[0] != 0).any() & jnp.isfinite(loss)
    hessian = rows = None

    def column(direction: Array) -> Array:
        return push(unravel(direction)).ravel()

    if second_order:
        rows = jax.vmap(column)(jnp.eye(len(x), dtype=x.dtype))
        weighted = rows * _curvatures(objective, residuals).ravel()[None]
        hessian = jnp.matmul(weighted, rows.T, precision=lax.Precision.HIGHEST)
        hessian = _in_free_terms(hessian, slopes, free, bounds)
    elif with_jacobian is not None:
        # A loop of no turns costs nothing, even under `vmap`, where a branch would be run.
        def fill(i: Array, rows: Array) -> Array:
            return rows.at[i].set(column(jnp.zeros_like(x).at[i].set(1)))

        blank = jnp.zeros((len(x), residuals.size), residuals.dtype)
        rows = lax.fori_loop(0, jnp.where(with_jacobian, len(x), 0), fill, blank)
    converged = stationary | (loss <= objective.floor)
    return Point(free, residuals, loss, converged, to_free(slopes)[0], hessian, rows)


def _in_free_terms(hessian: Array, slopes: Any, free: Any, bounds: Any) -> Array:
    """Transform the Hessian to the unbounded parameters.

    It includes the curvature of the transformation, which is the only curvature on a bound.
    """
    u, gradient, lower, upper = (ravel_pytree(x)[0] for x in (free, slopes, *bounds))
    slope = jax.grad(lambda u: bounded(u, lower, upper).sum())
    first, second = jax.jvp(slope, (u,), (jnp.ones_like(u),))
    return hessian * first[:, None] * first[None] + jnp.diag(abs(gradient * second))


def descend(
    objective: Objective,
    params: Any,
    bounds: Any,
    optimizer: Any,
    max_steps: int,
    tolerance: Array,
    with_jacobian: bool = False,
    report: Callable[[Array, Array], None] | None = None,
) -> tuple[Point, Array, Array]:
    """Return the best point found, the history of the loss, and the number of steps."""
    second_order = optimizer == LEVENBERG_MARQUARDT
    # One more turn at the best point gives its Jacobian, without compiling the model again.
    revisits = with_jacobian and not second_order
    optimizer = optax.with_extra_args_support(optimizer)

    def loss(free: Any) -> Array:
        return objective.cost(objective.residuals(jax.tree.map(bounded, free, *bounds))).sum()

    def step(state: _State) -> _State:
        is_revisit = state.done & ~state.finished if revisits else None
        point = _evaluate(objective, state.free, bounds, second_order, is_revisit)
        if report is not None:
            jax.debug.callback(report, state.evaluations, point.loss)
        revisited = state._replace(
            best=state.best._replace(jacobian=point.jacobian), finished=state.done
        )
        better = (state.evaluations == 0) | (point.loss <= state.best.loss)
        best = jax.tree.map(functools.partial(jnp.where, better), point, state.best)
        # Levenberg-Marquardt has no line search, so a step that failed is undone here.
        point = best if second_order else point
        change = abs(point.loss - state.history[state.evaluations - 1])
        stalled = jnp.where(change <= tolerance**1.5 * point.loss, state.stalled + 1, 0)
        done = state.done | (point.loss <= objective.floor) | ~jnp.isfinite(point.loss)
        done |= (stalled >= jnp.where(point.converged, 1, 5) * _PATIENCE) | (
            state.evaluations == max_steps
        )

        def move() -> Any:
            extras = {"value": point.loss, "grad": point.gradient, "value_fn": loss}
            extras |= {"hessian": point.hessian} if second_order else {}
            updates, inner = optimizer.update(point.gradient, state.optimizer, point.free, **extras)
            return optax.apply_updates(point.free, updates), inner

        free, inner = lax.cond(done, lambda: (best.free, state.optimizer), move)
        moved = _State(
            free=free,
            optimizer=inner,
            best=best,
            history=state.history.at[state.evaluations].set(point.loss),
            evaluations=state.evaluations + 1,
            stalled=stalled,
            done=done,
            finished=done & (not revisits),
        )
        if not revisits:
            return moved
        return jax.tree.map(functools.partial(jnp.where, state.done), revisited, moved)

    free = jax.tree.map(unbounded, params, *bounds)
    residuals = jax.eval_shape(objective.residuals, params)
    history, no, zero = (
        jnp.full(max_steps + 1, jnp.nan, residuals.dtype),
        jnp.array(False),
        jnp.int32(0),
    )
    flat = ravel_pytree(free)[0]
    hessian = jnp.diag(flat) if second_order else None
    jacobian = None
    if second_order or revisits:
        jacobian = jnp.zeros((len(flat), residuals.size), residuals.dtype)
    nowhere = Point(free, jnp.zeros_like(residuals), history[0], no, free, hessian, jacobian)
    inner = optimizer.init(free)
    start = _State(free, inner, nowhere, history, zero, zero, no, no)
    end = lax.while_loop(lambda state: ~state.finished, step, start)
    return end.best, end.history, end.evaluations - 1
