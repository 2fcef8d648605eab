"""Between the user's kind of data frame and polars."""

import contextlib
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import polars as pl
from narwhals.dependencies import is_pandas_dataframe, is_pyarrow_table

from .table import Table, frame_table, unique_names


def _text(cell: Any) -> str:
    many = isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0
    return " ".join(map(str, cell)) if many else str(cell)


def _from_pandas(column: Any) -> pl.Series:
    # Objects of mixed kinds go through text: Arrow would make a date of a number beside a date.
    if column.dtype != object:
        # pyarrow may be absent, and some types have no counterpart.
        with contextlib.suppress(ImportError, TypeError, ValueError, NotImplementedError):
            return pl.Series(pl.from_pandas(column))
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series([None if blank else _text(cell) for cell, blank in cells], dtype=pl.String)


def to_table(frame: Any) -> Table:
    header = None
    if is_pandas_dataframe(frame):
        header = [str(name) for name in frame.columns]
        columns = (_from_pandas(column) for _, column in frame.items())
        cells = pl.DataFrame(dict(zip(unique_names(header), columns, strict=True)))
    elif isinstance(frame, pl.DataFrame | pl.LazyFrame):
        cells = frame.lazy().collect()
    elif is_pyarrow_table(frame):
        header = frame.column_names
        cells = pl.DataFrame(frame.rename_columns(unique_names(header)))
    else:
        raise TypeError(
            f"expected a pandas or polars frame, an Arrow table or a path, not {type(frame)}"
        )
    return frame_table(cells, "the frame", header)


def like(source: Any, frame: pl.DataFrame) -> Any:
    """`frame` as the kind of frame that `source` is; as it is if `source` is a path."""
    if is_pandas_dataframe(source):
        columns = {column.name: column.to_numpy(writable=True) for column in frame}
        return nw.from_dict(columns, backend="pandas").to_native()
    if is_pyarrow_table(source):
        return frame.to_arrow()
    return frame.lazy() if isinstance(source, pl.LazyFrame) else frame


def extended(source: Any, renamed: Mapping[str, str], added: pl.DataFrame) -> Any:
    """A pandas frame or Arrow table with more columns. Its index and its types are untouched."""
    own, new = (nw.from_native(x, eager_only=True) for x in (source, like(source, added)))
    return own.rename(dict(renamed)).with_columns(*new.iter_columns()).to_native()
