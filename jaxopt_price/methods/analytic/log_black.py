"""Black's formula and its inverse in logs, so that the far wings of a smile do not underflow.

The forward is 1, `k` is the log of the strike, and `total_std` is σ√T.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.normal import mills_ratio

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def _mills_gap(distance: Array, total_std: Array) -> tuple[Array, Array]:
    """Return -d₁ of a call at log strike `distance`, and its price over the density at d₁.

    That ratio is the difference of two Mills ratios.
    """
    a = distance / total_std - total_std / 2
    limit = 25.0 if a.dtype == jnp.float64 else 8.0
    far = a > limit
    near = jnp.where(far, 0, a)
    gap = mills_ratio(near) - mills_ratio(near + total_std, negative=False)
    # Far out of the money the two ratios nearly cancel, so their asymptotic series are subtracted
    # term by term. Rounding takes over sooner in float32, so the series starts sooner there.
    x = jnp.where(far, a, limit)
    # The relative error of the series is about 105 / x⁶: 4e-7 at 25, and 4e-4 at 8.
    inverse = 1 / (x * (x + total_std))
    series = total_std * inverse * (1 - 3 * inverse + (15 - total_std**2) * inverse**2)
    return a, jnp.where(far, series, gap)


def _log_call(distance: Array, total_std: Array) -> tuple[Array, Array]:
    a, gap = _mills_gap(distance, total_std)
    return jnp.log(gap) - a * a / 2 - _LOG_ROOT_2PI, gap


def _fold(k: Array) -> tuple[Array, Array]:
    """Return |k| and min(k, 0), with the call's derivatives at zero, where there is no kink."""
    return jnp.where(k < 0, -k, k), jnp.where(k < 0, k, 0)


def time_value(k: Array, total_std: Array) -> tuple[Array, Array]:
    """Return x and y such that exp(x) y is the price of the out-of-the-money option."""
    distance, shift = _fold(k)
    a, gap = _mills_gap(distance, total_std)
    return shift - a * a / 2 - _LOG_ROOT_2PI, gap


def log_time_value(k: Array, total_std: Array) -> tuple[Array, Array]:
    """Return the log of the time value, and its derivative with respect to log `total_std`."""
    exponent, gap = time_value(k, total_std)
    return exponent + jnp.log(gap), total_std / gap


def _newton(total_std: Array, distance: Array, target: Array) -> tuple[Array, Array]:
    """Newton's step in σ√T, and the time value over its slope."""
    value, gap = _log_call(distance, total_std)
    return (target - value) * gap, gap


def invert(k: Array, log_value: Array) -> tuple[Array, Array]:
    """Return the σ√T at which the log of the time value is `log_value`, and the value's slope.

    That log is concave in σ√T, so Newton's method rises to it from below. There is no derivative.
    """
    distance, shift = _fold(lax.stop_gradient(k))
    target = lax.stop_gradient(jnp.where(log_value < shift, log_value, jnp.nan)) - shift
    share = target - distance / 2
    start = jnp.maximum(distance / jnp.sqrt(-2 * share), jnp.exp(share + _LOG_ROOT_2PI))
    # Newton's method squares the error, so after a step this small only rounding is left.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.55

    def step(state: tuple) -> tuple:
        total_std, _, busy, count = state
        change, gap = _newton(total_std, distance, target)
        change = jnp.where(gap > 0, change, total_std)  # rounding has taken the whole value
        change = jnp.where(busy, jnp.clip(change, -total_std / 2, total_std), 0)
        return total_std + change, gap, abs(change) > tolerance * total_std, count + 1

    state = (start, start, start > 0, 0)
    total_std, gap, _, _ = lax.while_loop(lambda s: s[2].any() & (s[3] < 64), step, state)
    return total_std, jnp.exp(target + shift) / gap


def total_std_of(k: Array, log_value: Array) -> Array:
    """The σ√T of `invert`. Two more steps from that root give it its first three derivatives."""
    distance, shift = _fold(k)

    def step(_: Array, total_std: Array) -> Array:
        return total_std + _newton(total_std, distance, log_value - shift)[0]

    return lax.fori_loop(0, 2, step, invert(k, log_value)[0])
