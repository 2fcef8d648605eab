"""Evaluate the vols of mixture or SVI smiles at many points."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .batching import Groups, map_padded
from .smiles import Mixture, Svi

# Points are packed in rows of `_POINTS` that lie between the same two expiries, and evaluated
# `_TILE` at a time. Longer rows share more set-up, and shorter tiles waste less work on padding.
# Traced points are evaluated `_TRACED_TILE` at a time, which bounds the memory.
_TILE, _POINTS, _TRACED_TILE = 8, 128, 512
# Each row of points carries two expiries' weights, so to bound memory only so many are built.
_ROWS = 4096
# At expiry the vol no longer matters and has no limit, so it is read a minute before.
MINUTE = 1 / (365 * 24 * 60)


def _vol(smiles: Mixture | Svi, times: Array) -> Callable[[Array, Array], Array]:
    total_variance = smiles.over(times)

    def vol(k: Array, expiry: Array) -> Array:
        t = jnp.where(expiry < MINUTE, MINUTE, expiry)
        return jnp.sqrt(total_variance(k, t) / t) * jnp.where(expiry < 0, jnp.nan, 1)

    return vol


@jax.jit
def traced_vols(smiles: Mixture | Svi, times: Array, k: Array, expiry: Array) -> Array:
    vol = _vol(smiles, times)
    return lax.map(lambda point: vol(*point), (k, expiry), batch_size=_TRACED_TILE)


def _in_period(
    earlier: Any, later: Any, ends: Array, k: Array, expiry: Array, used: Array
) -> Array:
    """Return the vols at the first `used` points, from the smiles at their period's two `ends`."""
    smiles = jax.tree.map(lambda *x: jnp.stack(x), earlier, later)
    if isinstance(smiles, Mixture):
        smiles = replace(smiles, nodes=later.nodes)
    vol, points = jax.vmap(_vol(smiles, ends)), [x.reshape(-1, _TILE) for x in (k, expiry)]

    def fill(i: Array, vols: Array) -> Array:
        return vols.at[i].set(vol(*(x[i] for x in points)))

    tiles = (used.astype(jnp.int32) + _TILE - 1) // _TILE
    return lax.fori_loop(0, tiles, fill, jnp.zeros_like(points[0])).ravel()


def _of_expiries(smiles: Any, chain: np.ndarray, expiry: np.ndarray) -> Any:
    """Select a row for each of these expiries from the concatenated smiles of several surfaces."""
    if isinstance(smiles, Svi):
        return smiles.of_expiries(expiry)
    weights, variances = smiles.weights[expiry], smiles.variances[expiry]
    return Mixture(
        nodes=smiles.nodes.reshape(-1, weights.shape[1])[chain],
        weights=weights,
        variances=variances,
    )


def plain_vols(
    smiles: Sequence[Any],
    times: Sequence[Any],
    chain: np.ndarray,
    k: np.ndarray,
    expiry: np.ndarray,
) -> np.ndarray:
    """Return each point's vol on the surface numbered `chain`, with one compiled program.

    The `smiles`, with their `times`, are all SVI or all mixtures with equally many nodes.
    """
    vols = np.empty(len(k), jax.dtypes.canonicalize_dtype(float))
    joined = jax.tree.map(lambda *x: np.concatenate(x, dtype=float), *smiles)
    surfaces = Groups(np.repeat(np.arange(len(times)), [*map(len, times)]), len(times))
    listed = np.concatenate(times, dtype=float)
    period = (surfaces.table(listed)[chain] < np.maximum(expiry, MINUTE)[:, None]).sum(axis=1)
    order = np.lexsort((period, chain))
    periods = Groups.of_runs(chain[order], period[order])
    rows = Groups.of_runs(periods.ids, periods.places // _POINTS)
    for start in range(0, rows.count, _ROWS):
        first, used = rows.starts[start : start + _ROWS], rows.sizes[start : start + _ROWS]
        points = order[first[:, None] + np.minimum(np.arange(_POINTS), used[:, None] - 1)]
        own, place = chain[points[:, 0]], period[points[:, 0]]
        # Before the first expiry and after the last only one smile is needed, so it is used twice.
        before, after = place == 0, place == surfaces.sizes[own]
        pair = surfaces.starts[own] + np.stack([place - 1 + before, place - after])
        ends = (listed[pair] * np.stack([1 - after / 2, 1 + before])).T
        sides = (_of_expiries(joined, own, x) for x in pair)
        found = map_padded(_in_period, *sides, ends, k[points], expiry[points], used)
        real = np.arange(_POINTS) < used[:, None]
        vols[points[real]] = found[real]
    return vols
