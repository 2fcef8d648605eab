"""Many small dense linear systems at once, one per element of the last axis."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax


def _eliminate(matrix: Array, rhs: Array) -> Array:
    n = len(matrix)
    rows = jnp.arange(n)[:, None, None]

    def step(k: Array, system: Array) -> Array:
        row = lax.dynamic_index_in_dim(system, k, 0)
        row = row * (1 / lax.dynamic_index_in_dim(row, k, 1))
        return jnp.where(rows == k, row, system - lax.dynamic_index_in_dim(system, k, 1) * row)

    # On an accelerator a loop's own counter would take most of the launches.
    system = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    rolled, unrolled = (partial(lax.fori_loop, 0, n, step, unroll=x) for x in (False, True))
    return lax.platform_dependent(system, cpu=rolled, default=unrolled)[:, n]


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve `matrix` (n, n, system) for `rhs` (n, system) by Gauss-Jordan elimination.

    There is no pivoting, so the diagonal must dominate. This runs across the systems in SIMD lanes,
    whereas LAPACK would be called once for each.
    """
    return lax.custom_linear_solve(
        lambda x: jnp.sum(matrix * x[None], axis=1),
        rhs,
        lambda _, b: _eliminate(matrix, b),
        lambda _, b: _eliminate(matrix.swapaxes(0, 1), b),
    )


def inverse(matrix: Array) -> Array:
    """The inverse of `matrix` (n, n, system), by the same elimination, done in place."""
    rows = jnp.arange(len(matrix))[:, None, None]
    columns = rows.swapaxes(0, 1)

    def step(k: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, k, axis) for axis in (0, 1))
        row = jnp.where(columns == k, 1, row) / lax.dynamic_index_in_dim(row, k, 1)
        return jnp.where(rows == k, row, jnp.where(columns == k, 0, table) - column * row)

    return lax.fori_loop(0, len(matrix), step, matrix)
