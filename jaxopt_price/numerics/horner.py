"""Horner's rule, unrolled so that XLA fuses it; `jnp.polyval` is a loop over an array."""

from collections.abc import Sequence
from typing import Any


def horner(coefficients: Sequence[float], x: Any) -> Any:
    """A polynomial, highest power first, at an array or a complex pair."""
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total
