"""Spots and yields that are looked up by underlying and date."""

import polars as pl

from ...tables.cells import by_value, nulls
from ..parsing.vocabulary import unpunctuated


class Spots:
    """`rows` has a `name`, a whole `day`, and a column for each field: `spot`, `dividend_yield`.

    If all names are null, the values apply to every underlying; if all days are, to every date.
    """

    def __init__(self, rows: pl.DataFrame | None = None) -> None:
        if rows is None:
            rows = pl.DataFrame(schema={"name": pl.String, "day": pl.Float64})
        self._rows = rows.with_columns(name=by_value(rows["name"], unpunctuated, pl.String))
        self.by_name, self.by_date = (rows[key].count() > 0 for key in ("name", "day"))
        self.fields = {x.name for x in rows.drop("name", "day") if x.count()}

    def before(self, others: "Spots") -> "Spots":
        """These values, and the `others` where there are none. Dates are dropped."""
        return Spots(pl.concat([self._rows, others._rows], how="diagonal").with_columns(day=None))

    def of(self, field: str, names: pl.Series, days: pl.Series | None = None) -> pl.Series:
        """Look up `field` for each name on its day (any day without `days`), or else null."""
        if field not in self.fields:
            return nulls(len(names))
        keys = {"name": by_value(names, unpunctuated, pl.String)} if self.by_name else {}
        keys |= {"day": days.floor()} if self.by_date and days is not None else {}
        known = self._rows.select(*keys, field).drop_nulls(field)
        if not keys:
            return pl.repeat(known[field][0], len(names), eager=True)
        known = known.unique(list(keys), keep="first")
        return pl.DataFrame(keys).join(known, list(keys), "left", maintain_order="left")[field]
