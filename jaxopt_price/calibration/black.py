"""Black's formula and its inverse in logs, so that the far wings of a smile do not underflow.

The forward is 1, `k` is the log of the strike, and the deviation is σ√T.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.normal import mills_ratio
from .batching import map_points

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def _mills_gap(distance: Array, total_std: Array) -> tuple[Array, Array]:
    """For a call `distance` out of the money: -d₁, and the price over the normal density at it."""
    a = distance / total_std - total_std / 2
    limit = 25.0 if a.dtype == jnp.float64 else 8.0
    far = a > limit
    near = jnp.where(far, 0, a)
    gap = mills_ratio(near) - mills_ratio(near + total_std, negative=False)
    # Far out the two ratios cancel, so their series are subtracted term by term.
    x = jnp.where(far, a, limit)
    inverse = 1 / (x * (x + total_std))
    series = total_std * inverse * (1 - 3 * inverse + (15 - total_std**2) * inverse**2)
    return a, jnp.where(far, series, gap)


def _log_call(distance: Array, total_std: Array) -> tuple[Array, Array]:
    a, gap = _mills_gap(distance, total_std)
    return jnp.log(gap) - a * a / 2 - _LOG_ROOT_2PI, gap


def _fold(k: Array) -> tuple[Array, Array]:
    """|k| and min(k, 0), with the call's slopes at zero: the money is not a kink."""
    return jnp.where(k < 0, -k, k), jnp.where(k < 0, k, 0)


def time_value(k: Array, total_std: Array) -> tuple[Array, Array]:
    """The price of the put if `k` is negative, and else of the call, as x and y in exp(x) y."""
    distance, shift = _fold(k)
    a, gap = _mills_gap(distance, total_std)
    return shift - a * a / 2 - _LOG_ROOT_2PI, gap


def log_time_value(k: Array, total_std: Array) -> tuple[Array, Array]:
    """The log of `time_value`, and its slope in the log deviation."""
    exponent, gap = time_value(k, total_std)
    return exponent + jnp.log(gap), total_std / gap


def log_time_values(k: np.ndarray, total_std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`log_time_value`, by one program for any shape."""
    return map_points(log_time_value, k, total_std, 1024)


def total_std_of(k: Array, log_value: Array) -> Array:
    """The inverse of the log of `time_value`, which is concave: Newton's method rises to it."""
    distance, shift = _fold(k)
    wanted = distance, log_value - shift

    def newton(total_std: Array, distance: Array, target: Array) -> Array:
        value, gap = _log_call(distance, total_std)
        return total_std + (target - value) * gap

    fixed = lax.stop_gradient(wanted)
    share = fixed[1] - fixed[0] / 2
    start = jnp.maximum(fixed[0] / jnp.sqrt(-2 * share), jnp.exp(share + _LOG_ROOT_2PI))
    root = lax.fori_loop(0, 24, lambda _, x: newton(x, *fixed), start)
    # Two steps from the root carry its first three derivatives.
    return lax.fori_loop(0, 2, lambda _, x: newton(x, *wanted), root)


def total_stds_of(k: np.ndarray, log_value: np.ndarray) -> np.ndarray:
    """`total_std_of`, by one program for any shape; NaN where no deviation gives the value."""
    possible = np.where(log_value < np.minimum(k, 0), log_value, np.nan)
    return map_points(total_std_of, k, possible, 256)
