"""How hard the compiler works. This does not import JAX."""

import contextlib
import contextvars
from collections.abc import Iterator

# Up to this many rows, a faster program cannot repay the time it takes to compile.
FEW_ROWS = 10_000

# Set by the command line. Elsewhere a program may go on to serve any number of calls.
one_job_only = False

is_quick = contextvars.ContextVar("is_quick", default=False)


@contextlib.contextmanager
def quick(wanted: bool = True) -> Iterator[None]:
    """Compile in about half the time, to programs that take half as long again to run."""
    token = is_quick.set(wanted)
    try:
        yield
    finally:
        is_quick.reset(token)
