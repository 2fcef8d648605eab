"""What a rate, yield or vol must offer when it is more than a number."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

from jax import Array

from ..limits import Limit


class Model(ABC):
    """The base of curves, vol models and jumps. Each is a `pytree`.

    Inside a method, every field of a model has one leading entry for each contract.
    """

    # Whether it is a vol in units of price, under which spots and strikes may be negative.
    _is_normal: ClassVar[bool] = False

    @abstractmethod
    def moved(self, level: Array, years: Array) -> Self:
        """The model shifted in parallel by `level`, and seen `years` later.

        This defines vega, or rho for a rate, and the model's part in theta.
        """

    def limits(self, field: str) -> Iterable[Limit]:
        """The rules on its numbers. `field` is its name in the market, such as "vol"."""
        return ()

    def _at_flat_vol(self, vol: Any) -> Any:
        """What takes its place while a vol is being implied."""
        return vol

    def _least_shift(self) -> Any:
        """The `level` that takes a vol to zero, unless `moved` stops there by itself."""
        return -math.inf

    def _prepared(self) -> Self:
        """The form in which methods get it."""
        return self
