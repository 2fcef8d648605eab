"""Decide whether a book has barriers or payoffs, and refuse one whose barriers cannot be read."""

import re

import polars as pl

from ...tables.cells import by_value, is_filled
from ...tables.messages import BookError, quoted
from ...tables.numbers import read_numbers
from ..parsing.vocabulary import plain, words
from ..vendors.words import BARRIER_TYPES
from .schema import SAMPLE_ROWS

LEVELS = ("barrier", "lower_barrier", "upper_barrier")
_LIKE_A_BARRIER = re.compile(r"barrier|knock|\b(?:ko|ki)\b")
_EXAMPLE = "a column barrier_type, with values such as down-and-out, and a column barrier"


def _has_values(cells: pl.Series) -> bool:
    """Whether any cell says more than that there is no barrier."""
    none = by_value(cells, lambda x: BARRIER_TYPES.get(plain(x)) == "", pl.Boolean).fill_null(False)
    return (is_filled(cells) & ~none).any()


def settle_exotics(columns: dict[str, str], sample: pl.DataFrame) -> None:
    """Drop the fields that only share a name with ours. Raise if a barrier would be left out."""
    if "payoff" in columns and read_numbers(sample[columns["payoff"]]).values.count():
        del columns["payoff"]  # amounts, such as the intrinsic value
    if "payoff" not in columns:
        columns.pop("cash", None)
    is_long = len(sample) >= SAMPLE_ROWS  # a column may then have values further down
    for name in sample.columns:
        like = _LIKE_A_BARRIER.search(" ".join(words(name)))
        if like and name not in columns.values() and (is_long or _has_values(sample[name])):
            raise BookError(
                f"column {quoted(name)} looks like a barrier's, and is not read: give {_EXAMPLE}, "
                "name yours with --column, or take it out"
            )
    given = [
        x for x in ("barrier_type", *LEVELS) if x in columns and _has_values(sample[columns[x]])
    ]
    if given and not ("barrier_type" in columns and columns.keys() & {*LEVELS}):
        raise BookError(f"column {quoted(columns[given[0]])} is half of a barrier: give {_EXAMPLE}")
    for field in given:
        cells = sample[columns[field]]
        if field == "barrier_type":
            known = by_value(cells, lambda x: BARRIER_TYPES.get(plain(x)) or None, pl.String)
        else:
            known = cells.filter(cells.cast(pl.String).str.contains(r"^[^%]*(?:\d|inf)[^%]*$"))
        if not known.count():
            raise BookError(
                f"column {quoted(cells.name)} cannot be read as {field}: give {_EXAMPLE}"
            )
    if not columns.keys() & {"barrier_type", *LEVELS}:
        columns.pop("rebate", None)  # a broker's, on a short stock
