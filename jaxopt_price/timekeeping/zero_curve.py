"""A `RateCurve`'s zero rates in NumPy, which needs no program and does not import JAX."""

from typing import Any

import numpy as np


def zero_rates_at(times: np.ndarray, rates: np.ndarray, years: Any, start: float = 0) -> Any:
    """The zero rate for `years` from `start`. The forward rate is constant between pillars."""
    knots, totals, years = np.append(0, times), np.append(0, times * rates), np.maximum(years, 1e-9)
    forwards = np.diff(totals) / np.diff(knots)

    def accrued(t: Any) -> Any:
        last = np.clip(np.searchsorted(knots, t) - 1, 0, len(times) - 1)
        return totals[last] + forwards[last] * (t - knots[last])

    return (accrued(start + years) - accrued(start)) / years
