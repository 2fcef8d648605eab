"""How far a grid must reach, and how fast its cells may grow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...contracts import American, Option, sign
from ...market import LocalVol, Market
from ...market.curves import variance
from ...market.dupire import DupireVol
from ...market.nonlinear import NonlinearVol
from ...market.state import carry
from ...market.volatility import local_vol
from .events import Segments, is_escrowed

# Default edges lie at these quantiles of the terminal distribution, 3e-6 from either end.
_DEVIATIONS = 4.5
# However high the vol, the value is linear in spot to 1e-6 this far away in log spot.
_WIDEST = 14.0
# The most drift, in deviations over the life, that central differences resolve on a default grid.
_DRIFT_KEPT = 6.0
# Dividends can take the stock to zero, and the value is linear only well below one of them.
_WIPED_OUT = 1e-3


class Extent(NamedTuple):
    low: Array
    high: Array
    # These three are lengths in the grid's space: log spot, or spot.
    scale: Array  # within which cells stay small
    deviation: Array  # at expiry
    least: Array  # a scale any smaller would turn rounding into gamma
    kept: Array | None  # as in `Grid`


def _least(spot: Array) -> float:
    return 1e-4 if spot.dtype == jnp.float64 else 2e-3


def _deviations(option: Option, market: Market, spot: Array) -> tuple[Array, Array, Array]:
    """The standard deviation of the terminal log spot: below, at and above the money."""
    vol, expiry = market.vol, option.expiry
    if isinstance(vol, LocalVol):

        def deviation(spots: Array) -> Array:
            if isinstance(vol, DupireVol):
                return vol.mean_vol(spots, 0 * expiry, 0 * expiry, expiry) * jnp.sqrt(expiry)[None]
            squares = [
                local_vol(vol, spots, share * expiry) ** 2 for share in (1 / 6, 1 / 2, 5 / 6)
            ]
            return jnp.sqrt(sum(squares) / 3 * expiry[None])

        middle = deviation(spot[None])[0]
        wings = deviation(spot[None] * jnp.exp(2 * jnp.stack([-middle, middle])))
        below, above = jnp.clip(wings, middle[None], 3 * middle[None])
        return below, middle, above
    if isinstance(vol, NonlinearVol):
        peak = option.strike / jnp.maximum(vol.vol * jnp.sqrt(2 * jnp.pi * expiry), 1e-6)
        squared = vol.variance(peak[None], option.strike[None], jnp.ones_like(spot))[0]
        return (jnp.sqrt(squared * expiry),) * 3
    return (jnp.sqrt(variance(vol, expiry)),) * 3


def lognormal_extent(
    space: str, option: Option, market: Market, dates: Segments, spots: Array, free: bool
) -> Extent:
    """`free` says that no bound is given, so the nodes may move."""
    spot, expiry, least = spots[0], option.expiry, _least(spots)
    below, middle, above = (jnp.maximum(x, least) for x in _deviations(option, market, spot))

    drift, kept = carry(market, expiry), None
    if space == "heat":
        drift, kept = middle**2 / 2, jnp.zeros_like(spot)
    elif space == "log" and free:
        # Nodes that follow the forward need no drift term, so any vol works. But a drift away from
        # the exercise region pins the boundary in place, which still nodes resolve better.
        pinned = (sign(option) * drift < 0) & isinstance(option.exercise, American)
        drift = jnp.where(pinned, jnp.clip(drift, -_DRIFT_KEPT * middle, _DRIFT_KEPT * middle), 0)
        kept = drift / jnp.where(expiry > 0, expiry, 1)

    owed = jnp.zeros_like(spot) if is_escrowed(market) else dates.later[-1]
    lowest = spots.min(axis=0)
    low = lowest * jnp.exp(-jnp.minimum(_DEVIATIONS * below - jnp.minimum(drift, 0), _WIDEST))
    wiped_out = jnp.minimum(low, _WIPED_OUT * lowest)
    low = jnp.maximum(low - owed * jnp.exp(jnp.minimum(drift, 0)), wiped_out) * dates.kept[0]
    high = spots.max(axis=0) * jnp.exp(
        jnp.minimum(_DEVIATIONS * above + jnp.maximum(drift, 0), _WIDEST)
    )
    middle = jnp.minimum(middle, 2)
    scale = jnp.hypot(middle, jnp.minimum(owed / spot + 1 - dates.kept[0], 0.5))
    unit = spot if space == "spot" else jnp.ones_like(spot)
    return Extent(low, high, scale * unit, middle * unit, least * unit, kept)


def normal_extent(option: Option, market: Market, spots: Array, free: bool) -> Extent:
    """Free nodes follow the forward, which leaves the heat equation."""
    growth = jnp.exp(carry(market, option.expiry))
    deviation = market.vol.vol * jnp.sqrt(option.expiry)
    deviation /= growth if free else jnp.minimum(growth, 1)
    size = abs(spots[0]) + abs(option.strike) + deviation
    least = _least(spots) * jnp.where(size > 0, size, 1)
    deviation = jnp.maximum(deviation, least)
    spots = spots if free else jnp.concatenate([spots, spots * growth[None]])
    reach = _DEVIATIONS * deviation
    low, high = spots.min(axis=0) - reach, spots.max(axis=0) + reach
    return Extent(low, high, deviation, deviation, least, jnp.zeros_like(low) if free else None)
