"""Refuse a move in the spot that looks like a stock split, until the user confirms it."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ..books.columns.times import read_day
from ..books.parsing.vocabulary import ticker
from ..tables.dates import Calendar
from ..tables.messages import BookError, listed
from ..timekeeping.instants import as_moment

# The ratios of splits, and how far the day's own move may take the spot from each. Any ratio above
# the last is suspect. Smaller splits, such as 5 for 4, cannot be told from a bad day.
_SPLITS = {1.5: 0.04, 2: 0.1, 2.5: 0.1, 3: 0.15, 4: 0.15}

Confirmed = Sequence[str] | str


def check_not_splits(moves: pl.DataFrame, confirm: Confirmed, advice: str) -> None:
    """`moves` has each `underlying`, `day`, and the spots `before` and `after`."""
    ratio = np.exp(abs((moves["after"] / moves["before"]).log().to_numpy()))
    near = np.any([abs(ratio / x - 1) <= width for x, width in _SPLITS.items()], axis=0)
    moves = moves.filter(near | (ratio > max(_SPLITS))).sort("day", "underlying")
    for item in confirm.split(",") if isinstance(confirm, str) else ",".join(confirm).split(","):
        if item.strip():
            name, _, date = item.rpartition(":")
            day = read_day("--confirm", date, Calendar(None, "UTC"))[1]
            named = pl.col("underlying").str.to_uppercase() == ticker(name) if name else True
            moves = moves.filter(~((pl.col("day") == day) & named))
    if len(moves):
        name, day, before, after = moves.select("underlying", "day", "before", "after").row(0)
        others = [f"{x}:{as_moment(y)}" for x, y in moves[1:].select("underlying", "day").rows()]
        raise BookError(
            f"{listed([name])} went from {before:.6g} to {after:.6g} on {as_moment(day)}, which "
            "looks "
            f"like a split: {advice}, or if the move was real pass --confirm {as_moment(day)}"
            + f" (the same holds for {listed(others, 5)})"
            * bool(others)
        )
