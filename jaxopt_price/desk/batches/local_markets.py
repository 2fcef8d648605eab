"""The local vols of a book's surfaces, under which its barriers and digitals are priced."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...calibration.many_surfaces import rates_and_yields
from ...market import Market
from ...market.state import shifted


class LocalMarkets:
    """Each is made when it is first needed, since that can take seconds."""

    def __init__(self, surfaces: list[Any]) -> None:
        self._surfaces = surfaces
        self._made: dict[int, Market] = {}

    def of(self, number: int) -> Market:
        """Raise ValueError if that surface has no local vol."""
        if number not in self._made:
            with jax.enable_x64(True):
                self._made[number] = jax.tree.map(np.asarray, self._surfaces[number].local_market())
        return self._made[number]

    def into(self, market: Market, expiry: np.ndarray, number: int, centre: float) -> Market:
        """The rows' flat `market`, with a surface's local vol and the shapes of its curves.

        The smile lies as it would if it had been fitted at the spot `centre`.
        """
        local = self.of(number)
        zero: Any = np.zeros(len(expiry))
        table = local.vol.params
        table = table._replace(forwards=replace(table.forwards, spot=np.float64(centre)))
        fitted = rates_and_yields(self._surfaces, np.full(len(expiry), number), expiry)

        def curve(name: str, level: Any) -> Any:
            own = getattr(local, name)
            own = replace(own, rates=own.rates[None]) if hasattr(own, "rates") else own
            return shifted(own, getattr(market, name) - np.nan_to_num(level), zero)

        income = market.dividend_yield if market.is_future else curve("dividend_yield", fitted[1])
        vol = replace(local.vol, params=table, shift=zero, start=zero)
        return replace(market, vol=vol, rate=curve("rate", fitted[0]), dividend_yield=income)
