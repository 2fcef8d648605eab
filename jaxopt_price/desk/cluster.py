"""Chunks on Dask's distributed workers."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import polars as pl

from ..books.book import Chunk
from ..tables.messages import BookError, first_line, log

T = TypeVar("T")

# Small enough to travel inside its task. The scheduler then holds the only copy that matters, and
# can run the task again if a worker dies; scattered data would be lost with the worker.
PARTITION_ROWS = 50_000
_CONNECT_SECONDS = 10


def _connection(client: Any) -> contextlib.AbstractContextManager[Any]:
    if not isinstance(client, str):
        return contextlib.nullcontext(client)
    try:
        from distributed import Client
    except ImportError:
        raise BookError("to use a cluster, pip install 'jaxopt-price[cluster]'") from None
    try:
        return Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BookError(f"cannot reach a Dask scheduler at {client}: {first_line(error)}") from None


def _result(future: Any) -> Any:
    from distributed import CancelledError, KilledWorker

    try:
        return future.result()
    except (CancelledError, KilledWorker, ImportError) as error:
        raise BookError(f"the cluster could not finish a partition: {first_line(error)}") from error


def on_cluster(
    chunks: Iterable[Chunk], job: Callable[[pl.DataFrame], T], client: Any
) -> Iterator[tuple[Chunk, T]]:
    """Results in order. Only contracts travel, and only a few partitions are out at a time."""
    pending: deque[tuple[Chunk, Any]] = deque()
    with _connection(client) as connected:
        if not connected.nthreads():
            log.warning("the cluster has no workers yet: waiting for one")
        try:
            for chunk in chunks:
                pending.append((chunk, connected.submit(job, chunk.contracts, pure=False)))
                while len(pending) > 2 * max(sum(connected.nthreads().values()), 2):
                    yield pending[0][0], _result(pending[0][1])
                    pending.popleft()
            while pending:
                yield pending[0][0], _result(pending[0][1])
                pending.popleft()
        finally:
            if pending and connected.status == "running":
                connected.cancel([future for _, future in pending])
