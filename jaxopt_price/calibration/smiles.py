"""Total implied variance by log-moneyness k = log(strike / forward) and time.

Each kind of smile has parameters at the expiries `times`, and answers for one point.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from ..numerics.pytrees import Numbers, pytree
from .black import deviation_of, log_time_value


def _bracket(times: Array, t: Array) -> tuple[Array, Array, Array]:
    """The expiries on either side of `t`, and how far it is from the one to the other."""
    after = jnp.minimum(jnp.sum(times < t), len(times) - 1)
    before = jnp.maximum(after - 1, 0)
    span = jnp.where(after > before, times[after] - times[before], 1)
    return before, after, jnp.where(t > times[-1], 1, jnp.where(after, t - times[before], 0) / span)


@pytree(kw_only=True)
class Mixture:
    """The stock over its forward is one of `nodes` times a lognormal of mean 1.

    At each expiry the nodes have a row of `weights`, with mean 1, and the lognormal one of
    `variances`. Any such mixture has a positive density, so there is no butterfly arbitrage.
    There is no calendar arbitrage if the variances rise and the weights spread in convex order,
    which every step from one time to a later one below preserves.
    """

    nodes: Numbers
    weights: Numbers
    variances: Numbers

    def total_variance(self, times: Array, k: Array, t: Array) -> Array:
        before, after, share = _bracket(times, t)
        variances = self.variances
        variance = variances[before] + share * (variances[after] - variances[before])
        # Prices grow as the root of variance, so this keeps variance nearly linear in time.
        roots = jnp.sqrt(variances[before]), jnp.sqrt(variances[after])
        share *= (roots[0] + roots[1]) / (roots[0] + jnp.sqrt(variance))
        weights = (1 - share) * self.weights[before] + share * self.weights[after]

        # Before the first expiry everything shrinks to the forward. After the last, the
        # lognormal alone grows, at the last variance at the money.
        early = jnp.where(t < times[0], t / times[0], 1)
        nodes = self.nodes + (1 - jnp.sqrt(early)) * (1 - self.nodes)
        last = _variance(self.nodes, self.weights[-1], variances[-1], jnp.zeros_like(k))
        late = jnp.where(t > times[-1], t / times[-1] - 1, 0)
        return _variance(nodes, weights, early * variance + late * last, k)


def log_node_prices(nodes: Array, variance: Array, k: Array) -> Array:
    """The log price, under each node's lognormal, of the option that `k` puts out of the money."""
    centres = jnp.log(nodes)
    value = centres + log_time_value(k - centres, jnp.sqrt(variance))
    paying = (k < centres) != (k < 0)
    intrinsic = jnp.where(k < 0, -1, 1) * (nodes - jnp.exp(k))
    return jnp.where(paying, jnp.log(jnp.where(paying, intrinsic + jnp.exp(value), 1)), value)


def _variance(nodes: Array, weights: Array, variance: Array, k: Array) -> Array:
    held = weights > 0
    terms = jnp.log(jnp.where(held, weights, 1)) + log_node_prices(nodes, variance, k)
    return deviation_of(k, logsumexp(terms, where=held)) ** 2


@pytree(kw_only=True)
class Svi:
    """Gatheral's (2004) raw SVI at each expiry: a + b (ρ (k - m) + √((k - m)² + σ²)).

    Total variance is linear in time between expiries, and the vol is constant outside them.
    """

    a: Numbers
    b: Numbers
    rho: Numbers
    m: Numbers
    sigma: Numbers

    def at_expiries(self, k: Array) -> Array:
        x = k - self.m
        return self.a + self.b * (self.rho * x + jnp.sqrt(x * x + self.sigma**2))

    def total_variance(self, times: Array, k: Array, t: Array) -> Array:
        before, after, share = _bracket(times, t)
        totals = self.at_expiries(k)
        within = jnp.where(t < times[0], times[0], jnp.where(t > times[-1], times[-1], t))
        return (totals[before] + share * (totals[after] - totals[before])) * t / within
