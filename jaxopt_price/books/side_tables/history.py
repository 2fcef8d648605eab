"""Past spots, and perhaps vols, from a table."""

from typing import Any

import polars as pl

from ...tables.cells import by_value, nulls
from ..parsing.vocabulary import ticker
from ..settings import Settings
from ..vendors.headers import HISTORY_NAMES
from .table import SideTable


def read_history(source: Any, settings: Settings, zone: str) -> pl.DataFrame:
    """Return each `underlying`, `day`, `spot` and `vol`. Their units do not matter."""
    table = SideTable("past prices", HISTORY_NAMES, settings, zone, ("date",), ("date",), source)
    rows, reader = table.rows, table.reader
    days = reader.calendar.days(rows[table.columns[table.first_of("date")]]).floor()
    table.require(days.is_not_null(), "has no readable date")
    names = nulls(len(rows), pl.String)
    if "underlying" in table.columns:
        names = by_value(rows[table.columns["underlying"]], ticker, pl.String)
        table.require(names.is_not_null(), "names no underlying")
    spots, vols = reader.amounts(rows, table.first_of("spot")), nulls(len(rows))
    if "vol" in table.columns:
        vols = reader.numbers(rows, "vol").values
    for field, values in (("spot", spots), ("vol", vols)):
        sound = (values.is_finite() & (values > 0)) | ~reader.filled(rows, field)
        table.require(sound, f"needs a positive {field}, or a blank")
    found = pl.select(underlying=names, day=days, spot=spots, vol=vols)
    table.require_one_value(found, "underlying", "day")
    table.report(*table.columns)
    return found.unique()
