"""Rules on input values. Exceptions, NaN masks and row statuses all come from the same rules."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np


class UnsupportedError(ValueError):
    """The method cannot price this kind of contract or market. The message names one that can."""


class Limit(NamedTuple):
    """A rule on one input, and the contracts that break it.

    The `limits` of a method or a model yields these. A broken limit raises a `ValueError` in a
    plain call, and gives NaN for that contract under `jit` or `vmap`.

    Attributes:
        field: the name of the input, such as "vol.rho".
        values: the input's values, in the shape of `broken`. The error message quotes the bad one.
        broken: booleans with one leading row for each contract, True where the rule is broken. A
            NaN input must not count as broken, since it gives a NaN result and no exception.
        rule: the rest of a sentence that starts with the field, such as "must be positive". It may
            hold one `{}`, which is filled from `detail`.
        detail: optional numbers for the message, in the shape of `broken`.
    """

    field: str
    values: Any
    broken: Any
    rule: str
    detail: Any = None

    def reason(self, index: tuple[int, ...]) -> str:
        """The sentence that says what is wrong at `index`, which is an index into `broken`."""
        rule = self.rule
        if self.detail is not None:
            rule = rule.format(np.asarray(self.detail)[index].item())
        return f"{self.field} {rule}"


# These use only Python operators, so they work on NumPy arrays and on tracers.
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
