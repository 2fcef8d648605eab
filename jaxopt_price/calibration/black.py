"""Black's formula and its inverse in logs, so that the far wings of a smile do not underflow.

The forward is 1, `k` is the log of the strike, and `total_std` is σ√T.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.normal import mills_ratio
from .batching import map_points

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


def log_time_values(k: np.ndarray, total_std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate `log_time_value` on arrays of any shape, with one compiled program."""
    return map_points(log_time_value, k, total_std, 1024)


def total_std_of(k: Array, log_value: Array) -> Array:
    """Return the σ√T at which the log of the time value is `log_value`.

    That log is concave in σ√T, so Newton's method converges monotonically from below.
    """
    distance, shift = _fold(k)
    wanted = distance, log_value - shift

    def newton(total_std: Array, distance: Array, target: Array) -> Array:
        value, gap = _log_call(distance, total_std)
        return total_std + (target - value) * gap

    fixed = lax.stop_gradient(wanted)
    share = fixed[1] - fixed[0] / 2
    start = jnp.maximum(fixed[0] / jnp.sqrt(-2 * share), jnp.exp(share + _LOG_ROOT_2PI))
    # The count is fixed, so that all points run in step. Steps after convergence cost only time.
    root = lax.fori_loop(0, 24, lambda _, x: newton(x, *fixed), start)
    # Two more Newton steps from the root give it its first three derivatives.
    return lax.fori_loop(0, 2, lambda _, x: newton(x, *wanted), root)


def total_stds_of(k: np.ndarray, log_value: np.ndarray) -> np.ndarray:
    """Evaluate `total_std_of` on arrays of any shape. It is NaN where no vol gives the value."""
    possible = np.where(log_value < np.minimum(k, 0), log_value, np.nan)
    return map_points(total_std_of, k, possible, 256)
