"""The European closed form under normal vol, and its inverse."""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.normal import INV_SQRT_2PI, cdf, pdf
from ...numerics.safe import floor_value_only, is_positive


def _time_value(distance: Array, total_std: Array) -> Array:
    d = distance / total_std
    return total_std * pdf(d) - distance * cdf(-d)


def bachelier(gain: Array, total_std: Array) -> Array:
    """The mean of the positive part of a normal `gain`."""
    tiny = float(jnp.finfo(gain.dtype).eps)
    degenerate = total_std <= tiny * (abs(gain) + tiny)
    # Use put-call parity and the out-of-the-money option, whose time value keeps all its digits.
    pays = is_positive(gain)
    intrinsic = floor_value_only(jnp.where(pays, gain, 0 * gain), jnp.zeros_like(gain))
    extra = _time_value(jnp.where(pays, gain, -gain), jnp.where(degenerate, 1, total_std))
    return intrinsic + jnp.where(degenerate, 0, extra)


def implied_normal_std(gain: Array, quote: Array) -> tuple[Array, Array]:
    """The σ√T at which `bachelier` gives `quote`, and the slope in it; NaN if there is none.

    The log of the time value is concave in σ√T, so Newton's method converges from below.
    """
    distance, target = abs(gain), quote - jnp.maximum(gain, 0)
    target = jnp.where(target > 0, target, jnp.nan)
    furthest = jnp.sqrt(jnp.maximum(2 * jnp.log(distance / target), 0.25))
    start = jnp.maximum(distance / furthest, target / INV_SQRT_2PI)

    def step(_: Array, total_std: Array) -> Array:
        value, slope = _time_value(distance, total_std), pdf(distance / total_std)
        return total_std + jnp.where(value > 0, jnp.log(target / value) * value / slope, total_std)

    total_std = lax.fori_loop(0, 8, step, start)
    return total_std, pdf(distance / total_std)
