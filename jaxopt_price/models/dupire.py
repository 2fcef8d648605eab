"""A local vol that is tabulated by time and by the stock over its forward."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..market.state import Market, escrow, growth
from ..numerics import safe
from ..numerics.pytrees import pytree
from .local import LocalVol

# The vol at an instant is taken as the mean over this many years.
_INSTANT = 1e-4


class VarianceTable(NamedTuple):
    """Dupire's local variance, by time and by k = log(stock / forward).

    Columns lie at even steps of asinh(k / scale), up to ±`reach`. The variance is extrapolated flat
    beyond the last row and the outer columns.
    """

    times: Array  # (row + 1), from zero
    totals: Array  # (row + 1, column): the local variance, integrated up to each time
    scale: Array
    reach: Array
    forwards: Market


def _accrued(table: VarianceTable, t: Array) -> Array:
    row = jnp.sum(table.times[1:-1] <= t)
    share = (t - table.times[row]) / (table.times[row + 1] - table.times[row])
    return table.totals[row] + share * (table.totals[row + 1] - table.totals[row])


def _mean_vol(table: VarianceTable, risky: Array, owed: Array, early: Array, late: Array) -> Array:
    late = jnp.where(late > early, late, early + _INSTANT)
    mean = (_accrued(table, late) - _accrued(table, early)) / (late - early)
    market, t = jax.tree.map(lambda x: jnp.asarray(x)[None], (table.forwards, (early + late) / 2))
    forward = ((market.spot - escrow(market, t, 0 * t)) * growth(market, t))[0] - owed
    tiny, last = 1e-9 * table.forwards.spot, len(mean) - 1
    k = jnp.log(safe.at_least(risky, tiny) / safe.at_least(forward, tiny))
    at = jnp.clip((jnp.arcsinh(k / table.scale) / table.reach + 1) * (last / 2), 0, last)
    column = jnp.clip(at.astype(jnp.int32), 0, last - 1)
    between = mean[column] + (at - column) * (mean[column + 1] - mean[column])
    return safe.sqrt(safe.at_least(between, 0))


def tabulated_vol(table: VarianceTable, spot: Array, time: Array) -> Array:
    table, spot, time = jax.tree.map(jnp.asarray, (table, spot, time))
    return _mean_vol(table, spot, jnp.zeros_like(time), time, time)


@pytree()
class DupireVol(LocalVol):
    """The local vol of `VolSurface.local_market`, whose `params` is a `VarianceTable`.

    The vol jumps at each of the surface's expiries, so a time step needs its mean, not a sample.
    """

    def _on_nodes(self, risky: Array, owed: Array, time: Array, span: tuple[Array, Array]) -> Array:
        by_contract = jax.vmap(_mean_vol, in_axes=(0, 1, 0, 0, 0), out_axes=1)
        vols = by_contract(self.params, risky, owed, *(t + self.start for t in span))
        return (vols + self.shift[None]) ** 2

    def _total_variances(self) -> tuple[Array, Array, Array]:
        times, totals = self.params.times, self.params.totals
        return times, totals[..., totals.shape[-1] // 2], self.start


def market_of(table: VarianceTable) -> Market:
    return replace(table.forwards, vol=DupireVol(tabulated_vol, table))  # type: ignore[call-arg]
