"""The adjoint's solution, with derivatives that are differences of it.

Differentiating the adjoint itself would miss that the exercise boundary moves. Each input gets a
bump of its own, since the rule must be linear in the tangents for reverse mode to transpose it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...runtime.each_row import by_platform
from .adjoint import Solution, solve_with_slopes
from .bumps import solve_by_bumps
from .inputs import Inputs, Leaves, bump_size, plus
from .solve import Contract


def any_moves(tangents: Any) -> bool:
    return any(not isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents))


def moving_inputs(moves: Contract) -> tuple[Inputs, Leaves]:
    """The inputs whose tangents are not known to be zero, and those tangents."""
    steps = {i: x for i, x in enumerate(jax.tree.leaves(moves)) if any_moves(x)}
    paid = moves.market.dividends
    dividends = paid is not None and any_moves((paid.amounts, paid.fractions))
    return Inputs(tuple(steps), (), dividends), steps


def _each_bump(inputs: Inputs, rows: Any, side_by_side: bool) -> tuple[Array, Array]:
    one = partial(bump_size, inputs)
    return jax.vmap(one)(rows) if side_by_side else lax.map(one, rows)


def bump_sizes(inputs: Inputs, contracts: Contract, direction: Any) -> tuple[Array, Array]:
    return by_platform(_each_bump, lax.stop_gradient((contracts, direction)), inputs)


def difference(values: Any, exercised: Any, step: Array) -> Array:
    """A central difference, or a one-sided one if a bump crosses the exercise boundary.

    `values` and `exercised` have three parts: before, and after a bump up and down. The latter and
    the `step` have the values' leading axes.
    """
    at, up, down = values
    step, *exercised = (jnp.expand_dims(x, range(x.ndim, up.ndim)) for x in (step, *exercised))
    above, below = (x == exercised[0] for x in exercised[1:])
    width = jnp.where(above & below, 2 * step, step)
    return (jnp.where(above, up, at) - jnp.where(below, down, at)) / width


def _flat(leaves: Leaves, axes: int = 1) -> Array:
    """The leaves side by side, after their first `axes`."""
    return jnp.concatenate([x.reshape(*x.shape[:axes], -1) for x in leaves.values()], axis=axes)


def _unflat(flat: Array, like: Leaves) -> Leaves:
    parts = jnp.split(flat, np.cumsum([np.prod(x.shape[1:], dtype=int) for x in like.values()]), -1)
    pairs = zip(like.items(), parts, strict=False)
    return {i: part.reshape(*flat.shape[:-1], *x.shape[1:]) for (i, x), part in pairs}


def _columns(
    solve: Callable[[Leaves], Solution], at: Solution, moving: Inputs, contracts: Contract
) -> tuple[Solution, Array]:
    """The slopes of `solve` in each number, and how full each bump was: (contract, number, ...)."""
    like = moving.of(contracts)[0]
    rows, count = _flat(like).shape

    def column(number: Array) -> tuple[Solution, Array]:
        unit = jnp.broadcast_to(np.arange(count) == number, (rows, count)).astype(at.paid.dtype)
        step, share = bump_sizes(moving, contracts, (_unflat(unit, like), {}))
        both = jax.vmap(solve)(_unflat(jnp.stack([step, -step])[..., None] * unit[None], like))
        slopes = jax.tree.map(
            lambda x, pair: difference((x, *pair), (at.exercised, *both.exercised), step),
            *(x._replace(exercised=None) for x in (at, both)),  # type: ignore[arg-type]
        )
        return slopes, share

    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), lax.map(column, np.arange(count)))


def _tangent(columns: Solution, steps: Leaves, at: Solution) -> Solution:
    flat = _flat(steps)
    found = jax.tree.map(lambda x: (x * jnp.expand_dims(flat, range(2, x.ndim))).sum(1), columns)
    return found._replace(exercised=np.zeros(at.exercised.shape, jax.dtypes.float0))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _bumped(inputs: Inputs, contracts: Contract, offsets: Leaves) -> Solution:
    return by_platform(solve_with_slopes, (contracts, offsets), inputs)


@partial(_bumped.defjvp, symbolic_zeros=True)
def _bumped_slope(inputs: Inputs, primals: Any, tangents: Any) -> Any:
    """This serves third derivatives, for which it bumps the inputs themselves."""
    (contracts, offsets), (moving, steps) = primals, moving_inputs(tangents[0])
    at = _bumped(inputs, contracts, offsets)
    columns = _columns(
        lambda x: _bumped(inputs, plus(contracts, x), offsets), at, moving, contracts
    )
    return at, _tangent(columns[0], steps, at)


def _solution(inputs: Inputs, contracts: Contract, side_by_side: bool) -> Solution:
    if side_by_side and not inputs.leaves:
        return solve_by_bumps(contracts)
    return solve_with_slopes(inputs, (contracts, {}), side_by_side)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solution(inputs: Inputs, contracts: Contract) -> Solution:
    """Each contract's price, its derivatives in the spot, and its slopes in the `inputs`."""
    return by_platform(_solution, contracts, inputs)


@partial(solution.defjvp, symbolic_zeros=True)
def _solution_slope(inputs: Inputs, primals: Any, tangents: Any) -> Any:
    (contracts,), (moving, steps) = primals, moving_inputs(tangents[0])
    every = inputs.joined(moving)
    inputs, moving = (x._replace(dividends=every.dividends) for x in (inputs, moving))
    at = solution(every, contracts)
    gradient = _flat({i: at.slopes[0][i] for i in steps})
    at = at._replace(slopes=({i: at.slopes[0][i] for i in inputs.leaves}, at.slopes[1]))
    columns, shares = _columns(partial(_bumped, inputs, contracts), at, moving, contracts)

    # What the solve gives directly is better than a difference.
    spot = len(jax.tree.leaves(contracts[:2]))
    is_spot = np.concatenate([np.full(x.shape[1:], i == spot).ravel() for i, x in steps.items()])
    *lower, speed = jnp.unstack(columns.derivatives, axis=2)
    delta, gamma = (
        jnp.where(is_spot[None], at.derivatives[:, k + 1, None], lower[k]) for k in (1, 2)
    )
    slopes = columns.slopes[0] | ({spot: delta[..., None]} if spot in inputs.leaves else {})
    if inputs == moving:
        # Each entry of a Hessian is found twice, and the longer bump has the less noise.
        weights = jnp.broadcast_to(shares[..., None] ** 2, (*shares.shape, len(is_spot)))
        both = _flat(slopes, 2) * weights
        slopes = _unflat((both + both.mT) / (weights + weights.mT), at.slopes[0])
    columns = columns._replace(
        slopes=(slopes, columns.slopes[1]),
        derivatives=jnp.stack([gradient, delta, gamma, speed], axis=2),
    )
    return at, _tangent(columns, steps, at)
