"""Name a report's sums: by underlying, in total for each currency, and without failed rows."""

from collections.abc import Sequence

import polars as pl

TOTAL = "(total)"
HOLDING = ("underlying", "currency")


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

    def summed(self, frame: pl.DataFrame, keys: Sequence[str], sums: Sequence[str]) -> pl.DataFrame:
        """Add up the columns `sums` for each of the `keys`, by underlying and then in total."""
        named = frame.join(self._names, HOLDING, nulls_equal=True)
        parts = [
            named.group_by(pl.col(x).alias("underlying"), *keys)
            .agg(pl.col(sums).sum())
            .sort("underlying", *keys, nulls_last=True)
            for x in ("name", "total")
        ]
        if frame.is_empty() and not keys:
            parts.append(frame.select(pl.lit(TOTAL).alias("underlying"), pl.col(sums).sum()))
        return pl.concat(parts)


def with_partial_sums(frame: pl.DataFrame, sums: Sequence[str]) -> pl.DataFrame:
    """Blank the `sums` that lack `failed` rows, and put them before that under a partial name."""
    name, failed = pl.col("underlying"), pl.col("failed")
    frame = frame.with_row_index("place").with_columns(pl.col("place").min().over(name))
    some = failed < pl.col("rows")
    partial = frame.filter(((failed > 0) & some).any().over(name))
    names = pl.Series([partial_name(x) for x in partial["underlying"]], dtype=pl.String)
    partial = partial.with_columns(pl.when(some).then(pl.col(sums)).name.keep(), underlying=names)
    whole = frame.with_columns(pl.when(failed == 0).then(pl.col(sums)).name.keep())
    return pl.concat([partial, whole]).sort("place", maintain_order=True).drop("place")
