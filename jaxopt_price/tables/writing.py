"""Write a stream of frames as CSV, TSV, Parquet or xlsx, so that text stays text."""

import contextlib
import io
import itertools
import math
import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import polars as pl

from ..files import check_writable, whole_file
from .cells import as_text
from .messages import BookError, first_line, log

Writer = Callable[[Iterable[pl.DataFrame], BinaryIO], None]
Sheets = Iterable[tuple[str, pl.DataFrame]]

MAX_SHEET_ROWS = 1_048_575
_MAX_CELL = 32_767
_TIMES = {"date": "yyyy-mm-dd", "datetime": "yyyy-mm-dd hh:mm:ss", "time": "hh:mm:ss"}
_NUMBERS = {"float": "#,##0.00;[Red]-#,##0.00", "int": "#,##0"}
_FORMULA = r"^[\s\x00]*[=+\-@]"
_SIGNED_NUMBER = r"^\s*(?:[+-][$€£]?[\d.,'’\s]*(?:[eE][+-]?\d+)?%?|-+)\s*$"
# Text that a number can stand for without loss: no leading zeros, and no long identifiers.
_PLAIN_NUMBER = r"^-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:[eE][+-]?\d{1,2})?$"


def _flat(column: pl.Series) -> pl.Series:
    """Convert to text any type that a cell cannot hold."""
    dtype = column.dtype
    simple = dtype.is_numeric() or dtype in (pl.String, pl.Boolean, pl.Date, pl.Datetime, pl.Time)
    return column if simple else as_text(column)


def _escape_formulas(column: pl.Series) -> tuple[pl.Series, int]:
    """Put an apostrophe before text that a spreadsheet would run, and count those cells."""
    if column.dtype != pl.String or not (suspect := column.str.contains(_FORMULA)).any():
        return column, 0
    risky = (suspect & ~column.str.contains(_SIGNED_NUMBER)).fill_null(False)
    return column.zip_with(~risky, "'" + column), int(risky.sum())


def write_delimited(frames: Iterable[pl.DataFrame], file: BinaryIO, separator: str = ",") -> None:
    escaped = 0
    for count, frame in enumerate(frames):
        header = [] if count else [pl.DataFrame([frame.columns], orient="row")]
        for part in (*header, frame):
            columns, counts = zip(
                *(_escape_formulas(_flat(column)) for column in part), strict=True
            )
            escaped += sum(counts)
            # Through memory, so that a full disk or a closed pipe raises Python's own error.
            text = io.BytesIO()
            pl.DataFrame(columns).write_csv(text, include_header=False, separator=separator)
            file.write(text.getbuffer())
    if escaped:
        log.warning(f"cells that a spreadsheet would run as formulas now start with ': {escaped:,}")


def write_parquet(frames: Iterable[pl.DataFrame], file: BinaryIO) -> None:
    """polars pulls frames from a thread of its own, so they are handed over through a queue."""
    from polars.io.plugins import register_io_source

    frames = iter(frames)
    first = next(frames)
    waiting: queue.Queue[pl.DataFrame | None] = queue.Queue(1)

    def source(*_: Any) -> Iterator[pl.DataFrame]:
        while (frame := waiting.get()) is not None:
            yield frame

    def hand_over(frame: pl.DataFrame | None) -> None:
        while not sink.done():
            with contextlib.suppress(queue.Full):
                return waiting.put(frame, timeout=0.05)
        sink.result()

    with ThreadPoolExecutor(1) as pool:
        stream = register_io_source(source, schema=first.schema)
        sink = pool.submit(stream.sink_parquet, file, compression="snappy")
        try:
            for frame in itertools.chain([first], frames):
                hand_over(frame)
        finally:
            hand_over(None)
    sink.result()


def _write_cell(sheet: Any, row: int, column: int, value: Any, styles: dict[str, Any]) -> None:
    if isinstance(value, str):
        if len(value) > _MAX_CELL:
            raise BookError(f"row {row:,} has more text than a sheet's cell holds: write CSV")
        sheet.write_string(row, column, value)
    elif isinstance(value, float) and not math.isfinite(value):
        sheet.write_string(row, column, str(value))
    elif isinstance(value, int | Decimal) and Decimal(f"{float(value):.15g}") != value:
        sheet.write_string(row, column, str(value))  # a sheet keeps fifteen digits of a number
    elif value is not None:
        sheet.write(row, column, value, styles.get(type(value).__name__))


def _width(column: pl.Series) -> int:
    texts = [column.name, *(column.drop_nulls() if column.dtype == pl.String else ["0" * 14])]
    return min(max(map(len, texts)) + 2, 80)


def _write_sheet(sheet: Any, frames: Iterable[pl.DataFrame], styles: dict[str, Any]) -> None:
    sheet.freeze_panes(1, 0)
    written = 0
    for frame in frames:
        rows = pl.DataFrame([_flat(column) for column in frame]).rows()
        if not written:
            for i, column in enumerate(frame):
                sheet.set_column(i, i, _width(column) if "header" in styles else 14)
            sheet.set_row(0, None, styles.get("header"))
            rows.insert(0, tuple(frame.columns))
        if written + len(rows) > MAX_SHEET_ROWS + 1:
            raise BookError(f"a sheet holds {MAX_SHEET_ROWS:,} rows: write CSV or Parquet")
        for row, values in enumerate(rows, written):
            for place, value in enumerate(values):
                _write_cell(sheet, row, place, value, styles)
        written += len(rows)


def write_workbook(frames: Iterable[pl.DataFrame], file: BinaryIO, sheets: Sheets = ()) -> None:
    """The first sheet is plain, for programs. The further `sheets` are formatted for people."""
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    with TemporaryDirectory() as scratch:
        options = {"constant_memory": True, "remove_timezone": True, "tmpdir": scratch}
        packed = io.BytesIO()
        workbook = Workbook(packed, options)
        plain, numbers = (
            {kind: workbook.add_format({"num_format": x}) for kind, x in shown.items()}
            for shown in (_TIMES, _NUMBERS)
        )
        formatted = plain | numbers | {"header": workbook.add_format({"bold": True, "bottom": 1})}
        try:
            _write_sheet(workbook.add_worksheet(), frames, plain)
            for name, frame in sheets:
                _write_sheet(workbook.add_worksheet(name), [frame], formatted)
            workbook.close()
        except FileCreateError as error:
            raise OSError(first_line(error)) from error
    file.write(packed.getbuffer())


_WRITERS: dict[str, Writer] = {
    ".csv": write_delimited,
    ".tsv": partial(write_delimited, separator="\t"),
    ".parquet": write_parquet,
    ".xlsx": write_workbook,
}


def check_target(path: Path, inputs: Iterable[Any] = ()) -> None:
    """Refuse, before any work, a path that cannot or must not be written."""
    if path.is_dir():
        raise BookError(f"cannot write {path}: it is a folder")
    if not path.resolve().parent.is_dir():
        raise BookError(f"cannot write {path}: its folder does not exist")
    for source in (Path(x) for x in inputs if isinstance(x, str | os.PathLike)):
        if path.is_file() and source.is_file() and path.samefile(source):
            raise BookError(f"{path} is an input: choose another name for the output")
        if source.is_dir() and path.resolve().is_relative_to(source.resolve()):
            raise BookError(f"{path} would become a part of the input: write it somewhere else")
    try:
        check_writable(path)
    except OSError as error:
        raise BookError(f"cannot write {path}: {error.strerror}") from None


def writer_for(path: Path) -> Writer:
    if path.suffix.lower() == ".xlsx":
        try:
            import xlsxwriter  # noqa: F401
        except ImportError:
            raise BookError("to write xlsx, pip install 'jaxopt-price[excel]'") from None
    if path.exists() and not path.is_file():
        return _WRITERS.get(path.suffix.lower(), write_delimited)
    if path.suffix.lower() not in _WRITERS:
        raise BookError(f"cannot tell the format of {path}: end it in {', '.join(_WRITERS)}")
    return _WRITERS[path.suffix.lower()]


def keeps_types(path: Path) -> bool:
    return writer_for(path) in (write_parquet, write_workbook)


def number_types(blocks: Iterable[pl.DataFrame]) -> dict[str, Any]:
    """Return a numeric type for each text column that holds only plain numbers."""
    whole: dict[str, bool] = {}
    text: set[str] = set()
    for column in (x for block in blocks for x in block if x.name not in text and x.count()):
        if column.dtype == pl.String and column.str.contains(_PLAIN_NUMBER).all():
            whole[column.name] = (
                whole.get(column.name, True) and not column.str.contains("[.eE]").any()
            )
        else:
            text.add(column.name)
    return {name: pl.Int64 if x else pl.Float64 for name, x in whole.items() if name not in text}


@contextlib.contextmanager
def saving(path: Path) -> Iterator[BinaryIO]:
    try:
        with whole_file(path) as file:
            yield file
    except (OSError, pl.exceptions.ComputeError) as error:
        cause = getattr(error, "strerror", None) or first_line(error)
        raise BookError(f"cannot write {path}: {cause}") from error


def save(frames: Iterable[pl.DataFrame], path: Path, sheets: Sheets = ()) -> None:
    """Write at least one frame in the format that `path` names. A workbook adds the `sheets`."""
    write = writer_for(path)
    with saving(path) as file:
        (partial(write_workbook, sheets=sheets) if write is write_workbook else write)(frames, file)
