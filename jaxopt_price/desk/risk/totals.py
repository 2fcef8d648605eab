"""Name a report's sums: by underlying, in total for each currency, and without failed rows."""

from collections.abc import Sequence
from typing import Any

import polars as pl

TOTAL = "(total)"
# What a sum is kept under while a book is read, and what it is reported under.
HOLDING, NAME = ("underlying", "currency", "group"), ("underlying", "group")
_NO_GROUP = pl.lit(None, pl.String)


def is_total(name: str) -> bool:
    return name.startswith(TOTAL[:-1])


def partial_name(name: str) -> str:
    return f"(partial {name[1:]}" if is_total(name) else f"{name} (partial)"


class Totals:
    """Says under which name, and in which total, each underlying and currency is summed."""

    def __init__(self, positions: pl.DataFrame) -> None:
        name, own = pl.col("underlying"), pl.col("currency")
        held = positions.select(HOLDING).unique()
        # A blank currency is that of the underlying's other rows, if they agree.
        usual = pl.when(own.drop_nulls().n_unique() == 1).then(own.max()).over(name)
        held = held.with_columns(own=own.fill_null(usual).fill_null("unknown"))
        own, several = pl.col("own"), held["currency"].drop_nulls().n_unique() > 1
        twice = (own.n_unique().over(name) > 1) & several
        self._names = held.select(
            *HOLDING,
            name=pl.when(twice).then(pl.format("{} ({})", name, own)).otherwise(name),
            total=pl.format("(total {})", own) if several else pl.lit(TOTAL),
        )
        counts = self._names.group_by("total").agg(pl.col("name").n_unique())
        # The totals over more than one underlying.
        self.mixed = counts.filter(pl.col("name") > 1)["total"].to_list()

    def _grouped(
        self, frame: pl.DataFrame, keys: Sequence[str], what: pl.Expr
    ) -> list[pl.DataFrame]:
        named = frame.join(self._names, HOLDING, nulls_equal=True)
        return [
            x.group_by(*NAME, *keys).agg(what).sort(*NAME, *keys, nulls_last=True)
            for x in (
                named.with_columns(underlying="name"),
                named.with_columns(underlying="total", group=_NO_GROUP),
            )
        ]

    def gathered(self, frame: pl.DataFrame, column: str) -> pl.DataFrame:
        """List the values of a column, by underlying and then in total."""
        return pl.concat(self._grouped(frame, [], pl.col(column)))

    def summed(self, frame: pl.DataFrame, keys: Sequence[str], sums: Sequence[str]) -> pl.DataFrame:
        """Add up the columns `sums` for each of the `keys`, by underlying and then in total."""
        parts = self._grouped(frame, keys, pl.col(sums).sum())
        if frame.is_empty() and not keys:
            total = pl.lit(TOTAL).alias("underlying"), _NO_GROUP.alias("group")
            parts.append(frame.select(*total, pl.col(sums).sum()))
        return pl.concat(parts)


def with_partial_sums(frame: pl.DataFrame, sums: Sequence[str]) -> pl.DataFrame:
    """Blank the `sums` that lack `failed` rows, and put them before that under a partial name."""
    name, failed = NAME, pl.col("failed")
    frame = frame.with_row_index("place").with_columns(pl.col("place").min().over(name))
    some = failed < pl.col("rows")
    partial = frame.filter(((failed > 0) & some).any().over(name))
    names = pl.Series([partial_name(x) for x in partial["underlying"]], dtype=pl.String)
    partial = partial.with_columns(pl.when(some).then(pl.col(sums)).name.keep(), underlying=names)
    whole = frame.with_columns(pl.when(failed == 0).then(pl.col(sums)).name.keep())
    return pl.concat([partial, whole]).sort("place", maintain_order=True).drop("place")


def joined(frame: pl.DataFrame, other: pl.DataFrame, how: Any = "left") -> pl.DataFrame:
    """Join two frames of sums by their names, in the order of the first."""
    return frame.join(other, NAME, how, nulls_equal=True, maintain_order="left")


def under(by: str | None, frame: pl.DataFrame, *taken: str) -> pl.DataFrame:
    """Head the groups with the name of the book's column `by`, or drop them without one."""
    if by is None:
        return frame.drop("group")
    clashes = by != "group" and by in (*frame.columns, *taken)
    return frame.rename({"group": f"input_{by}" if clashes else by})
