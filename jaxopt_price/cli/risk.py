"""`jaxopt-price risk`."""

import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..books.settings import SPOT_SHOCKS, VOL_SHOCKS
from ..tables.messages import BookError
from .flags import Cluster, Input, Output, Strict, book_command
from .terminal import progress, say, show_table

if TYPE_CHECKING:
    from ..desk.risk.report import RiskReport

_EXERCISES_SHOWN = 20


def _shocks(text: str) -> Any:
    return typer.Option(metavar="LIST", help=text)


SpotShocks = Annotated[str, _shocks("Relative moves in the spot, such as -10%,10%.")]
VolShocks = Annotated[
    str, _shocks("Amounts added to every vol. For normal vols they are relative.")
]
RateShocks = Annotated[str, _shocks("Amounts added to every rate.")]
Days = Annotated[str, _shocks("Calendar days that pass.")]
Buckets = Annotated[
    bool,
    typer.Option(
        "--buckets",
        help="Report vega by expiry, rho by pillar and risk by dividend, in place of scenarios.",
    ),
]


def revalued(
    given: Input,
    output: Path | None,
    shocks: tuple[str, str, str, str] | None,
    cluster: str | None = None,
) -> "RiskReport":
    """Return the book's risk report. Without `shocks`, it has buckets in place of scenarios."""
    from .output import open_book

    count = math.prod(len(x.replace(",", " ").split()) or 1 for x in shocks or ())
    book = open_book(given, ["vol", "positions"], output, max(1, count / 40))
    from ..desk import jobs
    from ..desk.risk.report import combine
    from ..desk.risk.scenarios import ScenarioGrid

    grid = ScenarioGrid.of(*shocks) if shocks else None
    with progress("revaluing") as advance:
        return combine(jobs.risks(book, grid, cluster, buckets=grid is None), advance)


def _show_buckets(report: "RiskReport") -> None:
    from ..tables.dates import DAYS_A_YEAR

    rows = [
        (name, kind, years, years and years * DAYS_A_YEAR, amount)
        for name, kind, years, amount in report.buckets.rows()
    ]
    show_table(["underlying", "kind", "years", "days", "amount"], rows, ",.2f", "Risk by bucket")


def _show_scenarios(report: "RiskReport") -> None:
    from ..desk.risk.totals import is_total, partial_name

    names = report.scenarios["underlying"].unique(maintain_order=True).to_list()
    for name in filter(is_total, names):
        name = partial_name(name) if partial_name(name) in names else name
        total = report.scenarios.filter(underlying=name)
        spots = total["spot_shock"].unique().sort()
        rows = [
            [f"{100 * vol:+g}%", f"{100 * rate:+g}%", f"{days:g}", *x["pnl"], x["failed"].max()]
            for (vol, rate, days), x in total.group_by(
                "vol_shock", "rate_shock", "days", maintain_order=True
            )
        ]
        header = ["vol", "rate", "days", *(f"{100 * spot:+g}%" for spot in spots), "failed"]
        show_table(header, rows, ",.2f", f"Profit and loss {name}, by move in spot")


def conclude_risk(report: "RiskReport") -> None:
    """Say how many rows have each status, and exit with 1 if a sum is not whole."""
    from ..desk.risk.totals import is_total
    from .output import conclude

    totals = [
        x for x in report.positions.select("underlying", "rows", "failed").rows() if is_total(x[0])
    ]
    statuses = Counter(ok=sum(rows - failed for _, rows, failed in totals))
    for status, count in report.failures.select("status", "rows").rows():
        statuses[status] += count
    if blank := report.scenarios["pnl"].has_nulls() or len(report.failures):
        cause = "failed rows" if len(report.failures) else "rows that fail under a shock"
        say(f"the sums with {cause} are blank, and those marked partial leave them out")
    conclude(statuses, strict=True)
    if blank:
        raise typer.Exit(1)


def _show(report: "RiskReport") -> None:
    show_table(report.positions.columns, report.positions.rows(), ",.2f")
    (_show_scenarios if report.buckets is None else _show_buckets)(report)
    if len(report.failures):
        show_table(report.failures.columns, report.failures.head(50).rows(), title="Failed rows")


def _list_exercise(report: "RiskReport", terminal: bool, whole: bool) -> None:
    shown = report.exercise if whole else report.exercise.head(_EXERCISES_SHOWN)
    if terminal and len(shown):
        show_table(shown.columns, shown.rows(), ",.2f", "Positions for which exercise pays")
    for name, row, kind, strike, _, position, when, advice in () if terminal else shown.rows():
        side = "long" if position > 0 else "short"
        say(f"row {row:,}, {side} {name} {strike:.10g} {kind}: {advice} {when}")
    if rest := len(report.exercise) - len(shown):
        say(f"exercise pays for {rest:,} more: --add exercise lists them all")


@book_command(adds="exercise: list every position that is worth exercising, not just the first 20.")
def command(
    given: Input,
    output: Output = None,
    spot_shocks: SpotShocks = SPOT_SHOCKS,
    vol_shocks: VolShocks = VOL_SHOCKS,
    rate_shocks: RateShocks = "0",
    days: Days = "0",
    buckets: Buckets = False,
    strict: Strict = False,
    cluster: Cluster = None,
) -> None:
    """Sum the value and Greeks of options and shares by underlying, and revalue under shocks."""
    from .output import deliver, on_terminal

    shocks = spot_shocks, vol_shocks, rate_shocks, days
    if buckets and shocks != (SPOT_SHOCKS, VOL_SHOCKS, "0", "0"):
        raise BookError(
            "--buckets takes the place of the scenarios, so it takes no shocks or --days"
        )
    report = revalued(given, output, None if buckets else shocks, cluster)
    from ..desk.risk.report import as_one_table

    if on_terminal(output):
        _show(report)
    else:
        deliver([report.buckets if buckets else as_one_table(report)], output)
    _list_exercise(report, on_terminal(output), bool(given.settings.additions))

    conclude_risk(report)
    if strict and buckets and report.buckets["when"].has_nulls():
        raise typer.Exit(1)
