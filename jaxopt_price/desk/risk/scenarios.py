"""A grid of shocks, and the full revaluation of contracts under each."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
import polars as pl

from ... import engine, pricing
from ...books.parsing.units import typed_number
from ...market.model import Model
from ...models.normal import NormalVol
from ...tables.dates import DAYS_A_YEAR
from ...tables.messages import BookError
from ..batches.batch import Batch
from ..batches.pricer import Pricer
from .holdings import numbered_holdings, specials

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


def ladder(
    batch: Batch, spots: np.ndarray, vol: Any = 0, rate: float = 0, days: float = 0, width: int = 16
) -> np.ndarray:
    """Return each contract's price at each of its `spots`, with the other amounts added."""
    model = batch.market.vol
    # A shocked vol is floored at zero.
    least = model._least_shift() if isinstance(model, Model) else -model
    shift = np.maximum(vol, -model.vol if isinstance(model, NormalVol) else least)
    # Each width of ladder is compiled, so the last spot is repeated up to a power of two.
    count = spots.shape[1]
    rungs = np.pad(spots, ((0, 0), (0, max(width, 1 << (count - 1).bit_length()) - count)), "edge")
    later, points = batch.later(days / DAYS_A_YEAR, shift, rate), pricing.Points(rungs)
    prices = engine.run(pricing.ladder_rows, *later[1:], points, strict=False)
    return batch.unpadded(prices)[:, :count]


def shocked_spots(batch: Batch, contracts: pl.DataFrame, shocks: np.ndarray) -> np.ndarray:
    """The spots after relative `shocks` to the stock, which still has any special dividend."""
    stock = abs(batch.market.spot) + batch.padded(specials(contracts).to_numpy()[batch.rows])
    return np.maximum(batch.market.spot[:, None] + stock[:, None] * shocks, batch.coordinate.lowest)


def changes(batch: Batch, contracts: pl.DataFrame, grid: ScenarioGrid) -> Iterator[np.ndarray]:
    """Yield, for each of `grid.others`, the change in each price at each spot shock.

    All the spots share one solve, unless the smile moves with them. The base price comes from the
    same kind of solve, so that the unshocked scenario shows exactly zero.
    """
    spots, model = shocked_spots(batch, contracts, np.array([grid.spots])), batch.market.vol

    def prices(vol: Any, rate: float, days: float) -> np.ndarray:
        # A normal vol is in its underlying's own units, so a common shock must be relative.
        vol = vol * model.vol if isinstance(model, NormalVol) else vol
        if "shocked_vols" not in contracts:
            return ladder(batch, spots, vol, rate, days)
        slides = contracts["shocked_vols"].to_numpy() - contracts["vol"].to_numpy()[:, None]
        each = enumerate(map(batch.padded, slides[batch.rows].T))
        return np.hstack([ladder(batch, spots[:, [i]], vol + x, rate, days) for i, x in each])

    unshocked = prices(0, 0, 0)
    base = unshocked[:, [grid.spots.index(0)]]
    for other in grid.others:
        yield (prices(*other) if any(other) else unshocked) - base


def profits(pricer: Pricer, grid: ScenarioGrid | None, rows: pl.DataFrame) -> pl.DataFrame:
    """Return the `pnl` of each holding and scenario, and how many rows were `priced` in it."""
    if grid is None:
        grid, rows = ScenarioGrid.of((), (), (), ()), rows.clear()
    pricer = replace(pricer, horizons=tuple(days / DAYS_A_YEAR for days in grid.days))
    names, codes = numbered_holdings(rows)
    shape = (len(names), len(grid.others), len(grid.spots))
    pnl, priced = np.zeros(shape), np.zeros(shape, np.int64)
    with jax.enable_x64(True):
        for batch in pricer.batches(rows):
            code, size = codes[batch.rows], rows["position"].to_numpy()[batch.rows]
            for i, change in enumerate(changes(batch, rows, grid)):
                good = np.isfinite(change)
                np.add.at(pnl[:, i], code, np.where(good, change, 0) * size[:, None])
                np.add.at(priced[:, i], code, good.astype(np.int64))
    shares = (rows["share"] & rows["status"].is_null()).to_numpy()
    worth = (rows["position"] * rows["spot"]).to_numpy()[shares]
    np.add.at(pnl, codes[shares], worth[:, None, None] * np.array(grid.spots))
    np.add.at(priced, codes[shares], 1)
    cells = names.join(grid.frame(), how="cross", maintain_order="left_right")
    return cells.with_columns(pnl=pnl.ravel(), priced=priced.ravel())
