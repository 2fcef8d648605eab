"""One step of TR-BDF2 (Bank and others, 1985). Values are (node, variance, contract).

The scheme damps the jumps that barriers and digitals keep making, where Crank and Nicolson's rings.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics import dense, tridiagonal
from ...numerics.complementarity import BrennanSchwartz, Obstacle
from ...numerics.tridiagonal import Tridiagonal
from ..jumps import applied
from ..pde.operator import apply

# The share of the step that its first stage covers. Both stages then have the same matrix.
FIRST_STAGE = 2 - 2**0.5
_IMPLICIT = FIRST_STAGE / 2


class Variance(NamedTuple):
    """The terms of a stochastic variance."""

    own: Array  # (variance, variance, contract): its generator
    mixed: Array  # likewise, the factor on the stock's slope
    slope: tuple[Array, Array]  # the weights of that slope


class Operator(NamedTuple):
    """The pricing equation without discounting, integrated over one step."""

    stock: tuple[Array, Array]  # the weights on the differences to the two neighbours
    variance: Variance | None
    jumps: Array | None


class Rule(NamedTuple):
    """What bounds the values. The arrays have a first axis for the two stages."""

    fixed: Array  # (node, 1, contract), for both: where the values are given
    given: Array
    floor: Array | None
    # What a jump finds just beyond a barrier less the value on it, weighted by its side's cell.
    beyond: Array


def _across(matrix: Array, values: Array) -> Array:
    return jnp.einsum("ijc,njc->nic", matrix, values, precision=lax.Precision.HIGHEST)


def _solved(matrix: Tridiagonal, rhs: Array, floor: Array | None) -> Array:
    # XLA vectorises only a loop over one long axis.
    matrix, flat, floor = jax.tree.map(
        lambda x: jnp.broadcast_to(x, rhs.shape).reshape(len(rhs), -1), (matrix, rhs, floor)
    )
    if floor is None:
        return tridiagonal.solve(matrix, flat).reshape(rhs.shape)
    return (
        BrennanSchwartz().step(matrix, flat, Obstacle(floor, floor, True), flat).reshape(rhs.shape)
    )


def step(operator: Operator, rule: Rule, values: Array) -> Array:
    """The values after each of the two stages.

    Only the stock's own terms are solved for directly. Two turns of correction, in which the
    variance's are implicit too, bring in the others to second order.
    """
    stock, variance, jumps = operator
    lower, upper = (jnp.where(rule.fixed, 0, -_IMPLICIT * x) for x in stock)
    matrix = Tridiagonal(lower, 1 - lower - upper, upper)
    if variance is not None:
        eye = jnp.eye(len(variance.own), dtype=values.dtype)[..., None]
        inverse = dense.inverse(eye - _IMPLICIT * lax.stop_gradient(variance.own))

    def others(x: Array) -> Array:
        flow = jnp.zeros_like(x) if jumps is None else applied(jumps, x + rule.beyond)
        if variance is not None:
            flow += _across(variance.own, x) + _across(variance.mixed, apply(variance.slope, x))
        return flow

    def stage(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        guess, force = state
        trapezoid = values + _IMPLICIT * (apply(stock, values) + others(values))
        backward = (guess - (1 - FIRST_STAGE) ** 2 * values) / (FIRST_STAGE * (2 - FIRST_STAGE))
        known, given = jnp.where(k == 0, trapezoid, backward), rule.given[k]
        floor = (
            None if rule.floor is None else jnp.where(rule.fixed, -1 - abs(given), rule.floor[k])
        )

        def correct(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            """`force` is what early exercise adds, which must not leak along the variance."""
            x, force = state
            rhs = known + _IMPLICIT * others(x)
            if variance is not None:
                left = rhs + force - matrix.times(x)
                rhs += _across(inverse, left) - left
            rhs = jnp.where(rule.fixed, given, rhs)
            x = _solved(matrix, rhs, floor)
            return (x, force if variance is None or floor is None else matrix.times(x) - rhs), None

        if variance is None and jumps is None:
            state = correct(state, None)[0]
        else:
            state = lax.scan(correct, (jnp.where(rule.fixed, given, guess), force), length=2)[0]
        return state, state[0]

    return lax.scan(stage, (values, jnp.zeros_like(values)), jnp.arange(2))[1]
