"""The log of a European price far out of the money, where the price itself has no digits left.

The Fourier integral is taken through its saddle point, as Lord and Kahl (2007) advise. The
integrand there is the size of the result, so nothing cancels. The forward is 1, and `power` is
the p of the moment E[S^p]: above 1 for a call, and below 0 for a put.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...market import Market
from ...models.heston import Heston, log_moment
from ...numerics import complex_pairs as pairs
from ...numerics import filon
from ...numerics.complex_pairs import Complex
from ...numerics.sums import product

# The bracket on the log of the saddle's distance is at most 43 wide, so this leaves under 3e-12.
_BISECTIONS = 44
# The contour is a hyperbola with even steps in its parameter. Its vertex has this share of the
# integrand's width, and its arms lean by this angle to the side on which the integrand decays. The
# angle is midway to 45°, beyond which a Gaussian grows. The step and the number of points trade
# time for accuracy and reach.
_POINTS, _STEP, _VERTEX, _TILT = 128, 0.1, 0.1, math.pi / 8
# The panels of Filon's rule, which replaces the hyperbola when there are jumps.
_PANELS = 32

# A function from offsets from the saddle point, (point, contract), to the log of the integrand's
# ratio to its peak.
LogRatio = Callable[[Complex], Complex]


def _log_integrand(market: Market, expiry: Array, k: Array, power: Complex) -> Complex:
    moment = log_moment(market.vol, expiry, Complex(power.imag, 0.5 - power.real))
    if market.jumps is not None:
        added = market.jumps.log_characteristic(lax.complex(power.imag, -power.real), expiry)
        moment += Complex(added.real, added.imag)
    return moment - (power - 1) * k - pairs.log(power * (power - 1))


def _has_moment(model: Heston, expiry: Array, power: Array) -> Array:
    """Whether E[S^p] is still finite at expiry (Andersen and Piterbarg, 2007)."""
    beta = model.kappa - model.rho * model.sigma * power
    square = beta**2 - model.sigma**2 * power * (power - 1)
    root = jnp.sqrt(abs(square))
    real_roots = (beta >= 0) | (-beta * jnp.tanh(root * expiry / 2) < root)
    return jnp.where(square >= 0, real_roots, root * expiry / 2 < jnp.arctan2(root, -beta))


def _saddle(market: Market, expiry: Array, k: Array) -> tuple[Array, Array]:
    """The real power at which the integrand is least, and the curvature of its log there."""
    side, zero, one = jnp.where(k > 0, 1, -1).astype(k.dtype), jnp.zeros_like(k), jnp.ones_like(k)

    def slope(power: Array) -> Array:
        def height(p: Array) -> Array:
            return _log_integrand(market, expiry, k, Complex(p, zero)).real

        return jax.jvp(height, (power,), (one,))[1]

    def power_at(log_distance: Array) -> Array:
        return 0.5 + side * (0.5 + jnp.exp(log_distance))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        power = power_at(middle)
        falling = _has_moment(market.vol, expiry, power) & (side * slope(power) < 0)
        return jnp.where(falling, middle, bracket[0]), jnp.where(falling, bracket[1], middle)

    digits = -math.log(jnp.finfo(k.dtype).eps)
    # The saddle is sought from √eps beyond the pole, which rounding still resolves, out to e²⁵.
    start = -0.5 * digits * one, min(digits, 25) * one
    power = power_at(lax.fori_loop(0, _BISECTIONS, halve, start)[0])
    # The log of a moment is convex, so only rounding could take the curvature below the poles'.
    return power, jnp.maximum(jax.jvp(slope, (power,), (one,))[1], 1 / power**2)


def _on_hyperbola(log_ratio: LogRatio, width: Array, lean: Array) -> Array:
    across, up = ((_VERTEX * width * x)[None] for x in (lean * math.sin(_TILT), math.cos(_TILT)))
    y = (_STEP * np.arange(_POINTS))[:, None]
    sinh, cosh = np.sinh(y).astype(width.dtype), np.cosh(y).astype(width.dtype)
    logs = log_ratio(Complex(across * (cosh - 1), up * sinh))
    terms = (pairs.exp(logs) * Complex(up * cosh, -across * sinh)).real
    return product(np.r_[0.5, np.ones(_POINTS - 1)] * _STEP, terms)


def _upright(log_ratio: LogRatio, width: Array) -> Array:
    """Integrate on a vertical line, since the jumps' transform would blow up on a tilted one."""
    return filon.integrate(lambda y: log_ratio(Complex(0 * y, y)), _VERTEX * width, _PANELS)[0]


def log_wing_value(market: Market, expiry: Array, k: Array) -> Array:
    """The log of the undiscounted price out of the money: a call if `k` > 0, and else a put.

    Of the market, only Heston's vol and any normal jumps count. `k` is the log of strike over
    forward, and every argument has one axis of contracts. The expected variance to `expiry`, in
    years, must be positive.
    """
    # Any contour gives the same integral, so it has no part in a derivative.
    power, curvature = _saddle(*lax.stop_gradient((market, expiry, k)))
    peak = _log_integrand(market, expiry, k, Complex(power, 0 * power)).real
    # So far out, rounding swamps the integrand's shape, and its normal approximation is enough.
    remote = abs(peak) > float(jnp.finfo(k.dtype).eps) ** -0.5

    def log_ratio(offset: Complex) -> Complex:
        wide = jax.tree.map(lambda x: x[None], market)
        logs = _log_integrand(wide, expiry[None], k[None], offset + power[None]) - peak[None]
        return pairs.where(remote[None], offset * 0, logs)

    model, width = market.vol, 1 / jnp.sqrt(curvature)
    if market.jumps is None:
        supply = model.v0 + model.kappa * model.theta * expiry
        lean = jnp.where(k * model.sigma + model.rho * supply > 0, 1, -1).astype(k.dtype)
        integral = _on_hyperbola(log_ratio, width, lean)
    else:
        integral = _upright(log_ratio, width)
    return peak + jnp.log(jnp.where(remote, width / math.sqrt(2 * math.pi), integral / math.pi))
