"""Convert between the user's kind of data frame and polars."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl
from narwhals.dependencies import is_pandas_dataframe, is_pyarrow_table

from .table import PLACE, Block, Table, frame_table, unique_names
from .zones import named_zone, odd_offset


def _text(cell: Any) -> str:
    many = isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0
    return " ".join(map(str, cell)) if many else str(cell)


def _zone_of(dtype: Any) -> str | None:
    return getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)


def _from_arrow(table: Any) -> pl.DataFrame:
    import pyarrow as pa  # type: ignore[import-untyped]

    offsets = {x.name: zone for x in table.schema if (zone := odd_offset(_zone_of(x.type)))}
    for name in offsets:
        in_utc = table[name].cast(pa.timestamp(table[name].type.unit, "UTC"))
        table = table.set_column(table.column_names.index(name), name, in_utc)
    cells = pl.DataFrame(table)
    return cells.with_columns(named_zone(cells[name], zone) for name, zone in offsets.items())


def _from_pandas(column: Any) -> pl.Series:
    # Objects of mixed kinds go through text: Arrow would make a date of a number beside a date.
    # So do periods, which polars holds as counts.
    if column.dtype != object and not column.dtype.name.startswith(("period", "interval")):
        # pyarrow may be absent, and some types have no counterpart.
        unfit = (ImportError, TypeError, ValueError, NotImplementedError, pl.exceptions.PolarsError)
        offset = odd_offset(_zone_of(column.dtype))
        with contextlib.suppress(*unfit):
            usual = column.dt.tz_convert("UTC") if offset else column
            return named_zone(pl.Series(pl.from_pandas(usual)), offset)
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series([None if blank else _text(cell) for cell, blank in cells], dtype=pl.String)


def is_pandas_or_arrow(frame: Any) -> bool:
    """Whether a frame may have types or an index that converting to polars would change."""
    return is_pandas_dataframe(frame) or is_pyarrow_table(frame)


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
        cells = _from_arrow(frame.rename_columns(unique_names(header)))
    else:
        raise TypeError(
            "expected a pandas or polars frame, an Arrow table, parsed JSON or a path, "
            f"not {type(frame)}"
        )
    table = frame_table(cells, "the frame", header)
    if not is_pandas_or_arrow(frame):
        return table

    def blocks() -> Iterator[Block]:
        start = 0
        for rows, done in table.blocks():
            yield (
                rows.with_columns(pl.int_range(start, start + len(rows), eager=True).alias(PLACE)),
                done,
            )
            start += len(rows)

    return replace(table, blocks=blocks)


def like(source: Any, frame: pl.DataFrame) -> Any:
    """Convert `frame` to the kind of frame that `source` is. For a path it stays in polars."""
    if is_pandas_dataframe(source):
        columns = {column.name: column.to_numpy(writable=True) for column in frame}
        return nw.from_dict(columns, backend="pandas").to_native()
    if is_pyarrow_table(source):
        return frame.to_arrow()
    return frame.lazy() if isinstance(source, pl.LazyFrame) else frame


def gathered(
    source: Any, columns: Mapping[str, tuple[int, int]], places: np.ndarray, second: np.ndarray
) -> Any:
    """Take the rows at `places` of a pandas frame or Arrow table, keeping its types and index.

    `columns` gives two source positions for each column. A row takes the second where `second` is
    true, and otherwise the first.
    """
    at = places + len(source) * second
    if is_pandas_dataframe(source):
        import pandas as pd  # type: ignore[import-untyped]

        def cells(first: int, other: int) -> Any:
            both = pd.concat([source.iloc[:, first], source.iloc[:, other]], ignore_index=True)
            return both.take(at).reset_index(drop=True)

        frame = pd.DataFrame({name: cells(*x) for name, x in columns.items()})
        return frame.set_axis(source.index.take(places))
    import pyarrow as pa

    sides = [
        source.select(list(x)).rename_columns(list(columns))
        for x in zip(*columns.values(), strict=True)
    ]
    return pa.concat_tables(sides, promote_options="permissive").take(at)


def extended(source: Any, renamed: Mapping[str, str], added: pl.DataFrame) -> Any:
    """Add columns to a pandas frame or Arrow table, leaving its index and types untouched."""
    own, new = (nw.from_native(x, eager_only=True) for x in (source, like(source, added)))
    return own.rename(dict(renamed)).with_columns(*new.iter_columns()).to_native()
