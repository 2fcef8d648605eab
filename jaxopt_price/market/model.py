"""What a rate, yield or vol must offer when it is more than a number."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

from jax import Array

from ..limits import Limit


class Model(ABC):
    """Inside a method, each leaf of a model has one leading row per contract."""

    @abstractmethod
    def moved(self, level: Array, years: Array) -> Self:
        """Shifted in parallel by `level` and seen `years` later: this defines the Greeks."""

    @abstractmethod
    def limits(self, field: str) -> Iterator[Limit]:
        """The rules on its numbers."""
