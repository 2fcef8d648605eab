"""The risk report of a book, and of that book with some trades added."""

from typing import Any

from ..books.book import Book
from ..books.contracts.context import Context, telling
from ..tables.messages import BookError, log
from .chains import Progress
from .jobs import Job
from .opening import open_beside
from .risk.report import Request, RiskReport, Tab, chunk_risk
from .risk.scenarios import ScenarioGrid


def reported(
    book: Book,
    grid: ScenarioGrid | None,
    buckets: bool = False,
    trade: Any = None,
    client: Any = None,
    advance: Progress = lambda done, rows: None,
) -> RiskReport:
    """Without a `grid` there are no scenarios. The trades' rows are counted on from the book's."""
    if others := [x for x in book.settings.additions if x not in ("exercise", "smile")]:
        raise BookError(f"risk takes exercise and smile for --add: use price to add {others[0]}")
    tab, seen, rule = Tab(), [], book.surface.rule if book.surface else None

    def add(book: Book) -> RiskReport:
        request = Request(grid, buckets, book.surface.curve if book.surface else book.curve)
        for chunk, sums in Job(book, client, grid).tallied(chunk_risk, request):
            tab.add(sums, len(chunk.rows))
            seen.extend([] if trade is None else [telling(chunk.contracts)])
            advance(chunk.done, len(chunk.rows))
        report = tab.report(book.by)
        report.smile_rule = rule
        return report

    report = add(book)
    if trade is not None:
        log.info("reading the trades")
        context, before = Context(seen), report
        trades = open_beside(book, context, trade, book.needs)
        if "quantity" not in trades.schema.reader.columns:
            raise BookError(
                f"{trades.table.name} has no quantity: sign each, so that a sale is negative"
            )
        report = add(trades)
        context.check_date(seen[-1], trades.table.name)
        report.before = before
    if rule:
        log.info(rule)
    return report
