"""Fit raw SVI to each expiry on its own. Nothing keeps the result free of arbitrage."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import dense
from .batching import map_padded
from .search import Bands, block_of, matmul, padded_width, search
from .smiles import Svi
from .targets import Targets

# The m and σ that a search may start from, in standard deviations at the money.
_STARTS = np.array([*itertools.product(np.linspace(-2, 2, 9), (0.3, 0.7, 1.5, 3.0))])
# A weak penalty on the distance from the start fixes the parameters that the quotes leave open.
_RIDGE = 0.03


def _smile(x: Array, scale: Array) -> Svi:
    """Map any `x` to a smile of positive variance, with wings within Lee's (2004) bound of 2."""
    least, left, right, m, sigma = x
    left, right, sigma = 2 / (1 + jnp.exp(-left)), 2 / (1 + jnp.exp(-right)), jnp.exp(sigma) * scale
    return Svi(
        a=jnp.exp(least) - sigma * jnp.sqrt(left * right),
        b=(left + right) / 2,
        rho=(right - left) / (left + right),
        m=m * scale,
        sigma=sigma,
    )


def _start(k: Array, bands: Bands, scale: Array) -> Array:
    """Return the best start on a grid of m and σ. Given those, the other parameters are linear."""
    used = jnp.arange(len(k)) < bands.own
    variance, width = bands.mid**2, (bands.high**2 - bands.low**2) / 2
    typical = jnp.exp(jnp.where(used, jnp.log(width), 0).sum() / bands.own)
    # Where the quotes leave the wings open, they come out flat.
    ridge = np.diag([0, 1.0, 1.0]) / scale**2

    def trial(shape: Array) -> tuple[Array, Array]:
        (m, sigma), x = shape, k - shape[0] * scale
        root = jnp.sqrt(x**2 + (sigma * scale) ** 2)
        terms = jnp.stack([jnp.ones_like(x), (root - x) / 2, (root + x) / 2])

        def reweighted(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            weighted = terms * jnp.where(used, 1 / (width**2 + state[1] ** 2), 0)[None]
            system = matmul(weighted, terms.T) + ridge, matmul(weighted, variance)
            found = dense.solve(*(side[..., None] for side in system))[:, 0]
            return found, matmul(found, terms) - variance

        found = lax.fori_loop(0, 4, reweighted, (jnp.zeros(3), jnp.full_like(k, typical)))[0]
        # Lee's moment formula limits the slope of a wing to 2, so the start stays just inside that.
        wings = jnp.clip(found[1:], 1e-3 * scale, 1.9)
        lift = sigma * scale * jnp.sqrt(wings.prod())
        least = jnp.maximum(found[0] + lift, 0.1 * variance.min())
        residuals = (matmul(jnp.append(least - lift, wings), terms) - variance) / width
        x = jnp.stack([jnp.log(least), *jnp.log(wings / (2 - wings)), m, jnp.log(sigma)])
        return jnp.where(used, jnp.log1p(residuals**2), 0).sum(), x

    costs, starts = lax.map(trial, jnp.asarray(_STARTS))
    return starts[jnp.argmin(costs)]


def fit_expiry(k: Array, low: Array, mid: Array, high: Array, count: Array, scale: Array) -> Svi:
    """Fit the first `count` bands. `scale` is the total standard deviation at the money."""
    bands = Bands(low, mid, high, mid, count, count)
    start = _start(k, bands, scale)

    def stds(x: Array) -> Callable[[Array], tuple[Array, Array]]:
        def of_block(number: Array) -> tuple[Array, Array]:
            def values(x: Array) -> Array:
                return jnp.sqrt(_smile(start + x, scale).at_expiries(block_of(k, number)))

            return values(x), jax.jacfwd(values)(x)

        return of_block

    return _smile(start + search(stds, bands, _RIDGE**2 * jnp.eye(5)), scale)


def fit_svis(targets: Targets) -> list[Svi]:
    """Return the fitted SVI parameters of each chain."""
    expiries, chains = targets.expiries, targets.chains
    places = np.minimum(np.arange(padded_width(expiries.sizes.max())), expiries.sizes[:, None] - 1)
    bands = (x[expiries.starts[:, None] + places] for x in targets[:4])
    found = map_padded(fit_expiry, *bands, expiries.sizes, targets.at_the_money())
    return [found.of_expiries(own) for own in chains.split(np.arange(expiries.count))]
