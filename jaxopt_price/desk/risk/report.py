"""Positions summed by underlying: value, Greeks, and profit under scenarios."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from ...books.book import Chunk
from ...books.columns.instruments import SET_ASIDE
from ...tables.dates import DAYS_A_YEAR
from ..batches.batch import Batch
from ..batches.pricer import Pricer
from ..values.additions import by_batch
from ..values.exercise import HOLD, decisions
from ..values.valuation import GREEKS
from ..values.vols import REMARK, value_with_vols
from .buckets import NO_SLOPES, Curve, bucket_table, chunk_buckets, merged
from .scenarios import SHOCKS, ScenarioGrid, changes
from .totals import HOLDING, Totals, with_partial_sums

UNNAMED = "(unnamed)"
# `cash_delta` is delta times spot, which unlike delta adds up over underlyings.
SUMS = ("value", *GREEKS, "cash_delta")


@dataclass(eq=False)
class RiskReport:
    """The result of `risk_report`.

    `positions` and `scenarios` end with the whole book, under the name "(total)", or with a total
    for each currency, such as "(total USD)". A sum that lacks a failed row is null. The sum of the
    other rows comes before it, under a name such as "ACME (partial)" or "(partial total)".

    Attributes:
        positions (frame): A row for each `underlying`, with its number of `rows`, how many of them
            `failed`, and the sums `value`, `delta`, `gamma`, `vega`, `theta`, `rho` and
            `cash_delta` (delta times spot). Delta and gamma count units of the underlying, so
            their total is null if there are several underlyings.
        scenarios (frame): A row for each `underlying` and scenario, with its `spot_shock`,
            `vol_shock`, `rate_shock` and `days`, the change in value `pnl`, and the number of rows
            that `failed` in it.
        failures (frame): A row for each `underlying` and failing `status`, with the number of
            `rows` that have it and the `first_row`, counted from 1.
        exercise (frame): A row for each position that is worth exercising, with its `underlying`,
            `row`, `type`, `strike`, `expiry` in years and `position`. `when` is "now" or "before
            ex-date", and `advice` is "exercise" or, if short, "likely to be assigned".
    """

    positions: Any
    scenarios: Any
    failures: Any
    exercise: Any
    # The frame, or a function that computes it on first use.
    _buckets: Any = field(default=None, repr=False)

    @property
    def buckets(self) -> Any:
        """The risk by date: a frame of `underlying`, `kind`, `when` (in years) and `amount`.

        The kind "vega" is bucketed by expiry, and "rho" by the curve's pillar or, without a curve,
        by expiry. Each adds up to its figure in `positions`. For the kind "dividend", the amount is
        the change in value if a dividend is 1 larger, and `when` is the close before its ex-date.
        The whole book comes last.

        Unless the report was made with `buckets=True`, the first use reads and values the book
        again.

        Raises:
            BookError: If the book has changed since the report was made.
        """
        if isinstance(self._buckets, functools.partial):
            self._buckets = self._buckets()
        return self._buckets

    def __getstate__(self) -> dict[str, Any]:
        """An open book cannot be pickled, so buckets that were never asked for are left out."""
        return {k: x for k, x in vars(self).items() if not isinstance(x, functools.partial)}


class Sums(NamedTuple):
    """The frames of a report, over a part of the book."""

    positions: pl.DataFrame
    scenarios: pl.DataFrame
    failures: pl.DataFrame
    exercise: pl.DataFrame
    buckets: pl.DataFrame | None


class Request(NamedTuple):
    """What to compute besides positions: scenarios on a `grid`, and `buckets` on a `curve`."""

    grid: ScenarioGrid | None
    buckets: bool
    curve: Curve | None


def _special(contracts: pl.DataFrame) -> pl.Series:
    """The special dividends that are taken off each spot, though the stock still has them."""
    return contracts.get_column("special", default=pl.zeros(len(contracts), eager=True))


def _profits(pricer: Pricer, grid: ScenarioGrid | None, contracts: pl.DataFrame) -> pl.DataFrame:
    """Return the `pnl` of each underlying and scenario, and how many rows were `priced` in it."""
    if grid is None:
        grid, contracts = ScenarioGrid.of((), (), (), ()), contracts.clear()
    pricer = replace(pricer, horizons=tuple(days / DAYS_A_YEAR for days in grid.days))
    names = contracts["underlying"].unique().sort()
    codes = (contracts["underlying"].rank("dense") - 1).to_numpy()
    shape = (len(names), len(grid.others), len(grid.spots))
    pnl, priced = np.zeros(shape), np.zeros(shape, np.int64)
    special = _special(contracts).to_numpy()
    with jax.enable_x64(True):
        for batch in pricer.batches(contracts):
            code, size = codes[batch.rows], contracts["position"].to_numpy()[batch.rows]
            for i, change in enumerate(changes(batch, grid, batch.padded(special[batch.rows]))):
                good = np.isfinite(change)
                np.add.at(pnl[:, i], code, np.where(good, change, 0) * size[:, None])
                np.add.at(priced[:, i], code, good.astype(np.int64))
    shares = (contracts["share"] & contracts["status"].is_null()).to_numpy()
    worth = (contracts["position"] * contracts["spot"]).to_numpy()[shares]
    np.add.at(pnl, codes[shares], worth[:, None, None] * np.array(grid.spots))
    np.add.at(priced, codes[shares], 1)
    cells = names.to_frame().join(grid.frame(), how="cross", maintain_order="left_right")
    return cells.with_columns(pnl=pnl.ravel(), priced=priced.ravel())


def _to_exercise(pricer: Pricer, rows: pl.DataFrame) -> pl.DataFrame:
    paying = pl.col("is_call") == (pl.col("spot") > pl.col("strike"))
    rows = rows.filter(paying & (pl.col("position") != 0))
    prices = rows["model_price"].to_numpy()

    def decide(batch: Batch) -> dict[str, np.ndarray]:
        return {"exercise": decisions(batch, rows, prices[batch.rows])}

    long = pl.when(pl.col("position") > 0)
    return rows.select(
        "underlying",
        pl.col("row").cast(pl.Int64),
        pl.when("is_call").then(pl.lit("call")).otherwise(pl.lit("put")).alias("type"),
        *("strike", "expiry", "position"),
        when=by_batch(pricer, rows, ("exercise",), decide)["exercise"],
        advice=long.then(pl.lit("exercise")).otherwise(pl.lit("likely to be assigned")),
    ).filter(pl.col("when") != HOLD)


def _sums(pricer: Pricer, request: Request, rows: pl.DataFrame) -> tuple[list[Any], pl.Series]:
    """Return the positions, scenarios and buckets of one currency, and the rows with no slopes."""
    sums = {"value": "model_price", **{name: f"model_{name}" for name in GREEKS}}
    held = rows.with_columns(stock=pl.col("spot") + _special(rows))
    positions = held.group_by("underlying").agg(
        rows=pl.len().cast(pl.Int64),
        failed=pl.col("status").count().cast(pl.Int64),
        **{name: (pl.col(column) * pl.col("position")).sum() for name, column in sums.items()},
        cash_delta=(pl.col("model_delta") * pl.col("position") * pl.col("stock")).sum(),
    )
    frames, lost = [positions, _profits(pricer, request.grid, rows)], rows["row"].clear()
    if request.buckets:
        buckets, lost = chunk_buckets(pricer, request.curve, rows)
        frames.append(buckets)
    currency = pl.lit(rows["currency"].first(), pl.String)
    return [x.with_columns(currency=currency) for x in frames], lost


def chunk_risk(
    pricer: Pricer, request: Request, contracts: pl.DataFrame
) -> tuple[Sums, pl.DataFrame]:
    """Return the sums over one chunk, for `combine`, and each row's status and remark."""
    contracts, values = value_with_vols(pricer, contracts)
    status = values["status"]
    contracts = contracts.with_columns(
        pl.col("underlying").fill_null(UNNAMED), status=status.set(status == "ok", None)
    )
    rows = contracts.hstack(values.drop("status", REMARK)).with_row_index("row", offset=1)
    rows = rows.filter(~status.str.starts_with(SET_ASIDE))
    failures = (
        rows.drop_nulls("status")
        .group_by("underlying", "status")
        .agg(rows=pl.len().cast(pl.Int64), first_row=pl.col("row").min().cast(pl.Int64))
    )
    parts = [_sums(pricer, request, x) for x in rows.partition_by("currency") or [rows]]
    positions, scenarios, *buckets = map(pl.concat, zip(*(x for x, _ in parts), strict=True))
    remarks = values[REMARK].clone().scatter(pl.concat(x for _, x in parts) - 1, NO_SLOPES)
    exercise = _to_exercise(pricer, rows)
    sums = Sums(positions, scenarios, failures, exercise, next(iter(buckets), None))
    return sums, pl.DataFrame([status, remarks])


def _merged(parts: list[Sums]) -> Sums:
    positions, scenarios, failures, exercise = map(
        pl.concat, zip(*(x[:4] for x in parts), strict=True)
    )
    buckets = [x.buckets for x in parts if x.buckets is not None]
    return Sums(
        positions.group_by(HOLDING).sum().select(positions.columns),
        scenarios.group_by(*HOLDING, *SHOCKS).sum().select(scenarios.columns),
        failures.group_by("underlying", "status").agg(pl.sum("rows"), pl.min("first_row")),
        exercise,
        merged(pl.concat(buckets)) if buckets else None,
    )


def combine(
    parts: Iterable[tuple[Chunk, Sums]],
    advance: Callable[[float, int], None] = lambda done, rows: None,
) -> RiskReport:
    """Combine the sums of a book's chunks, in order, into its report.

    `advance` is called with the progress after each chunk.
    """

    kept, before, waiting = list[Sums](), 0, 0
    for chunk, report in parts:
        advance(chunk.done, len(chunk.rows))
        failures = report.failures.with_columns(pl.col("first_row") + before)
        exercise = report.exercise.with_columns(pl.col("row") + before)
        kept.append(report._replace(failures=failures, exercise=exercise))
        before, waiting = before + len(chunk.rows), waiting + len(report.positions)
        # Merging only when the sums have doubled bounds both the memory and the time.
        if waiting > 2 * len(kept[0].positions):
            kept = [_merged(kept)]
            waiting = len(kept[0].positions)
    positions, scenarios, failures, exercise, buckets = _merged(kept)
    totals = Totals(positions)
    positions = totals.summed(positions, [], ["rows", "failed", *SUMS])
    # Shares of different underlyings do not add up.
    alike = pl.when(pl.col("underlying").is_in(totals.mixed).not_())
    positions = positions.with_columns(alike.then(pl.col("delta", "gamma")).name.keep())
    scenarios = (
        totals.summed(scenarios, SHOCKS[::-1], ["pnl", "priced"])
        .join(positions.select("underlying", "rows"), on="underlying", maintain_order="left")
        .with_columns(failed=pl.col("rows") - pl.col("priced"))
    )
    scenarios = with_partial_sums(scenarios, ["pnl"]).select("underlying", *SHOCKS, "pnl", "failed")
    if buckets is not None:
        buckets = bucket_table(buckets, positions, totals)
    positions = with_partial_sums(positions, SUMS)
    return RiskReport(positions, scenarios, failures.sort("first_row"), exercise, buckets)


def same_positions(first: pl.DataFrame, second: pl.DataFrame) -> bool:
    """Whether two frames of positions are equal, apart from rounding."""
    if not first.drop(SUMS).equals(second.drop(SUMS)):
        return False
    a, b = (x.select(SUMS).fill_null(0).to_numpy() for x in (first, second))
    return bool(np.all(abs(a - b) <= 1e-6 * (1 + abs(a).max(axis=0))))


def as_one_table(report: RiskReport) -> pl.DataFrame:
    """Return the scenarios, with each underlying's value and Greeks on its unshocked row."""
    unshocked = pl.all_horizontal(pl.col(SHOCKS) == 0)
    return report.scenarios.join(
        report.positions.drop("failed"), on="underlying", how="left", maintain_order="left"
    ).select(
        *("underlying", *SHOCKS, "rows", "failed", "pnl"),
        *(pl.when(unshocked).then(name).alias(name) for name in SUMS),
    )
