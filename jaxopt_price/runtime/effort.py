"""How hard the compiler works. This does not import JAX."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator


class Effort(enum.IntEnum):
    FULL = 0
    QUICK = 1  # about half the time to compile, and half as long again to run
    LEAST = 2  # a quarter of the time to compile, and six times as long to run


# The command line sets this. In a library, a program may go on to serve any number of calls.
one_job_only = False

current = contextvars.ContextVar("effort", default=Effort.FULL)


def worthwhile(rows: float) -> Effort:
    """The most effort that is repaid by running the program on this many rows."""
    if not one_job_only or rows > 10_000:
        return Effort.FULL
    return Effort.QUICK if rows > 32 else Effort.LEAST


@contextlib.contextmanager
def making(effort: Effort) -> Iterator[None]:
    token = current.set(effort)
    try:
        yield
    finally:
        current.reset(token)
