"""The Black-Scholes operator on a grid, integrated over one time step, and its edge rules.

Discounting is exact and applied apart, so the operator is ½ variance S² V_SS + drift S V_S.
Differences are taken in S whatever the spacing: a value linear in spot is then exact.
Under normal vol, read 1 for S² throughout.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...market import Market
from ...market.state import is_normal
from ...models.interfaces import LocalVarianceModel, NonlinearVol
from ...numerics.materialise import materialised
from ...numerics.reverse_mode import saved_for_backward
from ...numerics.safe import at_least
from ...numerics.surrogate import slopes_only
from ...numerics.tridiagonal import following, previous
from .grid import Grid
from .local_vol import Accrued, variance_between

EDGES = ("dirichlet", "linear", "one-sided")


class Stencil(NamedTuple):
    """Weights on the differences to the previous and the following node."""

    second: tuple[Array, Array]  # of S² V_SS; zero in the edge rows
    first: tuple[Array, Array]  # of S V_S
    # An edge row governs V_edge - tie V_neighbour. With one-sided differences the edge shares its
    # neighbour's V_SS, which this combination cancels, so the system stays tridiagonal.
    tie: tuple[Array, Array]
    cells: tuple[Array, Array]  # half the signed relative widths on either side


class MarketAtTime(NamedTuple):
    """The market at one time, per contract."""

    t: Array
    interest: Array  # accrued from today
    carry: Array
    drift: Array  # the carry, less what jumps supply of it
    frame: Array
    variance: Array  # zero unless it is the same at every node
    growth: Array  # of cash from here to expiry
    escrow: Array
    to_forward: Array  # from a node's spot today to its forward for expiry
    local: Accrued | None  # under a local vol that varies in time
    edges: Any = None  # (2, contract): the values far from the strike, once the nodes are known


def is_edge(rows: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.arange(rows)[:, None]
    return index == 0, index == rows - 1


def make_stencil(grid: Grid, edges: str) -> Stencil:
    if grid.spacing.space != "heat":
        return stencil_on(grid.points, grid.spacing.normal, edges)
    none, width = jnp.zeros_like(grid.points), grid.placement.step * grid.placement.scale
    weight = jnp.pad(jnp.broadcast_to(1 / width**2, none[2:].shape), [(1, 1), (0, 0)])
    tie = none[:1] + int(edges == "one-sided")
    return Stencil((weight, weight), (none, none), (tie, tie), (none, none))


def stencil_on(x: Array, normal: bool, edges: str) -> Stencil:
    gaps = jnp.diff(x, axis=0)
    back, ahead, inner = gaps[:-1], gaps[1:], x[1:-1]
    zero = jnp.zeros_like(x[:1])

    def rows(middle: Array, top: Array = zero, bottom: Array = zero) -> Array:
        return jnp.concatenate([top, middle, bottom])

    ties, level = (zero, zero), jnp.ones_like(x) if normal else x
    if edges == "one-sided":
        ties = ((level[:1] / level[1:2]) ** 2, (level[-1:] / level[-2:-1]) ** 2)
    square = level[1:-1] ** 2
    to_back, to_ahead = 1 / (back * (back + ahead)), 1 / (ahead * (back + ahead))
    half = inner / (2 * square)
    top, bottom = (x[:1] - ties[0] * x[1:2]) / gaps[:1], (ties[1] * x[-2:-1] - x[-1:]) / gaps[-1:]
    if edges == "dirichlet":
        top = bottom = zero
    return Stencil(
        (rows(2 * square * to_back), rows(2 * square * to_ahead)),
        (rows(-ahead * inner * to_back, bottom=bottom), rows(back * inner * to_ahead, top=top)),
        ties,
        (rows(ahead * half), rows(-back * half)),
    )


def apply(weights: tuple[Array, Array], values: Array) -> Array:
    return weights[0] * (previous(values) - values) + weights[1] * (following(values) - values)


def weights(stencil: Stencil, variance: Array, drift: Array) -> tuple[Array, Array]:
    """Central differences, with just enough added diffusion that no inner weight is negative."""
    drift = drift[None]
    half = at_least(variance / 2, jnp.maximum(drift * stencil.cells[0], drift * stencil.cells[1]))
    return (
        half * stencil.second[0] + drift * stencil.first[0],
        half * stencil.second[1] + drift * stencil.first[1],
    )


def step_variance(
    grid: Grid,
    stencil: Stencil,
    market: Market,
    span: tuple[MarketAtTime, MarketAtTime],
    at: MarketAtTime,
    values: Array,
) -> tuple[Array, Array]:
    """The variance over the step `span`, with the vol as it is `at` one moment of it.

    The second result is the derivative of variance × gamma in gamma, for Newton's method.
    """
    vol, dt = market.vol, (span[0].t - span[1].t)[None]
    spots = grid.points * jnp.exp(at.frame)[None]
    if isinstance(vol, NonlinearVol):
        gamma = apply(stencil.second, values)
        rate, slope = jax.jvp(lambda g: vol.variance(g, spots, at.growth), (gamma,), (gamma,))
        return rate * dt, (rate + slope) * dt
    if isinstance(vol, LocalVarianceModel):
        # The edge rows have no diffusion, and a model may be singular at zero spot.
        late, early = span
        inner = variance_between(
            vol, spots[1:-1], at.escrow, at.t, (early.t, late.t), (early.local, late.local)
        )
        return (jnp.pad(materialised(saved_for_backward(inner)), [(1, 1), (0, 0)]),) * 2
    if is_normal(market):
        return ((vol.vol / at.to_forward)[None] ** 2 * dt,) * 2
    return ((span[0].variance - span[1].variance)[None],) * 2


def step_drift(grid: Grid, span: tuple[MarketAtTime, MarketAtTime]) -> Array:
    """The drift over a step that the nodes do not follow."""
    late, early = span
    return (late.drift - early.drift) - (late.frame - early.frame)


def tied(stencil: Stencil, values: Array) -> Array:
    """What the edge rows take from their neighbours; zero in the other rows."""
    top, bottom = is_edge(len(values))
    return jnp.where(
        top, stencil.tie[0] * values[1:2], jnp.where(bottom, stencil.tie[1] * values[-2:-1], 0)
    )


def with_edges(values: Array, edges: Array) -> Array:
    """The values with new edge rows. XLA stores the result, so its neighbours are cheap to read."""
    last = lax.dynamic_update_slice_in_dim(values, edges[1:], len(values) - 1, 0)
    return lax.dynamic_update_slice_in_dim(last, edges[:1], 0, 0)


def with_edges_fused(values: Array, edges: Array) -> Array:
    """The same, for a result that is read only once and so need not be stored."""
    # A `where` is faster to compute and an update is faster to transpose, so each does its part.
    top, bottom = is_edge(len(values))
    chosen = jnp.where(top, edges[:1], jnp.where(bottom, edges[1:], values))
    return lax.stop_gradient(chosen) + slopes_only(with_edges(values, edges))
