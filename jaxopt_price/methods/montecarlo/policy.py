"""Longstaff and Schwartz's backward induction, and the exercise rule that it leaves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.least_squares import combine, regress


class Observation(NamedTuple):
    """The paths at one date, with values discounted to today.

    If there is a control martingale, values are net of it. The control may jump when a dividend is
    paid. To make up for that, a path collects `on_arrival`, and gives up `on_leaving` if it is
    held.
    """

    reward: Array  # for stopping here
    eligible: Array  # where stopping might be best
    variables: Sequence[Array]  # what the value of holding is regressed on
    unit: Array | float = 1.0  # the unit of that value in the regression
    on_arrival: Array | float = 0.0
    on_leaving: Array | float = 0.0


class Rule(NamedTuple):
    """When to stop at one date; stacked over dates, a policy."""

    coefficients: Array
    low: Array  # each variable's range on the paths that were regressed
    high: Array
    margin: Array  # by how much stopping won, on average, where it did


# From the variables and their ranges to the regression's functions.
Basis = Callable[[Sequence[Array], Array, Array], Sequence[Array]]


def advantage(observed: Observation, rule: Rule, basis: Basis) -> Array:
    """The gain of stopping over holding. Only the regression's targets carry derivatives."""
    columns, unit = lax.stop_gradient(
        (basis(observed.variables, rule.low, rule.high), observed.unit)
    )
    return observed.reward - unit * combine(columns, rule.coefficients)


def fit_policy(
    observe_at: Callable[[Array], Observation], dates: int, basis: Basis
) -> tuple[Rule, Array]:
    """The rules for every date, and each path's value under them. All stop at the last date."""

    def back(later: Array, k: Array) -> tuple[Array, Rule]:
        observed = observe_at(k)
        held, used = later - observed.on_leaving, observed.eligible & (k < dates - 1)
        variables = lax.stop_gradient(observed.variables)
        low, high = (
            jnp.where(
                used.any(), jnp.stack([end(x, where=used, initial=far) for x in variables]), 0
            )
            for end, far in ((jnp.min, jnp.inf), (jnp.max, -jnp.inf))
        )
        target = held / lax.stop_gradient(observed.unit)
        coefficients = regress(basis(variables, low, high), target, used)
        gain = advantage(observed, Rule(coefficients, low, high, low[0]), basis)
        wins = used & (gain > 0)
        count = jnp.maximum(wins.sum().astype(gain.dtype), 1)
        margin = lax.stop_gradient(jnp.sum(gain / observed.unit, where=wins) / count)
        value = observed.on_arrival + jnp.where(wins | (k == dates - 1), observed.reward, held)
        return value, Rule(coefficients, low, high, margin)

    order = jnp.arange(dates, dtype=jnp.int32)
    shape = jax.eval_shape(observe_at, order[0]).reward
    values, policy = lax.scan(back, jnp.zeros(shape.shape, shape.dtype), order, reverse=True)
    return policy, values


def rule_at(policy: Rule, k: Array) -> Rule:
    return jax.tree.map(lambda x: x[k], policy)
