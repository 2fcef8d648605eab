"""The excess and its derivatives at given spots, from today's nodes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .grid import MARGIN, Grid


class Stencil(NamedTuple):
    """Which five nodes each spot is read from."""

    middle: Array
    shift: Array  # from the nearest node, away from the exercise region
    deep: Array  # whether the spot is well inside that region


def _around(values: Array, j: Array) -> Array:
    """The values at five nodes around each j: (node, spot)."""
    first = jnp.clip(j + (MARGIN - 2), 0, len(values) - 5).astype(jnp.uint32)
    if len(j) == 1:  # a slice, whose transpose fits one compiled kernel
        return lax.dynamic_slice(values, (first[0],), (5,))[:, None]
    return values.at[first[None] + np.arange(5, dtype=np.uint32)[:, None]].get(mode="clip")


def choose_stencil(grid: Grid, values: Array, x: Array, costly: Array) -> Stencil:
    """Choose the nearest nodes that are not exercised. Exercise can pay only where `costly`."""
    nearest = jnp.round(lax.stop_gradient(grid.position(x))).astype(jnp.int32)
    stopped = costly[None] & (_around(values, nearest) <= 0)
    count = jnp.sum(stopped, axis=0, dtype=jnp.int32)
    shift = jnp.where(stopped[0] == stopped[4], 0, jnp.where(stopped[0], count, -count))
    middle = jnp.clip(nearest + shift, 2, grid.size - 3)
    return Stencil(middle, shift, stopped[1] & stopped[2] & stopped[3])


def read(grid: Grid, values: Array, x: Array, stencil: Stencil) -> tuple[Array, Array]:
    """The excess's Taylor coefficients up to the cube (power, spot), and where it is exercised.

    The polynomial is in x and not in its log, so that a linear value is exact.
    """
    steps = np.arange(-2, 3, dtype=np.int32)[:, None]
    cells = (stencil.middle[None] + steps).astype(x.dtype) - grid.position(x)[None]
    offsets = jnp.expm1(cells * grid.cell) / grid.cell
    near = differences = _around(values, stencil.middle)
    newton = [differences[0]]
    for order in range(1, 5):
        differences = (differences[1:] - differences[:-1]) / (offsets[order:] - offsets[:-order])
        newton.append(differences[0])
    terms: list[Any] = [newton[4]]
    for k in range(3, -1, -1):
        terms = [a - offsets[k] * b for a, b in zip([newton[k], *terms], [*terms, 0], strict=True)]
    # On very narrow cells, rounding alone would show as gamma.
    curved = abs(terms[2]) > 16 * float(jnp.finfo(x.dtype).eps) * abs(near[2])
    terms[2:] = [jnp.where(curved, term, 0) for term in terms[2:]]
    # Past its lowest point the polynomial has crossed the boundary.
    past = (abs(stencil.shift) > 1) & (terms[1] * stencil.shift.astype(x.dtype) <= 0)
    unit = 1 / (x * grid.cell)
    return jnp.stack([term * unit**k for k, term in enumerate(terms[:4])]), past | stencil.deep
