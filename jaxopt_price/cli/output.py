"""Write results to a file, a pipe or the terminal, and set the exit code.

This module loads polars, so import it only inside a command.
"""

import functools
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path

import polars as pl
import typer

from ..books.book import Book, Chunk
from ..books.columns.infer_schema import NUMBERS
from ..books.columns.instruments import SET_ASIDE
from ..desk import opening
from ..desk.values.results import with_results
from ..runtime import effort
from ..tables.messages import BookError
from ..tables.writing import (
    Sheets,
    check_target,
    keeps_types,
    number_types,
    save,
    write_delimited,
    writer_for,
)
from .flags import Input
from .terminal import progress, say, show_table, silence

TERMINAL_ROWS = 50


def check_output(given: Input, output: Path | None, pages: bool = False) -> None:
    """Refuse, before any work, an output that cannot be a table or, with `pages`, a page."""
    if output is not None:
        check_target(output, given.files)
        if not (pages and is_page(output)):
            writer_for(output)


def is_page(output: Path | None) -> bool:
    return output is not None and output.suffix.lower() in (".html", ".htm")


def open_book(
    given: Input,
    needs: Collection[str],
    output: Path | None,
    work: float = 1,
    by: str | None = None,
) -> Book:
    """Open the book, after checking that a table can be written to `output`.

    Each row is to be `work` times as much work as its Greeks.
    """
    check_output(given, output)
    book = opening.open_book(given.path, given.settings, needs, by)
    # The user's method may be slow, and a model or a trading clock is.
    if given.settings.method is None and not (book.surface and book.surface.dynamics):
        effort.rows = book.first_rows * work * (20 if book.clock else 1)
    return book


def on_terminal(output: Path | None) -> bool:
    if output is None and sys.stdout is None:
        raise BookError("cannot write to standard output: it is closed")
    return output is None and sys.stdout.isatty()


def deliver(frames: Iterable[pl.DataFrame], output: Path | None, sheets: Sheets = ()) -> None:
    """Write the frames to the file `output`, or else as CSV to standard output."""
    if output is not None:
        return save(frames, output, sheets)
    try:
        write_delimited(frames, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    except OSError as error:
        silence(sys.stdout)
        if isinstance(error, BrokenPipeError):
            raise typer.Exit(128 + 13) from None  # as if by SIGPIPE
        raise BookError(f"cannot write to standard output: {error.strerror}") from None


def conclude(statuses: Mapping[str, int], strict: bool) -> None:
    """Say how many rows have each status. Exit with 1 if none is ok, or if `strict` and not all."""
    failures = Counter(
        {x: n for x, n in statuses.items() if x != "ok" and not x.startswith(SET_ASIDE)}
    )
    total, good, failed = sum(statuses.values()), statuses.get("ok", 0), failures.total()
    aside = f", {total - good - failed:,} set aside" * (total > good + failed)
    say(f"{total:,} row{'s' * (total != 1)}: {good:,} ok, {failed:,} failed{aside}")
    for status, count in failures.most_common(20):
        say(f"{count:>9,}  {status}")
    if rest := sum(count for _, count in failures.most_common()[20:]):
        say(f"{rest:>9,}  for other reasons")
    if not good or (strict and failed):
        raise typer.Exit(1)


def _first_rows(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    return functools.reduce(lambda top, more: top.vstack(more).head(TERMINAL_ROWS), frames)


def _show(book: Book, rows: pl.DataFrame) -> None:
    """Print the columns that identify each contract, and its results."""
    columns = book.schema.reader.columns
    described = {"strike", "expiry"} <= columns.keys()
    named = [field for field in ("symbol", "description") if field in columns][:1]
    fields = (
        ["underlying", "type", "is_call", "strike", "expiry", "days"]
        if described or not named
        else named
    )
    labels = [rows[columns[field]] for field in fields if columns.get(field) in rows.columns]
    results = rows.get_columns()[len(book.columns) :]
    results = [
        x for x in results if x.count() or x.name not in ("model_spot", "model_dividend_yield")
    ]
    header = [x.name for x in labels] + [x.name.removeprefix("model_") for x in results]
    if len(rows) == 1 and book.settings.additions:  # one line with so many columns would wrap
        return show_table(["", ""], zip(header, (x[0] for x in (*labels, *results)), strict=True))
    show_table(header, zip(*labels, *results, strict=True))


def emit_rows(
    book: Book, results: Iterable[tuple[Chunk, pl.DataFrame]], output: Path | None, strict: bool
) -> None:
    """Write every row of a book with its results, and then the count of statuses."""
    statuses: Counter[str] = Counter()
    types = {}
    if output is not None and book.table.separator and keeps_types(output):
        columns = book.schema.reader.columns
        numbers = {columns[field] for field in NUMBERS if field in columns}
        types = number_types(pl.DataFrame([rows[x] for x in numbers]) for rows in book.rows())

    def frames(advance: Callable[[float, int], None]) -> Iterator[pl.DataFrame]:
        for frame, done in with_results(results):
            statuses.update(dict(frame["status"].value_counts().rows()))
            yield frame.with_columns(
                pl.nth(book.columns.index(x)).cast(dtype) for x, dtype in types.items()
            )
            advance(done, len(frame))

    if on_terminal(output):
        with progress("pricing") as advance:
            top = _first_rows(frames(advance)).head(TERMINAL_ROWS)
        _show(book, top)
        if statuses.total() > len(top):
            say(f"the first {len(top)} rows are shown: -o FILE or a pipe gets all rows and columns")
    else:
        with progress("pricing") as advance:
            deliver(frames(advance), output)
    conclude(statuses, strict)
