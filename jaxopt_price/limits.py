"""Which values are acceptable, said once for exceptions, NaN masks and row statuses alike."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np


class UnsupportedError(ValueError):
    """The method cannot price this kind of contract or market. The message names one that can."""


class Limit(NamedTuple):
    """A rule on `field`, and where it is `broken`, with one leading row per contract.

    A NaN input must not count as broken: it gives a NaN result and no exception.
    `rule` completes a sentence that starts with the field. It may hold `{}` for `detail`.
    """

    field: str
    values: Any
    broken: Any
    rule: str
    detail: Any = None

    def reason(self, index: tuple[int, ...]) -> str:
        """What is wrong at `index`, an index into `broken`."""
        rule = self.rule
        if self.detail is not None:
            rule = rule.format(np.asarray(self.detail)[index].item())
        return f"{self.field} {rule}"


# These use operators alone, so they serve NumPy arrays and tracers.
def finite(field: str, x: Any) -> Limit:
    return Limit(field, x, abs(x) == math.inf, "must be finite")


def not_negative(field: str, x: Any) -> Iterator[Limit]:
    yield Limit(field, x, x < 0, "must not be negative")
    yield finite(field, x)


def positive(field: str, x: Any) -> Iterator[Limit]:
    yield Limit(field, x, x <= 0, "must be positive")
    yield finite(field, x)


def raise_first(limits: Iterable[Limit], batch: tuple[int, ...]) -> None:
    """Raise a ValueError for the first broken limit, with its first bad index and value."""
    for limit in limits:
        bad = np.argwhere(np.asarray(limit.broken))
        if len(bad):
            where = tuple(int(i) for i in bad[0])
            index = (*(int(i) for i in np.unravel_index(where[0], batch)), *where[1:])
            at = f" at index {index[0] if len(index) == 1 else index}" if index else ""
            raise ValueError(f"{limit.reason(where)}: got {np.asarray(limit.values)[where]}{at}")
