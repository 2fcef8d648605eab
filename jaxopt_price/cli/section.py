"""A part of a report."""

from typing import NamedTuple

import polars as pl


class Section(NamedTuple):
    """A table under a title. A page may draw it as a "heat" map, a "waterfall" or a "histogram"."""

    title: str
    table: pl.DataFrame
    drawn: str = ""
    most: int | None = None  # the rows that a terminal shows
    mark: float | None = None  # where a histogram's tail starts
