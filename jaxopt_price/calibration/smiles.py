"""Total implied variance by log-moneyness k = log(strike / forward) and time.

Each kind of smile holds parameters at some expiries. Its method `over` takes the times of those
expiries, and returns the total variance as a function of k and time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfinv

from ..methods.analytic.black_scholes import black
from ..methods.analytic.log_black import time_value, total_std_of
from ..numerics.pytrees import Numbers, pytree

# The total variance at one k and one time.
Variance = Callable[[Array, Array], Array]


def _locate(times: Array, t: Array) -> tuple[Array, Array, Array]:
    """Locate `t` among the expiries.

    Returns the index of the expiry that ends its period, the share of that period that has passed,
    and how far `t` is beyond the last expiry, as a share of that expiry.
    """
    end = jnp.minimum(jnp.sum(times < t), len(times) - 1)
    start, late = jnp.pad(times, (1, 0))[end], t > times[-1]
    share = jnp.where(late, 1, (t - start) / (times[end] - start))
    return end, share, jnp.where(late, t / times[-1] - 1, 0)


def _match_quantiles(nodes: Array, earlier: Array, later: Array) -> tuple[Array, Array, Array]:
    """Couple two distributions on the nodes by their quantiles.

    Returns, for each piece of probability, its earlier node, its later node and its mass.
    """
    # Mass is counted from the nearer end, so that both tails keep their digits.
    laws = jnp.stack([earlier, later])
    below = jnp.cumsum(laws, axis=1)[:, :-1].ravel()
    above = lax.cumsum(laws, axis=1, reverse=True)[:, 1:].ravel()
    order = jnp.argsort(jnp.log(below) - jnp.log(above), stable=True)
    below = jnp.pad(below[order], 1, constant_values=(0, 1))
    above = jnp.pad(above[order], 1, constant_values=(1, 0))
    masses = jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(above))
    passed = jnp.pad(jnp.cumsum(order < len(nodes) - 1), (1, 0))
    return nodes[passed], nodes[jnp.arange(len(passed)) - passed], masses


@pytree(kw_only=True)
class Mixture:
    """A mixture of lognormals: stock / forward is one of `nodes` times a lognormal of mean 1.

    Each expiry has a row of `weights` on the nodes, under which their mean is 1, and one of the
    `variances` for the lognormal. Any such mixture has a positive density, so there is no butterfly
    arbitrage. There is no calendar arbitrage if the variances rise and the weights spread in convex
    order. Between expiries each quantile of the nodes' distribution moves in a straight line, which
    keeps that order and the smile's shape. After the last expiry, only the lognormal grows.
    """

    nodes: Numbers
    weights: Numbers
    variances: Numbers

    def law(self, times: Array) -> Callable[[Array], tuple[Array, Array, Array]]:
        """Return a function from a time to the nodes, their log masses and the variance then."""
        earlier = jnp.concatenate([self.weights[:1], self.weights[:-1]])
        match = jax.vmap(_match_quantiles, (None, 0, 0))
        starts, ends, masses = match(self.nodes, earlier, self.weights)
        starts, variances = starts.at[0].set(1), jnp.pad(self.variances, (1, 0))
        log_masses = jnp.where(masses > 0, jnp.log(jnp.where(masses > 0, masses, 1)), -jnp.inf)
        # At the money, Black's formula is an error function.
        calls = black(1.0, self.nodes, jnp.ones_like(self.nodes), variances[-1:])
        last = 8 * erfinv(self.weights[-1] @ calls) ** 2

        def at(t: Array) -> tuple[Array, Array, Array]:
            i, share, overrun = _locate(times, t)
            variance = variances[i] + share * (variances[i + 1] - variances[i])
            # The quantiles move in proportion to the square root of the variance.
            root = jnp.where(i > 0, jnp.sqrt(variances[jnp.maximum(i, 1)]), 0)
            share *= (root + jnp.sqrt(variances[i + 1])) / (root + jnp.sqrt(variance))
            nodes = (1 - share) * starts[i] + share * ends[i]
            return nodes, log_masses[i], variance + overrun * last

        return at

    def over(self, times: Array) -> Variance:
        law = self.law(times)
        return lambda k, t: _variance(*law(t), k)


def _variance(nodes: Array, log_weights: Array, variance: Array, k: Array) -> Array:
    """Return the total implied variance at `k`, from the mixture's out-of-the-money price."""
    centres = jnp.log(nodes)
    exponent, factor = time_value(k - centres, jnp.sqrt(variance))
    exponent += centres
    paying = (k < centres) != (k < 0)
    intrinsic = jnp.where(k < 0, -1, 1) * (nodes - jnp.exp(k))
    factor = jnp.where(paying, intrinsic + factor * jnp.exp(exponent), factor)
    exponent = log_weights + jnp.where(paying, 0, exponent)
    largest = lax.stop_gradient(exponent.max())
    # Use a dot product, since XLA would compile a sum and everything that feeds it as scalar code.
    total = jnp.dot(
        factor * jnp.exp(exponent - largest),
        jnp.ones(len(nodes), nodes.dtype),
        precision=lax.Precision.HIGHEST,
    )
    return total_std_of(k, largest + jnp.log(total)) ** 2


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

    def of_expiries(self, chosen: np.ndarray) -> "Svi":
        return jax.tree.map(lambda x: np.asarray(x)[chosen], self)

    def at_expiries(self, k: Numbers) -> Numbers:
        x = k - self.m
        return self.a + self.b * (self.rho * x + jnp.sqrt(x * x + self.sigma**2))

    def over(self, times: Array) -> Variance:
        def total(k: Array, t: Array) -> Array:
            i, share, overrun = _locate(times, t)
            totals = jnp.pad(self.at_expiries(k), (1, 0))
            return (totals[i] + share * (totals[i + 1] - totals[i])) * (1 + overrun)

        return total
