"""Fit a `Mixture` that is free of arbitrage whatever its parameters.

The weights move from one expiry to the next by implicit steps of a driftless diffusion on the
nodes, after Andreasen and Huge (2011), "Volatility interpolation". Such a step keeps them
positive, keeps their mean and spreads them in convex order, for any local variance. So the
search is over log local variances, with no constraints.

The first expiries of all the chains are fitted in one batch, then the second, and so on. Prices
can only rise with expiry, so the quotes of the next few expiries are upper bounds for each fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..methods.analytic.log_black import log_time_value, time_value
from ..numerics.pytrees import Numbers
from ..numerics.tridiagonal import Tridiagonal, sweep
from .batching import Groups, map_padded
from .search import BLOCK, Bands, block_count, block_of, matmul, padded_width, search
from .smiles import Mixture
from .targets import Targets

# The nodes of the mixture (an odd number, so that one lies at the forward), the parameters of each
# period's local variance, and the implicit steps in each period. More nodes or knots can follow
# finer features of a smile, and more steps are closer to a true diffusion. Each step of the search
# costs about nodes × knots for every quote.
NODES, _KNOTS, _SUBSTEPS = 241, 16, 2
# The lognormal's share of the smile's lowest variance. More gives a smoother density, but a less
# flexible smile.
_LOGNORMAL_SHARE = 0.2
# Penalties on the curvature and slope of the log local variance, and on its distance from the
# initial guess. Larger ones give smoother smiles, which follow the quotes less closely.
_CURVATURE, _SLOPE, _LEVEL = 0.3, 0.1, 0.03
# Two strikes cannot determine a curvature, nor one a slope, so that penalty is then this many times
# as large.
_FEW_STRIKES_FACTOR = 30
# The number of later expiries whose quotes are upper bounds for each fit.
_EXPIRIES_AHEAD = 2
# The initial guess adds at least this share of the total variance in each period. If it added
# almost none, the search would have no gradient to follow.
_LEAST_STEP = 0.05


class _Quotes(NamedTuple):
    """An expiry's `own` quotes, then later ones up to `total`, each with its lognormal variance."""

    k: Numbers
    low: Numbers
    mid: Numbers
    high: Numbers
    variance: Numbers
    own: Numbers
    total: Numbers


class _Period(NamedTuple):
    """The time from one expiry to the next."""

    nodes: Numbers
    weights: Numbers  # at its start
    log_variance: Numbers  # the initial guess at the log of the diffusion's variance over it
    std: Numbers  # at the money, at its end
    strikes: Numbers  # how many are quoted then


def _node_prices(nodes: Array, quotes: _Quotes) -> Array:
    """Return the out-of-the-money prices under each node's lognormal, as (quote, node)."""
    centres, nodes = jnp.log(nodes)[None], nodes[None]

    def fill(number: Array, prices: Array) -> Array:
        k, variance = (block_of(x, number)[:, None] for x in (quotes.k, quotes.variance))
        exponent, factor = time_value(k - centres, jnp.sqrt(variance))
        intrinsic = jnp.maximum(jnp.where(k < 0, -1, 1) * (nodes - jnp.exp(k)), 0)
        block = nodes * jnp.exp(exponent) * factor + intrinsic
        return lax.dynamic_update_slice_in_dim(prices, block, number * BLOCK, 0)

    return lax.fori_loop(0, block_count(quotes.total), fill, jnp.zeros((len(quotes.k), NODES)))


def _hats(period: _Period, quotes: _Quotes) -> Array:
    """Return hat functions (node, knot), densest at the money and flat beyond the strikes."""
    k = jnp.where(jnp.arange(len(quotes.k)) < quotes.own, quotes.k, 0)
    at = jnp.arcsinh(jnp.append(jnp.log(period.nodes), jnp.stack([k.min(), k.max()])) / period.std)
    # However few the strikes, the knots reach sinh(1.5), or about two deviations, either way.
    first, last = jnp.minimum(at[-2], -1.5), jnp.maximum(at[-1], 1.5)
    place = jnp.clip((at[:-2] - first) / (last - first), 0, 1) * (_KNOTS - 1)
    return jnp.maximum(1 - abs(place[:, None] - np.arange(_KNOTS)[None]), 0)


def _penalty(strikes: Array) -> Array:
    """Return the matrix of the quadratic penalty, for an expiry with this many `strikes`."""
    same = np.eye(_KNOTS)
    terms = _CURVATURE * np.diff(same, 2), _SLOPE * np.diff(same), _LEVEL * same
    curvature, slope, level = (x @ x.T for x in terms)
    rigid = [jnp.where(strikes < fewest, _FEW_STRIKES_FACTOR**2, 1) for fewest in (3, 2)]
    return rigid[0] * curvature + rigid[1] * slope + level


def diffuse(period: _Period, hats: Array, x: Array) -> tuple[Array, Array]:
    """Return the weights at the end of the period, and their Jacobian (node, knot) in `x`.

    A step solves (1 - L v) w' = w, for local variances v and a tridiagonal L. So a change in
    log v moves w' by the solution for L (v w' d log v).
    """
    gaps = jnp.diff(period.nodes)
    spread = period.nodes[1:-1] ** 2 / (gaps[:-1] + gaps[1:]) / _SUBSTEPS
    variances = jnp.exp(period.log_variance + matmul(hats, x))
    falls, rises = (variances * jnp.pad(spread / gap, 1) for gap in (gaps[:-1], gaps[1:]))
    lower, upper = jnp.pad(-rises[:-1], (1, 0)), jnp.pad(-falls[1:], (0, 1))
    matrix = Tridiagonal(lower, 1 + falls + rises, upper)
    columns = Tridiagonal(*(band[:, None] for band in matrix))

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = sweep(matrix, state[0])
        moved = weights[:, None] * hats
        return weights, sweep(columns, state[1] + moved - columns.times(moved))

    return lax.fori_loop(0, _SUBSTEPS, step, (period.weights, jnp.zeros_like(hats)))


def fit_period(period: _Period, quotes: _Quotes) -> Array:
    """Fit one expiry, and return its weights."""
    prices, hats = _node_prices(period.nodes, quotes), _hats(period, quotes)
    sides = jnp.stack([quotes.low, quotes.mid, quotes.high])
    (low, mid, high), slopes = log_time_value(quotes.k[None], sides)

    def log_prices(x: Array) -> Callable[[Array], tuple[Array, Array]]:
        weights, tangents = diffuse(period, hats, x)

        def of_block(number: Array) -> tuple[Array, Array]:
            block = block_of(prices, number)
            # The floor makes a price that underflows an outlier, instead of a log of zero.
            values = matmul(block, weights) + 1e-100
            return jnp.log(values), matmul(block, tangents) / values[:, None]

        return of_block

    bands = Bands(low, mid, high, slopes[1], quotes.own, quotes.total)
    return diffuse(period, hats, search(log_prices, bands, _penalty(period.strikes)))[0]


def _least_ahead(chains: Groups, values: np.ndarray) -> np.ndarray:
    """Return the minimum of each expiry's value and those of its chain's later expiries.

    Variance cannot fall, so an expiry that is quoted too high must not force up the later ones.
    """
    backwards = chains.table(values, fill=np.inf)[:, ::-1]
    return np.minimum.accumulate(backwards, axis=1)[:, ::-1][chains.ids, chains.places]


def _nodes(targets: Targets, stds: np.ndarray) -> np.ndarray:
    """Return each chain's nodes, densest at the forward.

    In log-moneyness they reach 8 standard deviations, and 1.5 times the furthest strike.
    """
    chains = targets.chains
    reach = chains.max(np.maximum(8 * stds, 1.5 * targets.expiries.max(abs(targets.k))))
    least = chains.min(stds)
    places = np.outer(np.arcsinh(reach / least), np.arange(NODES) / (NODES // 2) - 1)
    return np.exp(least[:, None] * np.sinh(places))


def _quotes(targets: Targets, variances: np.ndarray, chosen: np.ndarray) -> _Quotes:
    """Return the padded quotes of each `chosen` expiry, followed by those of the next few."""
    expiries, chains = targets.expiries, targets.chains
    last = np.minimum(
        chosen + _EXPIRIES_AHEAD, (chains.starts + chains.sizes - 1)[chains.ids[chosen]]
    )
    first, own = expiries.starts[chosen], expiries.sizes[chosen]
    width = padded_width(own.max())
    count = np.minimum(expiries.starts[last] + expiries.sizes[last] - first, width)
    rows = first[:, None] + np.minimum(np.arange(width), count[:, None] - 1)
    k, low, mid, high = (x[rows] for x in targets[:4])
    return _Quotes(k, low, mid, high, variances[expiries.ids[rows]], own, count)


def fit_stand_in() -> None:
    """Fit an expiry that has no quotes, for the sake of its program."""
    none, nodes, quotes = np.zeros(1), np.ones((1, NODES)), np.ones((1, padded_width(1)))
    map_padded(
        fit_period, _Period(*[nodes] * 2, *[none + 1] * 3), _Quotes(*[quotes] * 5, *[none] * 2)
    )


def fit_mixtures(targets: Targets) -> list[Mixture]:
    """Return a fitted mixture for each chain."""
    chains, stds, strikes = targets.chains, targets.at_the_money(), targets.strikes()
    nodes, rising = _nodes(targets, stds), _least_ahead(chains, stds**2)
    steps = rising - np.where(chains.places > 0, np.roll(rising, 1), 0)
    guesses = np.log((1 - _LOGNORMAL_SHARE) * np.maximum(steps, _LEAST_STEP * rising))
    variances = _LOGNORMAL_SHARE * _least_ahead(chains, targets.lowest() ** 2)
    weights = np.empty((len(stds), NODES))
    for place in range(chains.sizes.max()):
        now = np.flatnonzero(chains.places == place)
        before = weights[now - 1] if place else np.eye(1, NODES, NODES // 2).repeat(len(now), 0)
        period = _Period(nodes[chains.ids[now]], before, guesses[now], stds[now], strikes[now])
        weights[now] = map_padded(fit_period, period, _quotes(targets, variances, now))
    each = zip(nodes, chains.split(weights), chains.split(variances), strict=True)
    return [Mixture(nodes=x, weights=w, variances=v) for x, w, v in each]
