"""Find the parameters of one expiry that bring the most quotes inside their spreads.

This is the Levenberg-Marquardt method on a robust loss. The quotes are padded to one width and
processed in blocks, up to the last block in use, so one compiled program serves every expiry.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import dense
from ..numerics.loops import as_one_kernel

# The quotes in a block, and the least padded width. Smaller blocks waste less work on padding, but
# take more iterations of the loop.
BLOCK, _WIDTH = 32, 512
# A robust loss has false minima far from the quotes. So the search runs in stages, with the bid-ask
# bands widened by these shares of the vol. The last stage also flattens the loss inside the bands.
_SLACKS = np.array([0.1, 0.02, 0.004, 0.001, 0, 0])
# A stage ends once a step predicts a fall in the loss of less than this for each quote. The early
# stages only supply a starting point, so their tolerance is loose.
_STAGE_TOLERANCES = np.array([0.02, 0.02, 0.02, 0.02, 0.002, 0.0005])
# The most steps in a stage, and the most that one step may change any parameter.
_STEPS_A_STAGE, _LONGEST_STEP = 30, 2.0

# Takes the parameters, and returns a function of a block's number. That function returns the
# model's value at each quote of the block, and their Jacobian (quote, parameter).
Model = Callable[[Array], Callable[[Array], tuple[Array, Array]]]


def padded_width(count: int) -> int:
    """Return the width for `count` quotes: a power of two, since each width is compiled."""
    return max(_WIDTH, 1 << (int(count) - 1).bit_length())


def block_of(x: Array, number: Array) -> Array:
    return lax.dynamic_slice_in_dim(x, number * BLOCK, BLOCK, allow_negative_indices=False)


def block_count(quotes: Array) -> Array:
    return (quotes.astype(jnp.int32) + BLOCK - 1) // BLOCK


def matmul(a: Array, b: Array) -> Array:
    """Multiply matrices in full precision, which is not the default on a GPU."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class Bands(NamedTuple):
    """The target values at bid, mid and ask, and their `slope` with respect to the log of the vol.

    The first `own` quotes are fitted from both sides. The others, up to `total`, are upper bounds:
    they count only where the model is above their mid.
    """

    low: Array
    mid: Array
    high: Array
    slope: Array
    own: Array
    total: Array


class _Point(NamedTuple):
    x: Array
    loss: Array
    gradient: Array
    hessian: Array  # the Gauss-Newton approximation


class _State(NamedTuple):
    best: _Point
    trial: Array
    predicted: Array  # the fall in the loss that is expected of the trial
    damping: Array
    stage: Array
    steps: Array  # taken in this stage


def _evaluate(model: Model, bands: Bands, penalty: Array, stage: Array, x: Array) -> _Point:
    """Return the Cauchy loss and its derivatives. Stale quotes have little influence on it.

    A residual is -1 at the bid and 1 at the ask.
    """
    slack, sharpness = jnp.asarray(_SLACKS)[stage], (stage == len(_SLACKS) - 1).astype(x.dtype)
    # In the last stage a residual r counts as 0.1 r² + r⁶, which is nearly flat inside the band.
    gentle, evaluate = 1 - 0.9 * sharpness, model(x)

    def add_block(number: Array, point: _Point) -> _Point:
        values, jacobian = evaluate(number)
        low, mid, high, slope = (block_of(side, number) for side in bands[:4])
        below = values < mid
        counted = number * BLOCK + jnp.arange(BLOCK) < jnp.where(below, bands.own, bands.total)
        width = jnp.where(below, mid - low, high - mid) + slack * slope
        residual = jnp.where(counted, (values - mid) / width, 0)
        rows = jnp.where(counted[:, None], jacobian / width[:, None], 0)
        square, fourth = residual**2, sharpness * residual**4
        excess = square * (gentle + fourth)
        weight = 2 * (gentle + 3 * fourth) / (1 + excess)
        curvature = 2 * (gentle + 15 * fourth) / (1 + excess) - square * weight**2
        scale = 1 / (1 + sharpness)
        return _Point(
            x,
            point.loss + scale * jnp.log1p(excess).sum(),
            point.gradient + matmul(scale * weight * residual, rows),
            point.hessian
            + matmul(rows.T, (scale * jnp.maximum(weight, curvature))[:, None] * rows),
        )

    force = matmul(penalty, x)
    prior = _Point(x, jnp.sum(x * force), 2 * force, 2 * penalty)
    return lax.fori_loop(0, block_count(bands.total), add_block, prior)


def search(model: Model, bands: Bands, penalty: Array) -> Array:
    """Return the best parameters `x`, which start at zero and are penalised by `x' penalty x`."""
    own = jnp.arange(len(bands.mid)) < bands.own
    tight = bands.own / jnp.where(own, bands.slope / (bands.high - bands.low), 0).sum()
    # Stages whose slack is small beside the spreads would change nothing.
    needed = jnp.sum(tight / 2 < _SLACKS, dtype=jnp.int32)
    same = jnp.eye(len(penalty))

    def stage_from(stage: Array) -> Array:
        return jnp.where(stage < needed, stage, jnp.maximum(stage, len(_SLACKS) - 2))

    def step(state: _State) -> _State:
        point = _evaluate(model, bands, penalty, state.stage, state.trial)
        first, share = state.steps == 0, (state.best.loss - point.loss) / state.predicted
        best = jax.tree.map(lambda a, b: jnp.where(first | (share > 0), a, b), point, state.best)
        # Damp less if the step gained most of its prediction, and more if little. The thresholds
        # and factors are heuristic.
        factor = jnp.where(share > 0.7, 0.25, jnp.where(share > 0.25, 1, 6))
        damping = jnp.where(first, 1, jnp.maximum(state.damping * factor, 1e-3))
        matrix = best.hessian + damping * same
        move = -as_one_kernel(dense.solve, matrix[..., None], best.gradient[:, None])[:, 0]
        move *= jnp.minimum(1, _LONGEST_STEP / abs(move).max())
        predicted = -jnp.sum(move * (best.gradient + matmul(best.hessian, move) / 2))
        more = predicted > jnp.asarray(_STAGE_TOLERANCES)[state.stage] * bands.own
        more &= state.steps < _STEPS_A_STAGE
        return _State(
            best=best,
            trial=jnp.where(more, best.x + move, best.x),
            predicted=predicted,
            damping=damping,
            stage=jnp.where(more, state.stage, stage_from(state.stage + 1)),
            steps=jnp.where(more, state.steps + 1, 0),
        )

    x, one, zero = jnp.zeros(len(penalty)), jnp.ones((), same.dtype), jnp.int32(0)
    start = _State(_Point(x, one, x, same), x, one, one, stage_from(zero), zero)
    return lax.while_loop(lambda state: state.stage < len(_SLACKS), step, start).best.x
