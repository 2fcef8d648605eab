"""Adjust a local vol and its forwards until they give the surface's American prices.

A surface takes out the premium for early exercise at a flat vol, and under a skew the premium is
another. The gaps are priced at a few strikes and expiries. Parity at the spot turns a part of them
into a change in the forward, and the rest is fitted by a smooth factor on the local variance.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..contracts import Option
from ..engine import price_rows, run
from ..market import RateCurve
from ..models.dupire import VarianceTable, market_of
from ..numerics.normal import cdf, pdf
from ..runtime.batch import is_traced

_EXPIRIES, _ROUNDS = 10, 2
# The strikes, in standard deviations from the spot. There a put is followed by a call.
_STRIKES, _PUTS = np.array([-2.4, -1.6, -1, -0.5, 0, 0, 0.5, 1, 1.6]), 5
# Each period's factor has bells at these standard deviations of its end, and of this width.
_BELLS, _WIDTH = np.array([-2.5, -1.5, -0.7, 0, 0.7, 1.6]), 0.6
# The standard deviations of a gap's noise, as a share of the variance, and of a factor's log.
_NOISE, _PRIOR = 0.002, 0.1


def _bells(z: Array, blur: Any = 0) -> Array:
    """Weights that add up to one, at `z` standard deviations with a variance of `blur`."""
    bells = jnp.reshape(_BELLS, (1,) * z.ndim + (-1,))
    return jax.nn.softmax(
        -((z[..., None] - bells) ** 2) / (2 * (_WIDTH**2 + blur + 0 * z))[..., None]
    )


@jax.jit
def _adjusted(
    table: VarianceTable, times: Array, k: Array, stds: Array, gaps: Array
) -> tuple[Array, Array]:
    """Return the table's new totals, and the fall in the log forward to each of its pillars.

    `gaps` (expiry, strike) are shares of the discounted forward, at the surface's `stds`.
    """
    d = stds / 2 - k / stds
    deltas, vegas = cdf(d) - (np.arange(len(_STRIKES)) < _PUTS)[None], pdf(d) * stds / 2
    rises = gaps[:, _PUTS] - gaps[:, _PUTS - 1]
    wanted = (gaps - deltas * rises[:, None]) / vegas

    # A price depends on the local variance along a Brownian bridge from the forward to its strike.
    spans, money = jnp.diff(times, prepend=0), stds[:, _PUTS]
    along = jnp.minimum((times - spans / 2)[None] / times[:, None], 1)[:, None]
    bridge = (
        k[..., None] * along / money[None, None],
        (along * (1 - along)) * (stds[..., None] / money[None, None]) ** 2,
    )
    shares = jnp.tril(spans[None] / times[:, None])[:, None, :, None]
    slopes = (shares * _bells(*bridge)).reshape(gaps.size, -1)
    # Far from the money, the grid's own error is a larger part of a price.
    weights = (pdf(d) / (0.4 * _NOISE)).ravel()
    design = slopes * weights[:, None]
    with jax.default_matmul_precision("highest"):
        normal = design.T @ design + jnp.eye(design.shape[1]) / _PRIOR**2
        logs = jnp.linalg.solve(normal, design.T @ (wanted.ravel() * weights)).reshape(
            len(times), -1
        )

    period = jnp.minimum(
        jnp.searchsorted(times, (table.times[1:] + table.times[:-1]) / 2), len(times) - 1
    )
    columns = table.scale * jnp.sinh(table.reach * jnp.linspace(-1, 1, table.totals.shape[1]))
    factors = jnp.exp((_bells(columns[None] / money[:, None]) * logs[:, None]).sum(axis=-1))[period]
    totals = jnp.pad(jnp.cumsum(jnp.diff(table.totals, axis=0) * factors, axis=0), [(1, 0), (0, 0)])
    pillars = table.forwards.dividend_yield.times
    return totals, -jnp.interp(pillars, jnp.pad(times, (1, 0)), jnp.pad(rises, (1, 0))) / pillars


def _fitted(surface: Any, table: VarianceTable, xp: Any) -> VarianceTable:
    # The same number for every surface, and most of them late, where the premiums are.
    chosen = np.unique(np.round((len(surface.times) - 1) * np.linspace(0.1, 1, _EXPIRIES) ** 0.7))
    times = xp.asarray(surface.times, float)[chosen.astype(int)]
    expiry, forward = times[:, None], xp.asarray(surface.forward(times))[:, None]
    strike = surface.spot * xp.exp(
        _STRIKES[None] * xp.asarray(surface.smile(0.0, expiry)) * xp.sqrt(expiry)
    )
    option = Option(strike=strike, expiry=expiry, is_call=np.arange(len(_STRIKES))[None] >= _PUTS)
    flat = surface.market(option)
    stds, worth = (
        xp.asarray(flat.vol) * xp.sqrt(expiry),
        forward * xp.exp(-xp.asarray(flat.rate) * expiry),
    )
    target = xp.asarray(run(price_rows, option, flat, None))
    for _ in range(_ROUNDS):
        gaps = (target - xp.asarray(run(price_rows, option, market_of(table), None))) / worth
        totals, extra = map(
            xp.asarray, _adjusted(table, times, xp.log(strike / forward), stds, gaps)
        )
        paid = table.forwards.dividend_yield
        # A future's forward is its price.
        paid = RateCurve(paid.times, paid.rates + extra * (not surface.is_future))
        table = table._replace(totals=totals, forwards=replace(table.forwards, dividend_yield=paid))
    return table


def with_premiums(surface: Any, table: VarianceTable) -> VarianceTable:
    """The adjusted table. Derivatives in a traced surface hold the adjustment fixed."""
    if not is_traced(surface):
        return _fitted(surface, table, np)
    fixed = lax.stop_gradient(table)
    fitted = _fitted(lax.stop_gradient(surface), fixed, jnp)
    return jax.tree.map(lambda x, y, z: y + (x - z), table, fitted, fixed)
