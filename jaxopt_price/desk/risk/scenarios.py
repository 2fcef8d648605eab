"""A grid of shocks, and the full revaluation of contracts under each."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from ... import engine, pricing
from ...books.parsing.units import typed_number
from ...market.model import Model
from ...models.normal import NormalVol
from ...tables.dates import DAYS_A_YEAR
from ...tables.messages import BookError
from ..batches.batch import Batch

SHOCKS = ("spot_shock", "vol_shock", "rate_shock", "days")
MAX_SCENARIOS = 10_000

Shocks = Sequence[float | str] | float | str


def _axis(name: str, given: Shocks, largest: float | None) -> tuple[float, ...]:
    items = given.replace(",", " ").split() if isinstance(given, str) else np.ravel(given).tolist()
    # The unshocked case is always there: it is what profit is measured from.
    return tuple(sorted({0.0, *(typed_number(name, item, largest) for item in items)}))


@dataclass(frozen=True)
class ScenarioGrid:
    """The shocks: relative for the spot, absolute for vol and rate, and in days for time."""

    spots: tuple[float, ...]
    vols: tuple[float, ...]
    rates: tuple[float, ...]
    days: tuple[float, ...]

    @classmethod
    def of(cls, spots: Shocks, vols: Shocks, rates: Shocks, days: Shocks) -> Self:
        grid = cls(
            _axis("spot_shocks", spots, 0.99),
            _axis("vol_shocks", vols, 0.99),
            _axis("rate_shocks", rates, 0.2),
            _axis("days", days, None),
        )
        if grid.spots[0] < -1:
            raise BookError("spot cannot fall by more than 100%: check --spot-shocks")
        if grid.days[0] < 0:
            raise BookError("the values of --days must not be negative")
        if len(grid.spots) * len(grid.others) > MAX_SCENARIOS:
            raise BookError(f"the shocks make more scenarios than the limit of {MAX_SCENARIOS:,}")
        return grid

    @property
    def others(self) -> list[tuple[float, float, float]]:
        """The combinations of vol shock, rate shock and days. Each needs a solve of its own."""
        return [(v, r, d) for d, r, v in itertools.product(self.days, self.rates, self.vols)]

    def frame(self) -> pl.DataFrame:
        rows = [(spot, *other) for other in self.others for spot in self.spots]
        return pl.DataFrame(rows, list(SHOCKS), orient="row")


def _ladder(batch: Batch, spots: np.ndarray, vol: float, rate: float, days: float) -> np.ndarray:
    """Return each contract's price at each of its `spots`, under the other three shocks."""
    model = batch.market.vol
    # A shocked vol is floored at zero.
    if isinstance(model, NormalVol):
        # A normal vol is in its underlying's own units, so a common shock must be relative.
        shift = max(vol, -1) * model.vol
    else:
        shift = np.maximum(vol, model._least_shift() if isinstance(model, Model) else -model)
    # Each width of ladder is compiled, so the last spot is repeated up to a power of two.
    count = spots.shape[1]
    rungs = np.pad(spots, ((0, 0), (0, max(16, 1 << (count - 1).bit_length()) - count)), "edge")
    later, points = batch.later(days / DAYS_A_YEAR, shift, rate), pricing.Points(rungs)
    prices = engine.run(pricing.ladder_rows, *later[1:], points, strict=False)
    return batch.unpadded(prices)[:, :count]


def changes(batch: Batch, grid: ScenarioGrid, beside: Any = 0) -> Iterator[np.ndarray]:
    """Yield, for each of `grid.others`, the change in each price at each spot shock.

    All the spots share one solve. The base price comes from the same kind of solve, so that the
    unshocked scenario shows exactly zero. The shocks apply to a spot that is `beside` higher.
    """
    spots = batch.market.spot[:, None] + np.outer(abs(batch.market.spot) + beside, grid.spots)
    spots = np.maximum(spots, batch.coordinate.lowest)
    unshocked = _ladder(batch, spots, 0, 0, 0)
    base = unshocked[:, [grid.spots.index(0)]]
    for other in grid.others:
        yield (_ladder(batch, spots, *other) if any(other) else unshocked) - base
