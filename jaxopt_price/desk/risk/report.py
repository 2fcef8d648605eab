"""Positions summed by underlying: value, Greeks, and profit under scenarios."""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..batches.batch import Batch
from ..batches.pricer import Pricer
from ..values.additions import by_batch
from ..values.exercise import HOLD, decisions
from ..values.valuation import GREEKS
from ..values.vols import REMARK
from .buckets import NO_SLOPES, Curve, bucket_table, chunk_buckets, merged
from .holdings import FAILED, failures_of, held, specials
from .scenarios import SHOCKS, ScenarioGrid, profits
from .totals import HOLDING, NAME, Totals, joined, under, with_partial_sums

# `cash_delta` is delta times spot, which unlike delta adds up over underlyings.
SUMS = ("value", *GREEKS, "cash_delta")
SMILE_SUMS = ("smile_delta", "smile_gamma")
_IN_SHARES = "^(smile_)?(delta|gamma)$"


@dataclass(eq=False)
class RiskReport:
    """The result of `risk_report`.

    `positions` and `scenarios` end with the whole book, under the name "(total)", or with a total
    for each currency, such as "(total USD)". A sum that lacks a failed row is null. The sum of the
    other rows comes before it, under a name such as "ACME (partial)" or "(partial total)". With
    `by`, that column follows `underlying` in the sums.

    Attributes:
        positions (frame): A row for each `underlying`, with its number of `rows`, how many of them
            `failed`, and the sums `value`, `delta`, `gamma`, `vega`, `theta`, `rho` and
            `cash_delta` (delta times spot). Delta and gamma count units of the underlying, so
            their total is null if there are several underlyings. `add="smile"` adds
            `smile_delta` and `smile_gamma`.
        scenarios (frame): A row for each `underlying` and scenario, with its `spot_shock`,
            `vol_shock`, `rate_shock` and `days`, the change in value `pnl`, and the number of rows
            that `failed` in it.
        failures (frame): A row for each `underlying` and failing `status`, with the number of
            `rows` that have it and the `first_row`, counted from 1.
        exercise (frame): A row for each position that is worth exercising, with its `underlying`,
            `row`, `type`, `strike`, `expiry` in years and `position`. `when` is "now" or "before
            ex-date", and `advice` is "exercise" or, if short, "likely to be assigned".
        before (RiskReport): The report without the `trade`, or None if there was none.
        smile_rule (str): How the surface's smile moved with the spot, or None without a surface.
    """

    positions: Any
    scenarios: Any
    failures: Any
    exercise: Any
    # The frame, or a function that computes it on first use.
    _buckets: Any = field(default=None, repr=False)
    before: "RiskReport | None" = field(default=None, repr=False)
    smile_rule: str | None = None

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


def _to_exercise(pricer: Pricer, rows: pl.DataFrame) -> pl.DataFrame:
    paying = pl.col("is_call") == (pl.col("spot") > pl.col("strike"))
    rows = rows.filter(paying & (pl.col("position") != 0))
    prices = rows["model_price"].to_numpy()

    def decide(batch: Batch) -> dict[str, np.ndarray]:
        return {"exercise": decisions(batch, rows, prices[batch.rows])}

    long = pl.when(pl.col("position") > 0)
    return rows.select(
        "underlying",
        "row",
        pl.when("is_call").then(pl.lit("call")).otherwise(pl.lit("put")).alias("type"),
        *("strike", "expiry", "position"),
        when=by_batch(pricer, rows, ("exercise",), decide)["exercise"],
        advice=long.then(pl.lit("exercise")).otherwise(pl.lit("likely to be assigned")),
    ).filter(pl.col("when") != HOLD)


def chunk_risk(
    pricer: Pricer, request: Request, contracts: pl.DataFrame
) -> tuple[Sums, pl.DataFrame]:
    """Return the sums over one chunk, and each row's status and remark."""
    rows, outcomes = held(pricer, contracts)

    def summed(name: str) -> pl.Expr:
        return (pl.col(f"model_{name}") * pl.col("position")).sum()

    positions = (
        rows.with_columns(model_cash_delta=rows["model_delta"] * (rows["spot"] + specials(rows)))
        .group_by(HOLDING)
        .agg(
            rows=pl.len().cast(pl.Int64),
            failed=FAILED.sum().cast(pl.Int64),
            value=summed("price"),
            **{x: summed(x) for x in (*SUMS[1:], *SMILE_SUMS * ("smile" in pricer.additions))},
        )
    )
    scenarios, buckets = profits(pricer, request.grid, rows), None
    if request.buckets:
        buckets, lost = chunk_buckets(pricer, request.curve, rows)
        outcomes = outcomes.with_columns(outcomes[REMARK].clone().scatter(lost - 1, NO_SLOPES))
    sums = Sums(positions, scenarios, failures_of(rows), _to_exercise(pricer, rows), buckets)
    return sums, outcomes


def _merged(parts: list[Sums]) -> Sums:
    positions, scenarios, failures, exercise = map(
        pl.concat, zip(*(x[:4] for x in parts), strict=True)
    )
    buckets = [x.buckets for x in parts if x.buckets is not None]
    return Sums(
        positions.group_by(HOLDING).sum().select(positions.columns),
        scenarios.group_by(*HOLDING, *SHOCKS).sum().select(scenarios.columns),
        failures_of(failures),
        exercise,
        merged(pl.concat(buckets)) if buckets else None,
    )


class Tab:
    """The running sums of a book's chunks, which come in order."""

    def __init__(self) -> None:
        self._kept, self._rows, self._waiting = list[Sums](), 0, 0

    def add(self, sums: Sums, rows: int) -> None:
        failures = sums.failures.with_columns(pl.col("first_row") + self._rows)
        exercise = sums.exercise.with_columns(pl.col("row") + self._rows)
        self._kept.append(sums._replace(failures=failures, exercise=exercise))
        self._rows, self._waiting = self._rows + rows, self._waiting + len(sums.positions)
        # Merging only when the sums have doubled bounds both the memory and the time.
        if self._waiting > 2 * len(self._kept[0].positions):
            self._kept = [_merged(self._kept)]
            self._waiting = len(self._kept[0].positions)

    def report(self, by: str | None) -> RiskReport:
        positions, scenarios, failures, exercise, buckets = _merged(self._kept)
        totals, sums = Totals(positions), sums_in(positions)
        positions = totals.summed(positions, [], ["rows", "failed", *sums])
        # Shares of different underlyings do not add up.
        alike = pl.when(pl.col("underlying").is_in(totals.mixed).not_())
        positions = positions.with_columns(alike.then(pl.col(_IN_SHARES)).name.keep())
        scenarios = totals.summed(scenarios, SHOCKS[::-1], ["pnl", "priced"])
        scenarios = joined(scenarios, positions.select(*NAME, "rows"))
        scenarios = scenarios.with_columns(failed=pl.col("rows") - pl.col("priced"))
        scenarios = with_partial_sums(scenarios, ["pnl"]).select(*NAME, *SHOCKS, "pnl", "failed")
        if buckets is not None:
            buckets = under(by, bucket_table(buckets, positions, totals))
        positions = with_partial_sums(positions, sums)
        # The column of groups has one name in both frames, so that they can be joined.
        positions, scenarios = (
            under(by, x, *positions.columns, *scenarios.columns) for x in (positions, scenarios)
        )
        return RiskReport(positions, scenarios, failures, exercise, buckets)


def sums_in(positions: pl.DataFrame) -> list[str]:
    return [x for x in (*SUMS, *SMILE_SUMS) if x in positions]


def names_in(positions: pl.DataFrame) -> list[str]:
    """The columns that name a sum: the underlying, and any that it is summed by."""
    return positions.columns[: positions.columns.index("rows")]


def same_positions(first: pl.DataFrame, second: pl.DataFrame) -> bool:
    """Whether two frames of positions are equal, apart from rounding."""
    sums = sums_in(first)
    if not first.drop(sums).equals(second.drop(sums)):
        return False
    a, b = (x.select(sums).fill_null(0).to_numpy() for x in (first, second))
    return bool(np.all(abs(a - b) <= 1e-6 * (1 + abs(a).max(axis=0))))


def as_one_table(report: RiskReport) -> pl.DataFrame:
    """Return the scenarios, with each underlying's value and Greeks on its unshocked row."""
    unshocked, names = pl.all_horizontal(pl.col(SHOCKS) == 0), names_in(report.positions)
    return report.scenarios.join(
        report.positions.drop("failed"), names, "left", nulls_equal=True, maintain_order="left"
    ).select(
        *(*names, *SHOCKS, "rows", "failed", "pnl"),
        *(pl.when(unshocked).then(name).alias(name) for name in sums_in(report.positions)),
    )
