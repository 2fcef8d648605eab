"""What a book tells a second file, such as its trades, that leaves those things out."""

from collections.abc import Iterable

import polars as pl

from ...tables.messages import log
from ...timekeeping.instants import as_moment
from ..columns.schema import Schema
from ..columns.spots import Spots

_CONSTANTS = ("date", "instant", "rate", "multiplier")
_LISTS = ("dividend_times", "dividend_amounts")


def telling(contracts: pl.DataFrame) -> pl.DataFrame:
    """Reduce a chunk to the few rows that a `Context` needs."""
    spot = pl.col("spot") + (pl.col("special").fill_null(0) if "special" in contracts else 0)
    lists = [x for x in _LISTS if x in contracts]
    rows = contracts.filter(pl.col("status").is_null()).sort("expiry", descending=True)
    keys = ["underlying", "share", "future", "dividend_yield", *_CONSTANTS]
    return rows.select(*keys, *lists, "expiry", spot=spot).unique([*keys, "spot"], keep="first")


class Context:
    def __init__(self, parts: Iterable[pl.DataFrame]) -> None:
        self._rows = pl.concat(parts, how="diagonal").sort("share", "expiry", descending=True)

    @property
    def dividends(self) -> pl.DataFrame | None:
        """The dividends in the life of each underlying's longest option, as a table."""
        if _LISTS[0] not in self._rows or not self._rows[_LISTS[0]].count():
            return None
        longest = self._rows.drop_nulls(_LISTS[0]).unique("underlying", keep="first")
        table = longest.select("underlying", years=_LISTS[0], amount=_LISTS[1])
        table = table.explode("years", "amount")
        return table if table["underlying"].count() else table.drop("underlying")

    def complete(self, schema: Schema) -> None:
        """Give the schema what it lacks, where the book has only one answer."""
        rows, have = self._rows, {*schema.reader.columns, *schema.constants}
        own = {x: rows[x].drop_nulls().unique() for x in _CONSTANTS}
        own["date"], own["instant"] = (own[x].sort().tail(1) for x in ("date", "instant"))
        have |= {"instant"} if "date" in have else set()
        have |= {"rate"} if schema.reader.settings.curve is not None else set()
        lacking = {x: found[0] for x, found in own.items() if len(found) == 1 and x not in have}
        schema.constants |= lacking
        if said := [x for x in lacking if x != "instant"]:
            schema.remarks.append(f"{', '.join(said)} from the book")
        schema.holds_shares |= rows["share"].any()
        # A share's own price comes first, and options on several futures have no one spot.
        spot, paid = pl.col("spot"), pl.col("dividend_yield").drop_nulls()
        found = rows.group_by(name="underlying").agg(
            day=pl.lit(None, pl.Float64),
            spot=pl.when(~pl.col("future").any() | (spot.n_unique() == 1)).then(spot.first()),
            dividend_yield=pl.when((paid.n_unique() == 1) & (paid.first() != 0)).then(paid.first()),
        )
        schema.of_shares = schema.of_shares.before(Spots(found))
        if len(found) == 1 and schema.underlying is None and not have & {"symbol", "description"}:
            schema.underlying = found["name"][0]

    def check_date(self, contracts: pl.DataFrame, name: str) -> None:
        own, theirs = self._rows["date"].floor().max(), contracts["date"].floor().max()
        if isinstance(own, float) and isinstance(theirs, float) and own != theirs:
            log.warning(f"{name} is of {as_moment(theirs)}, and the book of {as_moment(own)}")
