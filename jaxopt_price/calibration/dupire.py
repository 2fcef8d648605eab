"""Dupire's (1994) local vol of a fitted surface."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..market import Market, RateCurve
from ..models.dupire import VarianceTable, market_of
from ..numerics.closures import is_tracing
from ..numerics.normal import cdf, pdf
from ..runtime.batch import is_traced
from .carry import to_expiry
from .errors import SurfaceError
from .premiums import with_premiums
from .queries import over_blacks
from .smiles import Mixture, Svi, Variance

# The table of local variance has this many columns in log-moneyness, which reach this many standard
# deviations of the last expiry. More columns or rows resolve the local vol better, but every
# contract that is priced carries the table.
_COLUMNS, _STDS = 320, 6
# The density can nearly vanish in places, so each column averages it on a grid this much finer.
_OVERSAMPLING = 3
# About `_ROWS` rows are spaced evenly in log time between the expiries. `_EARLY_ROWS` more lie
# before the first expiry, down to the share `_EARLIEST` of it.
_ROWS, _EARLY_ROWS, _EARLIEST = 192, 48, 5e-4
# Far in the wings the density has gaps, where local variance is unbounded. It is clipped to vols
# from 0.01% to 2,000%.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-8, 400.0
_ROUNDING = 1e-9


def _mixture_variance(smiles: Mixture, expiries: Array, k: Array, times: Array) -> Array:
    """Return Dupire's local variance, 2 (∂C/∂t) / (K² ∂²C/∂K²), with the shape (time, k)."""
    places = np.arange(1 - _OVERSAMPLING, _OVERSAMPLING * len(k)) / _OVERSAMPLING
    k, hat = jnp.interp(places, np.arange(len(k)), k), 1 - abs(places[: 2 * _OVERSAMPLING - 1])
    law, strikes, side = smiles.law(expiries), jnp.exp(k), jnp.where(k < 0, -1, 1)[None]

    def row(t: Array) -> Array:
        (nodes, log_masses, variance), (speeds, _, rate) = jax.jvp(law, (t,), (jnp.ones_like(t),))
        masses, total_std = jnp.exp(log_masses), jnp.sqrt(variance)
        d = (jnp.log(nodes)[:, None] - k[None]) / total_std + total_std / 2
        # The nodes' mean is constant, so each strike can sum over its own tail alone.
        flow = (masses * speeds) @ (side * cdf(side * d))
        density = strikes * (masses @ pdf(d - total_std)) / total_std
        flow, density = (jnp.convolve(x, hat, "valid")[::_OVERSAMPLING] for x in (flow, density))
        return rate + 2 * jnp.maximum(flow, 0) / (density + jnp.finfo(d.dtype).tiny ** 0.8)

    return lax.map(row, times)


def _svi_terms(total: Variance, k: Array, t: Array) -> tuple[Array, Array]:
    """Return ∂w/∂t for the total variance w, and the density relative to Black's.

    Local variance is the first over the second.
    """

    def with_slope(k: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda k: total(k, t), (k,), (jnp.ones_like(k),))

    (w, slope), (_, curvature) = jax.jvp(with_slope, (k,), (jnp.ones_like(k),))
    density = over_blacks(k, w, slope, curvature)
    return jax.jvp(lambda t: total(k, t), (t,), (jnp.ones_like(t),))[1], density


@jax.jit
def _tabulate(
    smiles: Mixture | Svi, expiries: Array
) -> tuple[tuple[Array, Array, Array, Array], Any]:
    """Return the arrays of the variance table, and for SVI the worst point of each arbitrage."""
    if isinstance(smiles, Svi):
        variances = smiles.at_expiries(jnp.zeros_like(expiries))
    else:
        variances = smiles.variances + smiles.weights @ jnp.log(smiles.nodes) ** 2
    first, last = jnp.sqrt(variances[0]), jnp.sqrt(variances.max())
    knots, rows = jnp.append(expiries, 1.5 * expiries[-1]), max(3, _ROWS // len(expiries))
    early = knots[0] * np.append(0, np.geomspace(_EARLIEST, 1, _EARLY_ROWS)[:-1])
    later = knots[:-1, None] * (knots[1:] / knots[:-1])[:, None] ** (np.arange(rows)[None] / rows)
    times = jnp.concatenate([early, later.ravel(), knots[-1:]])
    middles = (times[:-1] + times[1:]) / 2
    scale = first / 2
    reach = jnp.arcsinh(_STDS * last / scale)

    def columns(count: int) -> Array:
        return scale * jnp.sinh(reach * np.linspace(-1, 1, count))

    worst = {}
    if isinstance(smiles, Svi):
        terms = jax.vmap(jax.vmap(partial(_svi_terms, smiles.over(expiries)), (0, None)), (None, 0))
        k, t = columns(2 * _COLUMNS - 1), jnp.concatenate([middles, times[1:]])
        growth, density = terms(k, t)
        local = (growth / jnp.maximum(density, _ROUNDING))[: len(middles), ::2]
        for kind, x in (("calendar", growth), ("butterfly", density)):
            row, column = jnp.unravel_index(jnp.argmin(x), x.shape)
            worst[kind] = ~(x[row, column] >= -_ROUNDING), k[column], t[row]
            local = jnp.where(worst[kind][0], jnp.nan, local)
    else:
        local = _mixture_variance(smiles, expiries, columns(_COLUMNS), middles)
    local = jnp.clip(local, _LEAST_VARIANCE, _MOST_VARIANCE)
    totals = jnp.pad(jnp.cumsum(local * jnp.diff(times)[:, None], axis=0), [(1, 0), (0, 0)])
    return (times, totals, scale, reach), worst


def local_market(surface: Any) -> Market:
    """See `VolSurface.local_market`."""
    if not isinstance(surface.smiles, Mixture | Svi):
        raise SurfaceError(
            "a local vol needs a mixture or SVI surface: price any other with surface.market"
        )
    if surface.clock is not None:
        raise SurfaceError(
            "a local vol needs a surface on calendar time: fit it without a calendar or events"
        )
    traced = is_traced(surface)
    if is_tracing() and not traced:
        # A new thread is outside the caller's trace, and so computes at once.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(jax.enable_x64(jax.enable_x64.value)(local_market), surface).result()
    xp = jnp if traced else np
    expiries = xp.asarray(surface.times, float)
    # Densities in the wings underflow in float32, so they are found in float64 if that is allowed.
    with jax.enable_x64(jax.enable_x64.value or not traced):
        found = _tabulate(surface.smiles, expiries)
    numbers, worst = found if traced else jax.tree.map(np.asarray, found)
    for kind, (broken, k, t) in worst.items():
        if not traced and broken:
            raise SurfaceError(
                f"the surface has no local vol: it has {kind} arbitrage, worst at strike "
                f"{float(surface.forward(t)) * np.exp(k):.6g} and expiry {t:.4g}; "
                "fit it with model='mixture', which has none"
            )

    def curve(levels: Any, tail: Any = None) -> RateCurve:
        # A curve keeps its last forward rate, so one more pillar gives it the surface's.
        times = xp.append(expiries, 2 * expiries[-1])
        return RateCurve(times, to_expiry(expiries, xp.asarray(levels, float), times, xp, tail))

    forwards = Market(
        spot=xp.asarray(surface.spot, float),
        rate=curve(surface.rates),
        dividend_yield=curve(surface.yields, surface.tail_yield),
        dividends=surface.dividends,
    )
    times, totals, scale, reach = numbers
    table = VarianceTable(times, totals, scale, reach, forwards)
    table = with_premiums(surface, table) if surface.american else table
    return market_of(table)
