"""Positions summed by underlying: value, Greeks, and profit under scenarios."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from ..books.book import Chunk
from .batches import Pricer
from .scenarios import SHOCKS, Grid, changes
from .valuation import GREEKS, value_contracts

TOTAL = "(total)"
UNNAMED = "(unnamed)"


class RiskReport(NamedTuple):
    """Three frames. The first two end with the whole book, under the name "(total)".

    - `positions`: `underlying`, `rows`, `failed`, `value` and the Greeks of the other rows
    - `scenarios`: `underlying`, the four shocks, `pnl`, and the rows that `failed` there
    - `failures`: `underlying`, `status`, how many `rows` have it, and the `first_row`, from 1
    """

    positions: Any
    scenarios: Any
    failures: Any


def _profits(pricer: Pricer, grid: Grid, contracts: pl.DataFrame) -> pl.DataFrame:
    """For each underlying and scenario, the `pnl` and how many rows were `priced` to give it."""
    names = contracts["underlying"].unique().sort()
    codes = (contracts["underlying"].rank("dense") - 1).to_numpy()
    shape = (len(names), len(grid.others), len(grid.spots))
    pnl, priced = np.zeros(shape), np.zeros(shape, np.int64)
    with jax.enable_x64(True):
        for batch in pricer.batches(contracts):
            code, size = codes[batch.rows], contracts["position"].to_numpy()[batch.rows]
            for i, change in enumerate(changes(batch, grid)):
                good = np.isfinite(change)
                np.add.at(pnl[:, i], code, np.where(good, change, 0) * size[:, None])
                np.add.at(priced[:, i], code, good.astype(np.int64))
    cells = names.to_frame().join(grid.frame(), how="cross", maintain_order="left_right")
    return cells.with_columns(pnl=pnl.ravel(), priced=priced.ravel())


def chunk_risk(pricer: Pricer, grid: Grid, contracts: pl.DataFrame) -> RiskReport:
    """The sums over one chunk, for `combine`."""
    values = value_contracts(pricer, contracts)
    status = values["status"]
    contracts = contracts.with_columns(
        pl.col("underlying").fill_null(UNNAMED), status=status.set(status == "ok", None)
    )
    sums = {"value": "model_price", **{name: f"model_{name}" for name in GREEKS}}
    rows = contracts.hstack(values.drop("status")).with_row_index("row", offset=1)
    positions = rows.group_by("underlying").agg(
        rows=pl.len().cast(pl.Int64),
        failed=pl.col("status").count().cast(pl.Int64),
        **{name: (pl.col(column) * pl.col("position")).sum() for name, column in sums.items()},
    )
    failures = (
        rows.drop_nulls("status")
        .group_by("underlying", "status")
        .agg(rows=pl.len().cast(pl.Int64), first_row=pl.col("row").min().cast(pl.Int64))
    )
    return RiskReport(positions, _profits(pricer, grid, contracts), failures)


def _merged(first: RiskReport, second: RiskReport) -> RiskReport:
    later = pl.col("first_row") + first.positions["rows"].sum()
    second = second._replace(failures=second.failures.with_columns(later))
    positions, scenarios, failures = map(pl.concat, zip(first, second, strict=True))
    return RiskReport(
        positions.group_by("underlying").sum(),
        scenarios.group_by("underlying", *SHOCKS).sum(),
        failures.group_by("underlying", "status").agg(pl.sum("rows"), pl.min("first_row")),
    )


def combine(
    parts: Iterable[tuple[Chunk, RiskReport]],
    advance: Callable[[float, int], None] = lambda done, rows: None,
) -> RiskReport:
    """The report of a book from those of its chunks, in order. `advance` is told of progress."""

    def reports() -> Iterator[RiskReport]:
        for chunk, report in parts:
            advance(chunk.done, len(chunk.rows))
            yield report

    positions, scenarios, failures = functools.reduce(_merged, reports())
    total = pl.lit(TOTAL).alias("underlying")
    # Shares of different underlyings do not add up.
    apart = ["delta", "gamma"] if len(positions) > 1 else []
    positions = positions.sort("underlying")
    overall = positions.select(total, pl.exclude("underlying", *apart).sum())
    positions = pl.concat([positions, overall], how="diagonal")
    scenarios = scenarios.sort("underlying", *reversed(SHOCKS))
    overall = scenarios.group_by(SHOCKS, maintain_order=True).agg(pl.sum("pnl", "priced"))
    scenarios = pl.concat([scenarios, overall.select(total, pl.all())])

    # A sum over nothing but failed rows is unknown, not zero.
    rows, failed = pl.col("rows"), pl.col("failed")
    known = pl.when((failed < rows) | (rows == 0))
    scenarios = (
        scenarios.join(positions.select("underlying", rows), on="underlying", maintain_order="left")
        .with_columns(failed=rows - pl.col("priced"))
        .select("underlying", *SHOCKS, known.then(pl.col("pnl")).alias("pnl"), "failed")
    )
    positions = positions.with_columns(known.then(name).alias(name) for name in ("value", *GREEKS))
    return RiskReport(positions, scenarios, failures.sort("first_row"))


def as_one_table(report: RiskReport) -> pl.DataFrame:
    """The scenarios, with the value and Greeks of each underlying on its unshocked row."""
    unshocked = pl.all_horizontal(pl.col(SHOCKS) == 0)
    return report.scenarios.join(
        report.positions.drop("failed"), on="underlying", maintain_order="left"
    ).select(
        *("underlying", *SHOCKS, "rows", "failed", "pnl"),
        *(pl.when(unshocked).then(name).alias(name) for name in ("value", *GREEKS)),
    )
