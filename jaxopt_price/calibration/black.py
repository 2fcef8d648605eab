"""Black's formula in logs and its inverse, on NumPy arrays of any shape, with a program each."""

import numpy as np

from ..methods.analytic.log_black import invert, log_time_value
from .batching import map_points


def log_time_values(k: np.ndarray, total_std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return map_points(log_time_value, k, total_std, 1024)


def total_stds_of(k: np.ndarray, log_value: np.ndarray) -> np.ndarray:
    """The σ√T that gives each value, or NaN if none does."""
    return map_points(invert, k, log_value, 256)[0]
