"""Send a report on a book of positions to a terminal, a table or a page.

This module loads polars, so import it only inside a command.
"""

from collections import Counter
from pathlib import Path
from typing import Any

import polars as pl
import typer

from ..desk.risk.totals import is_total, partial_name
from .flags import Input
from .output import conclude, deliver, is_page, on_terminal
from .section import Section
from .terminal import notes_so_far, say, show_table


def totals_in(sums: pl.DataFrame) -> list[str]:
    """The names of the totals that have figures, which are the partial ones if rows have failed."""
    names = dict.fromkeys(sums["underlying"])
    return [partial_name(x) if partial_name(x) in names else x for x in names if is_total(x)]


def headline(sums: pl.DataFrame, *columns: str) -> pl.DataFrame:
    return sums.filter(pl.col("underlying").is_in(totals_in(sums))).select("underlying", *columns)


def failed_rows(failures: pl.DataFrame) -> Section:
    return Section("Failed rows", failures, most=50)


def send(
    given: Input,
    output: Path | None,
    title: str,
    table: pl.DataFrame,
    totals: pl.DataFrame,
    sections: list[Section],
    sheets: dict[str, Any],
) -> None:
    """A file or a pipe gets the one `table`, and a workbook the `sheets` after it."""
    sections = [x for x in sections if len(x.table)]
    if output is not None and is_page(output):
        from .page import write_page

        write_page(output, title, given, totals, sections, notes_so_far())
    elif not on_terminal(output):
        deliver([table], output, sheets.items())
    else:
        for section in (x for x in sections if x.drawn in ("", "heat")):
            shown = section.table.head(section.most or len(section.table))
            show_table(shown.columns, shown.rows(), ",.2f", section.title)
            if rest := len(section.table) - len(shown):
                print(f"and {rest:,} more")


def conclude_sums(sums: pl.DataFrame, failures: pl.DataFrame, shocked: bool = False) -> None:
    """Say how many rows have each status, and exit with 1 if a sum is not whole."""
    counts = sums.select("underlying", "rows", "failed").rows()
    statuses = Counter(ok=sum(rows - failed for name, rows, failed in counts if is_total(name)))
    for status, count in failures.select("status", "rows").rows():
        statuses[status] += count
    if shocked or len(failures):
        cause = "failed rows" if len(failures) else "rows that fail under a shock"
        say(f"the sums with {cause} are blank, and those marked partial leave them out")
    conclude(statuses, strict=True)
    if shocked:
        raise typer.Exit(1)
