"""A table from a file of any supported format, known by its content."""

import os
from pathlib import Path
from typing import Any

from .delimited import read_delimited
from .frames import to_table
from .messages import BookError
from .parquet import PARQUET_MARK, read_parquet
from .table import (
    HeaderScore,
    Table,
)
from .workbook import read_workbook

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_table(
    source: Any, score: HeaderScore, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """`source` is a path or a data frame. `score` finds the header among any title lines."""
    if not isinstance(source, str | os.PathLike):
        return to_table(source)
    path = Path(source)
    if path.is_dir():
        return read_parquet(path)
    try:
        with path.open("rb") as file:
            mark = file.read(4)
    except OSError as error:
        raise BookError(f"cannot read {path}: {error.strerror}") from None
    if mark in _WORKBOOK_MARKS:
        return read_workbook(path, path.name, score, sheet)
    if mark == PARQUET_MARK:
        return read_parquet(path)
    return read_delimited(path, path.name, score, encoding)
