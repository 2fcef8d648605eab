"""A check for static arbitrage that needs only a surface's vols."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .black import log_time_values

# The check's grid has this many strikes, and this many times for each expiry.
_STRIKES, _BETWEEN = 401, 3
_ROUNDING = 1e-9


class Arbitrage(NamedTuple):
    """The result of a check for static arbitrage. A NaN vol counts as both kinds.

    Attributes:
        points: The number of points, in strike and time, that were checked.
        butterfly: How many show call prices that are not decreasing and convex in the strike.
        calendar: How many show total variance that falls with time.
    """

    points: int
    butterfly: int
    calendar: int

    @property
    def free(self) -> bool:
        """Whether no point shows either kind of arbitrage."""
        return not (self.butterfly or self.calendar)


def check_arbitrage(smile: Callable[[Any, Any], Any], expiries: np.ndarray) -> Arbitrage:
    """Black prices must fall and be convex in strike, and total variance must not fall in time.

    The grid has the expiries, times between, before and after them, and strikes out to six
    standard deviations of the last expiry, closest together at the money.
    """
    knots = np.concatenate([[0], expiries, [1.5 * expiries[-1]]])
    places = np.arange(1, _BETWEEN * (len(knots) - 1) + 1) / _BETWEEN
    times = np.interp(places, np.arange(len(knots)), knots)[:, None]
    first, last = np.asarray(smile(0.0, expiries[[0, -1]])) * np.sqrt(expiries[[0, -1]])
    k = first * np.sinh(np.linspace(-1, 1, _STRIKES) * np.arcsinh(6 * last / first))
    variance = np.asarray(smile(k, times)) ** 2 * times
    calendar = ~(np.diff(variance, axis=0) >= -_ROUNDING * variance[1:])

    strikes = np.exp(k)
    logs = log_time_values(k, np.sqrt(variance))[0]
    # The call's slope in the strike. Intrinsic value is differenced separately, so that it does not
    # swamp a small time value.
    slopes = np.diff(np.exp(logs)) / np.diff(strikes)
    slopes += np.diff(np.maximum(1 - strikes, 0)) / np.diff(strikes)
    butterfly = ~(np.diff(slopes, prepend=-1, append=0) >= -_ROUNDING)
    return Arbitrage(variance.size, int(butterfly.sum()), int(calendar.sum()))
