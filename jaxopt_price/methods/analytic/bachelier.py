"""The European closed form under normal vol, and its inverse."""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.normal import INV_SQRT_2PI, cdf, pdf
from ...numerics.safe import is_positive, lifted


def _time_value(distance: Array, deviation: Array) -> Array:
    d = distance / deviation
    return deviation * pdf(d) - distance * cdf(-d)


def bachelier(gain: Array, deviation: Array) -> Array:
    """The mean of the positive part of a normal `gain`."""
    tiny = float(jnp.finfo(gain.dtype).eps)
    certain = deviation <= tiny * (abs(gain) + tiny)
    # By parity from the side that is out of the money, whose time value keeps all its digits.
    pays = is_positive(gain)
    intrinsic = lifted(jnp.where(pays, gain, 0 * gain), jnp.zeros_like(gain))
    extra = _time_value(jnp.where(pays, gain, -gain), jnp.where(certain, 1, deviation))
    return intrinsic + jnp.where(certain, 0, extra)


def implied_normal_deviation(gain: Array, quote: Array) -> tuple[Array, Array]:
    """The deviation at which `bachelier` gives `quote`, and the slope in it; NaN if there is none.

    The log of the time value is concave in the deviation, so Newton's method rises to it.
    """
    distance, target = abs(gain), quote - jnp.maximum(gain, 0)
    target = jnp.where(target > 0, target, jnp.nan)
    furthest = jnp.sqrt(jnp.maximum(2 * jnp.log(distance / target), 0.25))
    start = jnp.maximum(distance / furthest, target / INV_SQRT_2PI)

    def step(_: Array, deviation: Array) -> Array:
        value, slope = _time_value(distance, deviation), pdf(distance / deviation)
        return deviation + jnp.where(value > 0, jnp.log(target / value) * value / slope, deviation)

    deviation = lax.fori_loop(0, 8, step, start)
    return deviation, pdf(distance / deviation)
