"""`jaxopt-price var`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from .flags import By, Cluster, Confirm, Input, Report, book_command
from .terminal import progress

History = Annotated[
    Path,
    typer.Option(
        metavar="FILE",
        show_default=False,
        help="Surfaces from calibrate, or columns underlying, date, spot and optionally vol.",
    ),
]
Confidence = Annotated[str, typer.Option(metavar="C", help="The share of days with less loss.")]
Horizon = Annotated[int, typer.Option(metavar="N", help="The trading days in a period.")]
Scenarios = Annotated[
    bool, typer.Option("--scenarios", help="List each date's profit in place of the losses.")
]

_WORST_SHOWN = 5


@book_command("add", "units")
def command(
    given: Input,
    history: History,
    output: Report = None,
    confidence: Confidence = "99%",
    horizon: Horizon = 1,
    by: By = None,
    scenarios: Scenarios = False,
    confirm: Confirm = None,
    cluster: Cluster = None,
) -> None:
    """Find a book's historical value at risk and expected shortfall, by full revaluation."""
    from .output import check_output, open_book

    check_output(given, output, pages=True)
    book = open_book(given, ["vol", "positions"], None, math.inf, by)
    from ..desk.var.report import LOSSES, losses
    from .reports import Section, conclude_sums, failed_rows, headline, send

    with progress("revaluing") as advance:
        found = losses(book, history, confidence, horizon, confirm or (), cluster, advance)
    totals, sections = headline(found.sums, *LOSSES, "scenarios"), [Section("Losses", found.sums)]
    for name, loss in totals.select("underlying", "var").drop_nulls().rows():
        each = found.scenarios(name).drop_nulls("pnl").select("date", "pnl")
        title = f"Profit and loss {name}, by number of scenarios"
        sections.append(Section(title, each.select("pnl"), "histogram", mark=-loss))
        sections.append(Section(f"The worst dates {name}", each.sort("pnl").head(_WORST_SHOWN)))
    table = found.scenarios() if scenarios else found.sums
    sections += [Section("Scenarios", table)] * scenarios
    sections += [Section("Periods left out", found.left_out, most=_WORST_SHOWN)]
    send(
        given,
        output,
        f"Value at risk at {confidence}, over {horizon} day{'s' * (horizon > 1)}",
        table,
        totals,
        [*sections, failed_rows(found.failures)],
        {"Losses": found.sums, "Left out": found.left_out, "Failures": found.failures},
    )
    conclude_sums(found.sums, found.failures)
