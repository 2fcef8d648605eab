"""The tables in which people read a risk report."""

import polars as pl

from ..desk.risk.report import RiskReport, names_in, sums_in
from ..desk.risk.scenarios import SHOCKS
from ..tables.dates import DAYS_A_YEAR
from .reports import Section, failed_rows, totals_in

_STAGES = ("before", "after", "change")


def _compared(
    before: pl.DataFrame, after: pl.DataFrame, keys: list[str], sums: list[str]
) -> pl.DataFrame:
    """Three rows for each of `after`. A sum that `before` lacks altogether was zero."""
    old = after.select(keys).join(
        before.with_columns(known=True), keys, "left", nulls_equal=True, maintain_order="left"
    )
    is_new = pl.col("known").is_null() & ~pl.col("underlying").str.contains("partial")
    old = old.select(pl.when(is_new).then(0.0).otherwise(x).alias(x) for x in sums)
    stages = zip(_STAGES, (old, after.select(sums), after.select(sums) - old), strict=True)
    parts = (
        after.select(*keys, pl.lit(x).alias("trades")).hstack(y).with_row_index() for x, y in stages
    )
    return pl.concat(parts).sort("index", maintain_order=True).drop("index")


def _by_spot(total: pl.DataFrame) -> pl.DataFrame:
    """One sum's scenarios, with a column for each move in the spot."""
    rows = [*SHOCKS[1:], *{"trades"} & {*total.columns}]
    total = total.with_columns(pl.max("failed").over(rows))
    wide = total.pivot("spot_shock", index=[*rows, "failed"], values="pnl")
    spots = total["spot_shock"].unique(maintain_order=True)
    labels = {
        name: pl.Series([form(x) for x in wide[column]], dtype=pl.String)
        for name, column, form in zip(
            ("vol", "rate", "days"), SHOCKS[1:], (_percent, _percent, "{:g}".format), strict=True
        )
    }
    cells = (x.alias(_percent(y)) for x, y in zip(wide[:, len(rows) + 1 :], spots, strict=True))
    return pl.DataFrame(labels).hstack([*(wide[x] for x in rows[3:]), *cells, wide["failed"]])


def _percent(shock: float) -> str:
    return f"{100 * shock:+.10g}%"


def sections(report: RiskReport, exercises: int | None) -> list[Section]:
    positions, scenarios, names = report.positions, report.scenarios, names_in(report.positions)
    found = [Section("Positions", positions)]
    if before := report.before:
        changes = _compared(before.positions, positions, names, sums_in(positions))
        found = [Section("Positions, before and after the trades", changes)]
        keys, failed = [*names, *SHOCKS], scenarios["failed"].repeat_by(len(_STAGES)).explode()
        scenarios = _compared(before.scenarios, scenarios, keys, ["pnl"]).with_columns(
            failed=failed
        )
    if report.buckets is not None:
        dated = report.buckets.rename({"when": "years"})
        days = pl.col("years") * DAYS_A_YEAR
        found.append(
            Section(
                "Risk by bucket", dated.select(pl.exclude("amount"), days=days, amount="amount")
            )
        )
    for name in totals_in(scenarios):
        table = _by_spot(scenarios.filter(underlying=name))
        found.append(Section(f"Profit and loss {name}, by move in spot", table, "heat"))
    advice = Section("Positions for which exercise pays", report.exercise, most=exercises)
    return [*found, advice, failed_rows(report.failures)]
