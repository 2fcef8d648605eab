"""The early-exercise premium of a put with unit strike and unit expiry, given its boundary:

∫ [r e^(-rt) Φ(-d₂) - q S e^(-qt) Φ(-d₁)] dt,    d for time t and moneyness S / B(1 - t).
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.normal import cdf, pdf
from ...numerics.sums import broadcast_leading, product
from .boundary import Boundary, Rates, as_terms, log_boundary_now, scaled_depth
from .scheme import Scheme, sine_rule, term_means, term_values


def _window(reach: float, rates: Rates, gap: Array, rise: Array) -> tuple[Array, Array]:
    """The range of √t outside which both probabilities are 0 or 1, however low the vol.

    The spot is `gap` deviations above a boundary that will climb `rise` deviations.
    """
    r, q, s = rates
    speed = jnp.sqrt(((r - q) / s - s / 2) ** 2 + 2 * r)
    low = 2 * gap / (reach + jnp.sqrt(reach**2 + 4 * gap * (speed + rise)))
    slow = jnp.maximum(speed - rise, 1)
    high = (reach + jnp.sqrt(reach**2 + 4 * gap * slow)) / (2 * slow)
    return jnp.minimum(low, 1), jnp.minimum(high, 1)


def premium(scheme: Scheme, rates: Rates, boundary: Boundary, log_spot: Array) -> Array:
    """The premium at `log_spot`, which must be at or above today's boundary."""
    (r, q, drift), s, flat = as_terms(rates), rates.s, scheme.terms == 1
    spot, edge = jnp.exp(log_spot), log_boundary_now(boundary, s)
    gap, height = (log_spot - edge) / s, (log_spot - boundary.start) / s
    low, high = jnp.zeros_like(s), jnp.ones_like(s)
    if flat:
        low, high = _window(scheme.reach, *lax.stop_gradient((rates, gap, gap - height)))

    def each(x: Array) -> Array:
        return broadcast_leading(x, scheme.price_points)

    nodes, weights = sine_rule(scheme.price_points)
    local = functools.partial(product, term_values(scheme, 1 - nodes**2))
    mean = functools.partial(product, term_means(scheme, 1 - nodes**2, np.ones(())))
    root_t = low[None] + (high - low)[None] * nodes[:, None].astype(s.dtype)
    t, per_root_t = root_t * root_t, 1 / root_t
    distance = each(height) + scaled_depth(scheme, boundary, (1 - root_t) * (1 + root_t))
    d = distance * per_root_t + mean(drift) * root_t
    interest = local(r) * jnp.exp(-mean(r) * t) * cdf(each(s) * root_t - d)
    dividends = local(q * spot[None]) * jnp.exp(-mean(q) * t) * cdf(-d)

    # Next to the boundary the integrand jumps at t ~ gap², too sharply for any fixed rule, and
    # half of gamma comes from that jump. Integrate a driftless copy of it exactly instead.
    gain = product(np.ones(scheme.terms), r - q * jnp.exp(edge)[None])  # today's
    jump = each(gain) * cdf(-each(gap) * per_root_t)
    exact = gain * ((high * high + gap * gap) * cdf(-gap / high) - gap * high * pdf(gap / high))
    inside = product(weights, root_t * (interest - dividends - jump)) * 2 * (high - low)
    if not flat:
        return inside + exact

    r, q, _ = rates
    last, d_last = high * high, gap / high + drift[0] * high
    after = jnp.where(d_last < s * high, jnp.exp(-r * last) - jnp.exp(-r), 0)
    after -= jnp.where(d_last < 0, spot * (jnp.exp(-q * last) - jnp.exp(-q)), 0)
    return inside + exact + jnp.where(high < 1, after, 0)
