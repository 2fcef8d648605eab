"""Between the user's kind of data frame and polars."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import polars as pl
from narwhals.dependencies import is_pandas_dataframe, is_pyarrow_table

from .table import Table, frame_table, unique_names


def _from_pandas(column: Any) -> pl.Series:
    if column.dtype.kind in "biufM" and not hasattr(column.dtype, "na_value"):
        return pl.Series(column.to_numpy())
    try:
        return pl.Series(pl.from_pandas(column))
    except (ImportError, TypeError, ValueError):
        # Without pyarrow, or with objects of mixed kinds, go through text.
        return pl.Series(
            [
                None if blank else " ".join(map(str, x)) if isinstance(x, list | tuple) else str(x)
                for x, blank in zip(column, column.isna(), strict=True)
            ],
            dtype=pl.String,
        )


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
