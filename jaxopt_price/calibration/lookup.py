"""The vols of a smile at many points."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.programs import program
from ..runtime.threads import core_count, for_each
from ..runtime.tiling import Kernel, map_tiles, pad_rows
from .smiles import Mixture, Svi

_TILE, _BLOCK, _TRACED_TILE = 32, 2048, 512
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


def _block(smiles: Mixture | Svi, times: Array, used: Array, k: Array, expiry: Array) -> Array:
    return map_tiles(Kernel(jax.vmap(_vol(smiles, times)), _TILE), (k, expiry), "cpu", used)


def _periods(times: np.ndarray, expiry: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Blocks of points, each with the two expiries that settle its vols, and their times."""
    periods, last = np.searchsorted(times, np.maximum(expiry, MINUTE)), len(times) - 1
    for period in np.unique(periods):
        # Before the first expiry and after the last, one is enough. It stands in for the other.
        if period == 0:
            pair, ends = [0, 0], times[0] * np.array([1, 2.0])
        elif period > last:
            pair, ends = [last, last], times[last] * np.array([0.5, 1])
        else:
            pair, ends = [period - 1, period], times[period - 1 : period + 1]
        points = np.flatnonzero(periods == period)
        for start in range(0, len(points), _BLOCK):
            yield points[start : start + _BLOCK], pair, ends


def plain_vols(smiles: Mixture | Svi, times: Any, k: np.ndarray, expiry: np.ndarray) -> np.ndarray:
    """On every core, by one program for any number of points and of expiries."""
    vols = np.empty(len(k), jax.dtypes.canonicalize_dtype(float))

    def fill(block: tuple[Any, ...]) -> None:
        points, pair, ends = block
        padded = (pad_rows(x[points], _BLOCK, np) for x in (k, expiry))
        found = program(_block)(smiles.of_expiries(pair), ends, np.int32(len(points)), *padded)
        vols[points] = np.asarray(found)[: len(points)]

    for_each(fill, _periods(np.asarray(times, float), expiry), core_count())
    return vols
