"""Least-squares Monte Carlo on the user's own paths, payoff and basis."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.pytrees import Numbers, as_leaf, pytree
from .noise import mean_and_error
from .policy import Observation, advantage, fit_policy, rule_at


@pytree(kw_only=True)
class Stopping:
    """The result of `longstaff_schwartz`, whose docstring lists the fields."""

    price: Array
    standard_error: Array  # taking the paths to be independent
    exercise_step: Array  # for each path, counted from 1; 0 if it is never exercised
    coefficients: Array  # (date, function) for all dates but the last, in each date's money


def _as_paths(name: str, paths: Numbers) -> Array:
    paths = jnp.asarray(as_leaf(paths))
    if paths.ndim not in (2, 3) or 0 in paths.shape:
        raise ValueError(f"{name} must be (path, date) or (path, date, state): got {paths.shape}")
    return paths if jnp.issubdtype(paths.dtype, jnp.floating) else paths.astype(float)


def _unchanged(columns: Sequence[Array], low: Array, high: Array) -> Sequence[Array]:
    return columns


def longstaff_schwartz(
    paths: Numbers,
    payoff: Callable[[Array], Array],
    basis: Callable[[Array], Array],
    discount: Numbers,
    *,
    training_paths: Numbers = None,
) -> Stopping:
    """Value an early-exercise claim on your own paths (Longstaff and Schwartz, 2001).

    The exercise rule is fitted on the paths that are in the money. Derivatives hold each path's
    exercise date fixed, so only first derivatives are meaningful.

    Args:
        paths: the state on each exercise date, without today. The shape is (path, date) or (path,
            date, state).
        payoff: a function from one date's states to the exercise values, with shape (path,).
        basis: a function from one date's states to the regressors, with shape (path, function). A
            `Polynomials` will do.
        discount: the discount factor over one step, as one number or one for each date.
        training_paths: other paths, on the same dates, on which to fit the rule. The price is then
            a true lower bound, up to sampling error.

    Returns:
        An object with four arrays. `.price` is the value, and `.standard_error` is its error if the
        paths are independent. `.exercise_step` is each path's exercise date counted from 1, or 0 if
        it is never exercised. `.coefficients` has shape (date, function), and holds the regression
        for each date but the last, in the money of that date.

    Raises:
        ValueError: if an argument, or a result of `payoff` or `basis`, has the wrong shape.

    >>> import jaxopt_price as jp
    >>> paths = [[0.7, 0.9], [0.9, 0.6], [1.2, 0.8], [1.1, 1.3]]
    >>> put = lambda spot: jnp.maximum(1 - spot, 0)
    >>> result = jp.longstaff_schwartz(paths, put, jp.Polynomials("monomial", 1), discount=1.0)
    >>> print(f"{result.price:.3f}", result.exercise_step)
    0.225 [1 2 2 0]
    """
    paths = _as_paths("paths", paths)
    training = paths if training_paths is None else _as_paths("training_paths", training_paths)
    if training.shape[1:] != paths.shape[1:]:
        raise ValueError(f"training_paths is {training.shape}, which does not match {paths.shape}")
    dates, discount = paths.shape[1], jnp.asarray(as_leaf(discount), paths.dtype)
    if discount.shape not in ((), (dates,)):
        raise ValueError(
            f"discount must be a number or one per date ({dates}): got {discount.shape}"
        )
    to_today = jnp.cumprod(jnp.broadcast_to(discount, dates))

    def observer(paths: Array) -> Callable[[Array], Observation]:
        by_date = jnp.moveaxis(paths, 1, 0)

        def observe_at(k: Array) -> Observation:
            worth, columns = (jnp.asarray(f(by_date[k]), paths.dtype) for f in (payoff, basis))
            if worth.shape != paths.shape[:1] or columns.shape[:-1] != worth.shape:
                raise ValueError(
                    f"payoff must return (path,) and basis (path, function), for {len(paths)} "
                    f"paths: got {worth.shape} and {columns.shape}"
                )
            return Observation(
                jnp.where(worth < 0, 0, worth) * to_today[k], worth > 0, list(columns.T)
            )

        return observe_at

    policy, _ = fit_policy(observer(training.astype(paths.dtype)), dates, _unchanged)
    observe_at = observer(paths)

    def back(later: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        observed = observe_at(k)
        gain = advantage(observed, rule_at(policy, k), _unchanged)
        stops = observed.eligible & ((gain > 0) | (k == dates - 1))
        value = jnp.where(gain != gain, jnp.nan, jnp.where(stops, observed.reward, later[0]))
        return (
            jnp.where(later[0] != later[0], jnp.nan, value),
            jnp.where(stops, k + 1, later[1]),
        ), None

    never = jnp.zeros(len(paths), paths.dtype), jnp.zeros(len(paths), jnp.int32)
    (values, steps), _ = lax.scan(back, never, jnp.arange(dates, dtype=jnp.int32), reverse=True)
    price, error = mean_and_error(values[None])
    return Stopping(
        price=price,
        standard_error=error,
        exercise_step=steps,
        coefficients=policy.coefficients[:-1] / to_today[:-1, None],
    )
