"""The models that a whole chain can be fitted to, and their parameters by name."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple, Self

import jax

from ..market import Market
from ..market.model import Model
from ..models.heston import Heston
from ..models.merton import MertonJumps

_HESTON = tuple(x.name for x in fields(Heston))
_JUMPS = ("intensity", "jump_mean", "jump_vol")
PARAMETERS = {"heston": _HESTON, "bates": _HESTON + _JUMPS}


class Dynamics(NamedTuple):
    """Heston's model, or Bates's if there are `jumps`."""

    vol: Heston
    jumps: MertonJumps | None = None

    @classmethod
    def of(cls, surface: Any) -> Self | None:
        """Return the model of a `VolSurface`, or None if it has a smile for each expiry."""
        return cls(surface.smiles, surface.jumps) if isinstance(surface.smiles, Model) else None  # type: ignore[arg-type]

    @classmethod
    def from_parameters(cls, numbers: Mapping[str, Any]) -> Self:
        jumps = MertonJumps(*(numbers[x] for x in _JUMPS)) if "intensity" in numbers else None
        return cls(Heston(*(numbers[x] for x in _HESTON)), jumps)

    @property
    def name(self) -> str:
        return "heston" if self.jumps is None else "bates"

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(zip(PARAMETERS[self.name], jax.tree.leaves(self), strict=True))

    def into(self, market: Market) -> Market:
        """Return `market` with this model as its vol and jumps."""
        return replace(market, vol=self.vol, jumps=self.jumps)
