"""`jaxopt-price risk`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..books.settings import SPOT_SHOCKS, VOL_SHOCKS
from ..tables.messages import BookError
from .flags import By, Cluster, Input, Report, Strict, book_command
from .terminal import progress, say

if TYPE_CHECKING:
    from ..desk.risk.report import RiskReport

EXERCISES_SHOWN = 20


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


Trade = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Add these trades, and show what they change.")
]


def revalued(
    given: Input,
    shocks: tuple[str, str, str, str] | None,
    cluster: str | None = None,
    by: str | None = None,
    trade: Path | None = None,
) -> "RiskReport":
    """Return the book's risk report. Without `shocks`, it has buckets in place of scenarios."""
    from .output import open_book

    count = math.prod(len(x.replace(",", " ").split()) or 1 for x in shocks or ())
    work = max(1, count / (1 if given.settings.sticky == "moneyness" else 40))
    book = open_book(given, ["vol", "positions"], None, math.inf if trade else work, by)
    from ..desk.risk.scenarios import ScenarioGrid
    from ..desk.what_if import reported

    grid = ScenarioGrid.of(*shocks) if shocks else None
    with progress("revaluing") as advance:
        return reported(book, grid, grid is None, trade, cluster, advance)


def conclude_risk(report: "RiskReport") -> None:
    from .reports import conclude_sums

    conclude_sums(report.positions, report.failures, report.scenarios["pnl"].has_nulls())


def _list_exercise(report: "RiskReport", whole: bool) -> None:
    shown = report.exercise if whole else report.exercise.head(EXERCISES_SHOWN)
    for name, row, kind, strike, _, position, when, advice in shown.rows():
        side = "long" if position > 0 else "short"
        say(f"row {row:,}, {side} {name} {strike:.10g} {kind}: {advice} {when}")


@book_command(
    adds="exercise: list every position that is worth exercising, not just the first 20. smile: "
    "with --surface, sum the delta and gamma along the smile."
)
def command(
    given: Input,
    output: Report = None,
    spot_shocks: SpotShocks = SPOT_SHOCKS,
    vol_shocks: VolShocks = VOL_SHOCKS,
    rate_shocks: RateShocks = "0",
    days: Days = "0",
    buckets: Buckets = False,
    by: By = None,
    trade: Trade = None,
    strict: Strict = False,
    cluster: Cluster = None,
) -> None:
    """Sum the value and Greeks of options and shares by underlying, and revalue under shocks."""
    from .output import check_output, on_terminal

    shocks = spot_shocks, vol_shocks, rate_shocks, days
    if buckets and shocks != (SPOT_SHOCKS, VOL_SHOCKS, "0", "0"):
        raise BookError(
            "--buckets takes the place of the scenarios, so it takes no shocks or --days"
        )
    check_output(given, output, pages=True)
    report = revalued(given, None if buckets else shocks, cluster, by, trade)
    from ..desk.risk.report import as_one_table
    from .reports import headline, send
    from .risk_tables import sections

    whole = "exercise" in given.settings.additions
    send(
        given,
        output,
        "Risk" + " with the trades" * bool(trade),
        report.buckets if buckets else as_one_table(report),
        headline(report.positions, "value", "cash_delta", "vega", "theta", "rho"),
        sections(report, None if whole else EXERCISES_SHOWN),
        {"Positions": report.positions, "Failures": report.failures},
    )
    if not on_terminal(output):
        _list_exercise(report, whole)
    if not whole and (rest := len(report.exercise) - EXERCISES_SHOWN) > 0:
        say(f"exercise pays for {rest:,} more: --add exercise lists them all")
    conclude_risk(report)
    if strict and buckets and report.buckets["when"].has_nulls():
        raise typer.Exit(1)
