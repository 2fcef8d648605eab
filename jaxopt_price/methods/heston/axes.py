"""The grid's two axes, and derivatives along them. Both are constants under differentiation.

The stock nodes follow the forward. Each is a value of today's spot, per unit of strike, and stands
for the price that this spot grows to at zero vol. So no rate enters the equation, and a dividend
needs no interpolation between nodes.

The factors that place the nodes are heuristic. The number of nodes is fixed, so each factor trades
accuracy in one region for another. Check a change with tests/heston/test_adi.py and the benchmarks.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models.heston import Heston, decay_integral
from ...models.interfaces import Jumps
from ...numerics.materialise import materialised
from ...numerics.quadrature import barycentric_weights
from ...runtime.memo import cached
from ..jump_sizing import jump_reach, jump_width

# How many standard deviations each axis reaches, and a cap on the reach in log stock. A longer
# reach cuts off less of the tails, but widens the cells. A normal tail holds 3e-7 beyond 5
# deviations and 1e-3 beyond 3, and the cap is a factor of a million in the stock.
_STOCK_REACH, _VARIANCE_REACH, _FURTHEST = 5.0, 3.0, 14.0
# The largest share by which the cells at the spot shrink, when the variance is often near zero. It
# resolves a sharp exercise boundary at the cost of wider cells in the tails.
_FOCUS = 0.82
# The weight of the tails' squared length against the variance. With it, `zero_variance_score` is a
# half when that length is about a third of a standard deviation.
_TAIL_WEIGHT = 10
# The nodes follow a strike only up to this share of the axis's reach from the spot. Following it
# further would widen the cells at the spot, for an option with little time value.
_STRIKE_REACH = 0.6
# The strongest warp of the variance axis. If v0 is so near the bottom that it needs more, the axis
# is not warped, since that would take too many nodes from the high variances.
_MAX_WARP = 2.1
# Central differences for the first and the second derivative, on three nodes and on five.
_NARROW = np.array([[0, -1 / 2, 0, 1 / 2, 0], [0, 1, -2, 1, 0]])
_WIDE = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


class StockAxis(NamedTuple):
    """Stencils are (neighbour, node, contract), and zero at the ends, where the value is linear."""

    nodes: Array
    spot_index: Array  # (contract,): the index of the node at the spot
    slope: Array
    curvature: Array
    near_curvature: Array  # on three nodes, for the implicit stages


class VarianceAxis(NamedTuple):
    """At a Chebyshev point s, log(v + `offset`) is s / (s + `warp` (1 - s)) of the way up."""

    nodes: Array
    offset: Array
    width: Array  # of the axis, in that log
    warp: Array


class VarianceTerms(NamedTuple):
    """(node, contract): the factors on derivatives in the Chebyshev variable."""

    first: Array  # of the variance's own generator
    second: Array
    mixed: Array  # ρσv ∂/∂v, which the stock's slope multiplies


def along(stencil: Array, values: Array) -> Array:
    """Apply a stencil of five nodes to the first axis of `values`."""
    padded = jnp.pad(values, [(2, 2)] + [(0, 0)] * (values.ndim - 1))
    terms = (stencil[i] * padded[i : i + len(values)] for i in range(5))
    return functools.reduce(operator.add, terms)


def transposed(stencil: Array) -> Array:
    """The stencil (neighbour, node, contract) of the transposed matrix."""
    padded = jnp.pad(stencil, [(0, 0), (2, 2), (0, 0)])
    return jnp.stack([padded[4 - i, i : i + stencil.shape[1]] for i in range(5)])


def _stencils(nodes: Array, share: Array) -> tuple[Array, Array]:
    """Two derivatives by the chain rule through the index, with a `share` of the wide differences.

    The nodes' own derivatives are taken in the same way, so that a forward is priced exactly.
    """
    first, second = (
        narrow[:, None, None] + (wide - narrow)[:, None, None] * share[None]
        for narrow, wide in zip(_NARROW.astype(nodes.dtype), _WIDE.astype(nodes.dtype), strict=True)
    )
    index = np.arange(len(nodes))[:, None]
    scale = jnp.where((index > 0) & (index < len(nodes) - 1), 1, 0).astype(nodes.dtype)
    scale /= along(first, nodes)
    bend = materialised(along(second, nodes) * scale)
    return first * scale[None], (second - bend[None] * first) * scale[None] ** 2


def spread(model: Heston, expiry: Any, xp: Any) -> tuple[Any, Any]:
    """The expected total variance, and the length of the tails, which σ makes exponential."""
    decay = xp.maximum(model.kappa * expiry, 1e-12)
    effective_time = expiry * -xp.expm1(-decay) / decay
    variance = model.theta * expiry + (model.v0 - model.theta) * effective_time
    # The floor, 4e-10 in float64 and 7e-5 in float32, keeps the nodes apart at zero variance.
    return variance + float(xp.finfo(variance.dtype).eps) ** 0.6, model.sigma * effective_time / 2


def zero_variance_score(model: Heston, expiry: Any, xp: Any = jnp) -> Any:
    """A score from 0, for a steady variance, to 1, for a variance that is mostly near zero.

    While the variance is near zero the stock hardly moves, so kinks and the exercise boundary stay
    sharp. `xp` is `numpy` or `jax.numpy`.
    """
    variance, tail = spread(model, expiry, xp)
    return _TAIL_WEIGHT * tail**2 / (variance + _TAIL_WEIGHT * tail**2)


def stock_axis(
    model: Heston, jumps: Jumps | None, expiry: Array, spot: Array, strikes: Array, steps: int
) -> StockAxis:
    """Place the stock nodes. `strikes` are the lowest and highest that are ever at the money."""
    variance, tail = spread(model, expiry, jnp)
    reach = jnp.minimum(_STOCK_REACH * jnp.sqrt(variance + tail**2) + variance / 2, _FURTHEST)
    ends = jnp.clip(
        jnp.log(strikes / spot[None]), -_STRIKE_REACH * reach[None], _STRIKE_REACH * reach[None]
    )
    low, high = jnp.minimum(ends[0], 0), jnp.maximum(ends[1], 0)
    middle, reach = (low + high) / 2, reach + (high - low) / 4
    # Cells are nearly even from the spot to the strike, and widen as a sinh beyond. The more time
    # the variance spends near zero, the more they concentrate at the spot, and the less room a
    # negative ρ needs above it.
    focus = _FOCUS * zero_variance_score(model, expiry)
    centre, rising = middle * (1 - focus), 1 + 0.6 * focus * jnp.minimum(model.rho, 0)
    # The cells are nearly even within `scale` of the centre. That is 0.8 standard deviations, with
    # the deviation capped at 0.5, and more if the strike is far. A smaller scale refines the centre
    # at the cost of the tails.
    core = jnp.minimum(variance, 0.25) * (1 - focus) ** 2
    scale = 0.8 * jnp.sqrt(core + (high - low) ** 2 / 16)
    below, above = reach, reach * rising
    if jumps is not None:
        reaches = jump_reach(jumps, expiry, (below, above))
        below, above = (jnp.minimum(x, _FURTHEST) for x in reaches)
        scale = jnp.hypot(scale, jump_width(jumps, expiry))
    marks = jnp.stack([middle - below, middle + above, 0 * middle])
    bottom, top, at = jnp.arcsinh((marks - centre[None]) / scale[None])
    step = (top - bottom) / (steps - 1)
    spot_index = jnp.round((at - bottom) / step) + 1
    index = np.arange(steps + 1, dtype=spot.dtype)[:, None]
    rise = jnp.exp(at[None] + (index - spot_index[None]) * step[None])
    logs = centre[None] + scale[None] * (rise - 1 / rise) / 2
    nodes = materialised(jnp.where(index > 0, spot[None] * jnp.exp(logs), 0))

    # Five-point stencils are of fourth order, but unstable where the cells widen fast. There they
    # are blended into three-point ones. The blend runs from cells of 1/3 in log stock to cells of
    # 1/2.
    width = (scale * step)[None] * (rise + 1 / rise) / 2
    share = jnp.where((index > 2) & (index < steps - 1), jnp.clip(3 - 6 * width, 0, 1), 0)
    near = _stencils(nodes, jnp.zeros_like(share))[1][1:4]
    return StockAxis(nodes, spot_index.astype(jnp.int32), *_stencils(nodes, share), near)


@cached
def chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Lobatto points on [0, 1], and the matrix that differentiates a polynomial at them."""
    points = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    weights = barycentric_weights(points)
    matrix = weights[None] / weights[:, None] / (points[:, None] - points[None] + np.eye(count))
    return points, matrix - np.diag(matrix.sum(axis=1))


def differences(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of the first and the second derivative on `count` Chebyshev points."""
    first = chebyshev(count)[1]
    return first, first @ first


def variance_axis(model: Heston, expiry: Array, count: int) -> VarianceAxis:
    effective_time = decay_integral(model, expiry)
    final = jnp.maximum(model.v0 + (model.theta - model.v0) * model.kappa * effective_time, 0)
    least, most = jnp.minimum(model.v0, final), jnp.maximum(model.v0, final) + 1e-8
    # √v moves roughly like a Brownian motion with this standard deviation.
    noise = model.sigma * jnp.sqrt(effective_time) / 2
    # The margins of 20% and 10% in vol keep the axis open when σ is zero.
    low = jnp.maximum(0.8 * jnp.sqrt(least) - (_VARIANCE_REACH + 1) * noise, 0) ** 2
    high = (1.1 * jnp.sqrt(most) + _VARIANCE_REACH * noise) ** 2
    # The axis is about linear in v below the offset, and logarithmic above. An offset near the
    # typical variance keeps nodes both at zero and in the long upper tail.
    offset = 0.45 * (least + most + 0.4 * noise**2)
    width, rise = jnp.log1p((jnp.stack([high, model.v0]) - low[None]) / (low + offset)[None])
    # The polynomial oscillates between its nodes near the exercise boundary, so the axis is warped
    # to put a node at v0.
    points = chebyshev(count)[0].astype(low.dtype)[:, None]
    wanted = points[1:-1] / (1 - points[1:-1]) * ((width - rise) / rise)[None]
    nearest = jnp.argmin(jnp.maximum(wanted, 1 / wanted), axis=0)
    warp = jnp.take_along_axis(wanted, nearest[None], axis=0)[0]
    warp = jnp.where(warp < _MAX_WARP, warp, 1)
    shares = points / (points + warp[None] * (1 - points))
    nodes = low[None] + (low + offset)[None] * jnp.expm1(shares * width[None])
    return VarianceAxis(materialised(nodes), offset, width, warp)


def variance_terms(axis: VarianceAxis, model: Heston) -> VarianceTerms:
    """The equation's terms that have a derivative in the variance.

    At v = 0 the equation holds as it stands, whether or not the variance can get there. At any
    other end the variance has no noise, and no drift that would take it off the axis.
    """
    v, points = axis.nodes, chebyshev(len(axis.nodes))[0]
    s, warp, shifted = points.astype(v.dtype)[:, None], axis.warp[None], v + axis.offset[None]
    run = s + warp * (1 - s)
    stretch = run**2 / (warp * axis.width[None] * shifted)  # ds/dv
    bend = 2 * (1 - warp) / run * stretch - 1 / shifted  # d log(stretch) / dv
    noise = jnp.where((s == 0) | (s == 1), 0, model.sigma[None] * v)
    drift = model.kappa[None] * (model.theta[None] - v)
    drift = jnp.where(((s == 0) & (drift < 0)) | ((s == 1) & (drift > 0)), 0, drift)
    diffusion = model.sigma[None] / 2 * noise
    factors = drift + diffusion * bend, diffusion * stretch, model.rho[None] * noise
    return VarianceTerms(*(x * stretch for x in factors))


def variance_weights(axis: VarianceAxis, v: Array) -> Array:
    """(node, contract): the share of each node in the interpolating polynomial at `v`."""
    points, low = chebyshev(len(axis.nodes))[0], axis.nodes[0]
    rise = jnp.log1p((v - low) / (low + axis.offset))
    place = axis.warp * rise / (axis.width - rise + axis.warp * rise)
    gaps = place[None] - points.astype(v.dtype)[:, None]
    factors = jnp.where(np.eye(len(points), dtype=bool)[..., None], 1, gaps[:, None])
    weights = jnp.asarray(barycentric_weights(points)[:, None], v.dtype)
    return functools.reduce(operator.mul, factors, weights)
