"""Decide a property of a whole book by the majority of its rows, never by a single row."""

import polars as pl

from ...tables.cells import share
from ...tables.messages import log

# A decision is close if the other side has more than this share of the votes.
_CLOSE = 0.3


def warn_if_close(agreeing: int, total: int, decision: str, advice: str) -> None:
    if agreeing < (1 - _CLOSE) * total:
        log.warning(f"only {agreeing:,} of {total:,} rows show that {decision}: {advice}")


def majority(votes: pl.Series, yes: str, no: str, advice: str) -> bool:
    """Whether most non-null votes are true. `yes` and `no` describe the outcomes in a warning."""
    won = share(votes) > 0.5
    warn_if_close(int((votes == won).sum()), votes.count(), yes if won else no, advice)
    return won
