"""`jaxopt-price explain`."""

from pathlib import Path
from typing import Annotated

import typer

from .flags import By, Cluster, Confirm, Input, Report, book_command
from .terminal import progress

New = Annotated[
    Path | None,
    typer.Argument(
        metavar="[NEW]",
        show_default=False,
        help="The later book. Without it, BOOK is valued on --surface, or has both dates' rows.",
    ),
]
From = Annotated[
    str | None, typer.Option("--from", metavar="D", help="The earlier date.  [default: BOOK's own]")
]
To = Annotated[
    str | None, typer.Option(metavar="D", help="The later date.  [default: NEW's own, or the last]")
]
Daily = Annotated[bool, typer.Option("--daily", help="Explain each day between the two dates.")]
Positions = Annotated[
    bool, typer.Option("--positions", help="List each contract in place of the sums.")
]


@book_command("add", "date", "on", "units")
def command(
    given: Input,
    new: New = None,
    output: Report = None,
    start: From = None,
    to: To = None,
    by: By = None,
    daily: Daily = False,
    positions: Positions = False,
    confirm: Confirm = None,
    cluster: Cluster = None,
) -> None:
    """Split the change in a book's value between two dates into its causes."""
    from .output import check_output, is_page

    check_output(given, output, pages=True)
    from ..desk.pnl.report import PARTS
    from ..desk.pnl.steps import Asked, explain
    from .reports import Section, conclude_sums, failed_rows, headline, send

    with progress("explaining") as advance:
        asked = Asked(given.settings, start, to, by, daily, confirm or (), cluster)
        found = explain(given.path, new, asked, advance)
    totals = headline(found.period, "value_from", "value_to", "pnl", "trades", *PARTS)
    sections = [Section("Profit and loss", found.sums)]
    sections += [
        Section(f"Its causes {name}", totals.filter(underlying=name).select(PARTS), "waterfall")
        for name in totals["underlying"]
    ]
    sections += [Section("Positions", found.positions)] * (positions or is_page(output))
    send(
        given,
        output,
        "Profit and loss from {} to {}".format(*found.dates),
        found.positions if positions else found.sums,
        totals.drop(PARTS),
        [*sections, failed_rows(found.failures)],
        {"Positions": found.positions, "Failures": found.failures},
    )
    conclude_sums(found.period, found.failures)
