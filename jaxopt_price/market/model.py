"""The base class of a rate, yield or vol that is more than a number."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

from jax import Array

from ..limits import Limit
from ..numerics.pytrees import RealValued
from .coordinates import LOG, Coordinate


class Model(RealValued, ABC):
    """The base class of curves, vol models and jumps.

    A subclass is decorated with `pytree()`. Its numbers broadcast with the contracts, so inside a
    method every field has one leading entry for each contract.
    """

    _coordinate: ClassVar[Coordinate] = LOG

    @abstractmethod
    def moved(self, level: Array, years: Array) -> Self:
        """Shift the model in parallel, and move it forward in time.

        This defines vega, or rho for a rate, and the model's part in theta.

        Args:
            level: the shift of the vol or the rate, as a decimal, for each contract.
            years: the time that passes, for each contract.

        Returns:
            The changed model, of the same class.
        """

    def limits(self, field: str) -> Iterable[Limit]:
        """The rules that the model's numbers must obey. By default there are none.

        Args:
            field: the model's name in the market, such as "vol", for use in messages.

        Returns:
            One `Limit` for each rule.
        """
        return ()

    def _at_flat_vol(self, vol: Any) -> Any:
        """The value that replaces the model while a flat `vol` is being implied."""
        return vol

    def _least_shift(self) -> Any:
        """The `level` that takes a vol to zero, unless `moved` stops there by itself."""
        return -math.inf

    def _prepared(self) -> Self:
        """The model in the form that methods receive."""
        return self
