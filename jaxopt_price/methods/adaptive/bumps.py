"""An accelerator's Greeks: bumps on the price's own plan, as more rows of the price's program.

The adjoint would launch eight times as many kernels.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...market.curves import variance
from ...numerics.loops import larger
from . import packed_march
from .adjoint import Solution
from .coefficients import kind_of, terms_of
from .inputs import with_shifts
from .solve import Contract, excess_today, problem_of, spot_derivatives, states
from .stage_pass import Problem
from .stages import Stage
from .timeline import Timeline, timeline

# The bump, as a share of the vol. It is wide, to span the noise of the boundary as it passes nodes.
_BUMP = 0.025
_CURVES = "vol", "rate", "dividend_yield"


def _planned(contract: Contract, line: Timeline, dates: Array) -> Problem:
    """The problem with these `dates`, on the plan of the timeline as it was."""
    (x,), bumped = states(contract, line), line._replace(dates=dates)
    problem = problem_of(contract, line, x, x)
    return problem._replace(line=bumped, terms=terms_of(contract.option, bumped))


def _read(contract: Contract, problem: Problem, stage: Stage, values: Array) -> Solution:
    excess, paid = excess_today(contract, problem, stage, values), problem.terms.paid
    found, exercised = spot_derivatives(contract, states(contract, problem.line), paid, *excess)
    return Solution(None, found[:, 0], exercised[0], problem.line.date(1), paid)


def solve_by_bumps(contracts: Contract) -> Solution:
    """Solve contracts side by side, with their slopes in parallel shifts of their three curves."""
    rows, life = len(contracts.spots), larger(contracts.option.expiry, 1e-3)
    step = _BUMP * larger(jnp.sqrt(variance(contracts.market.vol, life) / life), 1e-9)

    def prices(*moves: Array) -> tuple[Array, Solution]:
        """Of copies whose vol, rate and yield are moved by (copy, row). The first is not moved."""

        def copies(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.concatenate([x[:rows]] * len(moves[0])), tree)

        moved = with_shifts(
            copies(contracts), dict(zip(_CURVES, map(jnp.ravel, moves), strict=True))
        )
        lines = jax.vmap(timeline)(moved.option, moved.market)
        problem = jax.vmap(_planned)(moved, copies(lines), lines.dates)
        found = jax.vmap(_read)(moved, problem, *packed_march.march(kind_of(*moved[:2]), problem))
        return found.derivatives[:, 0].reshape(-1, rows), found

    def each(size: Array, *copies: int) -> Array:
        return jnp.stack([x * size for x in copies])

    if step.dtype == jnp.float64:
        small = 1e-8 / life
        moves = each(step, 0, 1, -1, 0, 0), each(small, 0, 0, 0, 1, 0), each(small, 0, 0, 0, 0, 1)
        (given, up, down, *others), found = prices(*moves)
        by_rates = [(x - given) / small for x in others]
    else:
        # Rounding would swamp so small a bump, and a larger one steps over the onset of exercise.
        # So the first copy carries the rate's tangent, and the two others the yield's.
        one, at = jnp.ones_like(step), partial(prices, each(step, 0, 1, -1))
        none, tangents = each(one, 0, 0, 0), (each(one, 1, 0, 0), each(one, 0, 1, 1))
        (_, up, down), changes, found = jax.jvp(at, (none, none), tangents, has_aux=True)
        by_rates = [changes[0], changes[1:].mean(axis=0)]
    slopes = dict(zip(_CURVES, [(up - down) / (2 * step), *by_rates], strict=True))
    return jax.tree.map(lambda x: x[:rows], found)._replace(slopes=({}, slopes))
