"""What holds for a whole book is decided by most of its rows, never by one."""

import polars as pl

from ...tables.cells import share
from ...tables.messages import log

# A decision is close if the other side has more than this share of the votes.
_CLOSE = 0.3


def warn_if_close(agreeing: int, total: int, decision: str, advice: str) -> None:
    if agreeing < (1 - _CLOSE) * total:
        log.warning(f"only {agreeing:,} of {total:,} rows show that {decision}: {advice}")


def majority(votes: pl.Series, yes: str, no: str, advice: str) -> bool:
    """Whether most votes that are not null are true. `yes` and `no` word the two outcomes."""
    won = share(votes) > 0.5
    warn_if_close(int((votes == won).sum()), votes.count(), yes if won else no, advice)
    return won
