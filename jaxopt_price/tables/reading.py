"""A table from a file of any supported format, known by its content."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from .delimited import read_delimited
from .frames import to_table
from .messages import BookError, first_line, listed, log, quoted
from .table import (
    BLOCK_ROWS,
    MAX_TITLE_LINES,
    Block,
    HeaderScore,
    Table,
    check_width,
    find_header,
    frame_table,
    unique_names,
)

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _read_parquet(path: Path, name: str) -> Table:
    def collect(query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise BookError(f"cannot read {name} as Parquet: {first_line(error)}") from None

    scan = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
    header = collect(scan.head(0)).columns
    check_width(name, len(header))
    count = max(collect(scan.select(pl.len())).item(), 1)
    # A row group is decoded whole, so long blocks waste less; wide ones must still fit in memory.
    size = max(BLOCK_ROWS // 10, min(4 * BLOCK_ROWS, 40 * BLOCK_ROWS // max(len(header), 1)))

    def blocks() -> Iterator[Block]:
        for start in range(0, count, size):
            rows = collect(scan.slice(start, size))
            rows.columns = unique_names(header)
            yield rows, min(1, (start + size) / count)

    return Table(name, header, blocks)


def _read_workbook(path: Path, name: str, score: HeaderScore, sheet: str | None) -> Table:
    try:
        import fastexcel
    except ImportError:
        raise BookError(f"to read {name}, pip install 'jaxopt-price[excel]'") from None

    def top(title: str) -> list[list[str]]:
        cells = workbook.load_sheet(
            title, header_row=None, skip_rows=0, n_rows=MAX_TITLE_LINES + 1, dtypes="string"
        )
        check_width(name, cells.width)
        return [[(cell or "").strip() for cell in row] for row in pl.DataFrame(cells).rows()]

    try:
        workbook = fastexcel.read_excel(path.read_bytes())
        titles = workbook.sheet_names
        if sheet is not None and sheet not in titles:
            raise BookError(f"{name} has no sheet {quoted(sheet)}, only {listed(titles)}")
        tops = {title: top(title) for title in ([sheet] if sheet else titles)}
        chosen = max(tops, key=lambda title: max(map(score, tops[title]), default=-1))
        if not (rows := tops[chosen]):
            raise BookError(f"{name} is empty")
        if len(tops) > 1:
            log.warning(f"read only sheet {quoted(chosen)} of {listed(titles)}: see --sheet")
        at = find_header(rows, score)
        # Read again from below the header, so that numbers and dates keep their types.
        body = pl.DataFrame(
            workbook.load_sheet(chosen, header_row=None, skip_rows=at + 1, schema_sample_rows=None)
        )
    except fastexcel.FastExcelError as error:
        raise BookError(f"cannot read {name} as a workbook: {first_line(error)}") from None
    return replace(
        frame_table(body, name, rows[at]), titles=rows[:at], free_form=True, sheet=chosen
    )


def open_table(
    source: Any, score: HeaderScore, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """`source` is a path or a data frame. `score` finds the header among any title lines."""
    if not isinstance(source, str | os.PathLike):
        return to_table(source)
    path = Path(source)
    try:
        with path.open("rb") as file:
            mark = file.read(4)
    except OSError as error:
        raise BookError(f"cannot read {path}: {error.strerror}") from None
    if mark in _WORKBOOK_MARKS:
        return _read_workbook(path, path.name, score, sheet)
    if mark == b"PAR1":
        return _read_parquet(path, path.name)
    return read_delimited(path, path.name, score, encoding)
