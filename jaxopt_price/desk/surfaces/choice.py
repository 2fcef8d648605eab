"""Choose the surface that prices each row of a book."""

import datetime as dt
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from ...books.parsing.vocabulary import ticker
from ...calibration.errors import SurfaceError
from ...calibration.surface import VolSurface
from ...calibration.surfaces import Surfaces
from ...tables.messages import BookError, listed, quoted
from ...timekeeping.instants import EPOCH

# In days. Quotes this far apart are one snapshot, and its surface has the time of the last.
SNAPSHOT = 15 / (24 * 60)


def opened(given: object) -> list[VolSurface]:
    if isinstance(given, VolSurface):
        return [given]
    if isinstance(given, str | os.PathLike):
        try:
            given = Surfaces.load(given)
        except SurfaceError as error:
            raise BookError(str(error)) from None
    if not isinstance(given, Surfaces):
        kind = type(given).__name__
        raise BookError(f"surface must be a path, a VolSurface or Surfaces, not a {kind}")
    if not given:
        raise BookError("the Surfaces are empty: no chain was fitted")
    return list(given.values())


def days_of(date: dt.date | None) -> float:
    if date is None:
        return np.nan
    return (dt.datetime.fromisoformat(date.isoformat()) - EPOCH) / dt.timedelta(days=1)


class SurfaceChoice:
    """The `surfaces`, in order of name and date. `dates` are in days since 1970, or NaN."""

    def __init__(self, given: object) -> None:
        self.surfaces = each = opened(given)
        self.dates = np.array([days_of(x.date) for x in each])
        names = pl.Series([x.underlying and ticker(x.underlying) for x in each], dtype=pl.String)
        days = pl.Series(np.floor(self.dates), nan_to_null=True)
        self._listing = pl.DataFrame({"underlying": names, "day": days}).with_row_index("number")

    def common(self, what: str, read: Callable[[VolSurface], Any]) -> Any:
        """Return the value that all the surfaces share, ignoring None. Raise if they differ."""
        values = {read(x) for x in self.surfaces} - {None}
        if len(values) > 1:
            raise BookError(f"the surfaces differ in {what}: price with each kind on its own")
        return next(iter(values), None)

    def choose(self, contracts: pl.DataFrame) -> tuple[np.ndarray, pl.Series]:
        """Return the number of each row's surface, and a status for each row that has none.

        A row takes the surface of its underlying and day. An underlying's last surface is also used
        for later days and undated rows, and if it has only one, that is used for every day.
        """
        listing, names = self._listing, self._listing["underlying"].unique()
        rows = contracts.select("underlying", day=pl.col("date").floor())
        if len(names) > 1:
            unknown = pl.when(pl.col("underlying").is_null()).then(pl.lit("underlying is missing"))
            absent: Any = unknown.otherwise(pl.lit("no surface is for this underlying"))
        else:
            own, absent = pl.lit(names[0], pl.String), f"the surface is for {quoted(names[0])}"
            if names[0] is None and len(given := rows["underlying"].drop_nulls().unique()) > 1:
                raise BookError(
                    f"the surface names no underlying, and the book has {listed(given.sort(), 5)}: "
                    "calibrate it with --underlying"
                )
            named = own if names[0] is None else pl.col("underlying").fill_null(own)
            rows, absent = rows.with_columns(underlying=named), pl.lit(absent)
        latest = listing.group_by("underlying").agg(
            last=pl.col("number").last(), last_day=pl.col("day").last(), count=pl.len()
        )
        how: Any = {"how": "left", "nulls_equal": True, "maintain_order": "left"}
        rows = rows.join(listing.unique(["underlying", "day"]), ["underlying", "day"], **how)
        rows = rows.join(latest, "underlying", **how)
        stands_in = (pl.col("count") == 1) | (pl.col("day") > pl.col("last_day")).fill_null(True)
        number = pl.coalesce("number", pl.when(stands_in).then("last"))
        undated = pl.when(number.is_null()).then(
            pl.lit("no surface of this underlying has this date")
        )
        status = pl.when(pl.col("last").is_null()).then(absent).otherwise(undated)
        found = rows.select(number=number.fill_null(0).cast(pl.Int64), status=status)
        return found["number"].to_numpy(), found["status"]
