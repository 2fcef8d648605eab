"""Run a job's chunks on Dask's distributed workers."""

import asyncio
import contextlib
import logging
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import polars as pl

from ..books.book import Chunk
from ..runtime import sources
from ..tables.messages import BookError, first_line, listed, log

T = TypeVar("T")

# A partition is small enough to be sent inside its task. The scheduler then keeps it, and can run
# the task again if a worker dies. Scattered data would be lost with the worker.
PARTITION_ROWS = 50_000
_CONNECT_SECONDS = 10
# How long to wait for a silent scheduler to answer, or for a worker to join once all have left.
WAIT_SECONDS = 30
_POLL_SECONDS = 0.5
_INSTALL = "pip install 'jaxopt-price[cluster]'"
_OTHER_RELEASE = "another release of the package: install the client's, and restart them"


def _pickled_call(fn: Callable[..., Any], *args: Any) -> bytes:
    """Return bytes that call `fn(*args)` when they are unpickled.

    Dask unpickles a task when it arrives, and a worker that lacks one of its names shuts down,
    which would hide the cause. These bytes are unpickled only by the task itself.
    """

    class Call:
        def __reduce__(self) -> Any:
            return fn, args

    return pickle.dumps(Call())


def _partition(release: str, work: bytes) -> Any:
    """Run one partition on a worker, after checking that it has the client's release."""
    if sources.digest() != release:
        raise ImportError(f"some workers run {_OTHER_RELEASE}")
    job, contracts = pickle.loads(work)
    return job(contracts)


@contextlib.contextmanager
def _own_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise BookError(f"to use a cluster, {_INSTALL}") from None
    # Dask would log a traceback for each failure that is reported here in one line.
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    with contextlib.ExitStack() as stack:
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            cause = first_line(error)
            raise BookError(f"cannot reach a Dask scheduler at {address}: {cause}") from None
        try:
            yield client
        finally:
            with contextlib.suppress(OSError):
                client.close(timeout=2)


class _Cluster:
    """Wraps a Dask client so that waits have time limits and failures raise `BookError`."""

    def __init__(self, client: Any) -> None:
        self.client, self._address = client, getattr(client.scheduler, "address", "the cluster")
        self._release, self._had_workers = sources.digest(), False
        self._empty_since: float | None = None
        self._threads, self._counted = 0, -float("inf")

    def _lost(self, cause: str) -> BookError:
        return BookError(f"lost the Dask scheduler at {self._address}: {cause}")

    def _ask(self, question: Callable[[], Any]) -> Any:
        """Return the result of one of the client's coroutines. Raise if the connection drops."""

        async def answer() -> Any:
            task = asyncio.ensure_future(question())
            try:
                while not task.done():
                    if self.client.status != "running":
                        raise ConnectionError
                    await asyncio.wait([task], timeout=_POLL_SECONDS)
                return task.result()
            finally:
                task.cancel()

        if self.client.status != "running":
            raise self._lost("the connection is closed")
        try:
            return self.client.sync(answer, callback_timeout=WAIT_SECONDS)
        except TimeoutError:
            raise self._lost(f"it has not answered for {WAIT_SECONDS} seconds") from None
        except OSError:
            raise self._lost("the connection is closed") from None

    def check_workers(self) -> None:
        """Raise `BookError` unless every worker runs the same source as this process."""
        if self._release is None:
            raise BookError("the package has changed since this process imported it: restart it")
        asked = pickle.loads, _pickled_call(sources.digest)
        answers = self._ask(lambda: self.client.run(*asked, on_error="return"))
        lacking = [name for name, x in answers.items() if getattr(x, "name", "") == sources.PACKAGE]
        if lacking:
            raise BookError(
                f"the Dask workers {listed(lacking, 3)} lack the package: {_INSTALL} there"
            )
        # A worker that is just leaving answers with an `OSError`.
        others = [
            n for n, x in answers.items() if x != self._release and not isinstance(x, OSError)
        ]
        if others:
            raise BookError(f"the Dask workers {listed(others, 3)} run {_OTHER_RELEASE}")

    def threads(self) -> int:
        """Return the workers' number of threads. Raise if all have been gone for too long."""
        if time.monotonic() - self._counted > _POLL_SECONDS:
            self._threads = sum(self._ask(lambda: self.client.scheduler.ncores()).values())
            self._counted = time.monotonic()
        if self._threads:
            self._had_workers, self._empty_since = True, None
        elif self._empty_since is None:
            self._empty_since = self._counted
            log.warning(
                f"every worker has left the cluster: waiting {WAIT_SECONDS} seconds for one"
                if self._had_workers
                else "the cluster has no workers yet: waiting for one"
            )
        elif self._had_workers and self._counted - self._empty_since > WAIT_SECONDS:
            raise BookError(
                f"every worker left the cluster at {self._address}, and none joined within "
                f"{WAIT_SECONDS} seconds"
            )
        return self._threads

    def submit(self, job: Callable[[pl.DataFrame], T], contracts: pl.DataFrame) -> Any:
        if self.client.status != "running":
            raise self._lost("the connection is closed")
        from distributed.protocol.pickle import dumps

        task = _pickled_call(_partition, self._release, dumps((job, contracts)))
        return self.client.submit(pickle.loads, task, key=f"jaxopt-price-{uuid.uuid4().hex}")

    def result(self, future: Any) -> Any:
        from distributed import CancelledError, KilledWorker

        patience = 4 * _POLL_SECONDS
        while True:
            self.threads()
            try:
                return future.result(timeout=patience)
            except TimeoutError:
                # A finished result may be slow to download, and each try starts again.
                patience = min(patience + future.done(), WAIT_SECONDS)
            except (CancelledError, KilledWorker, ImportError, AttributeError, OSError) as error:
                self._ask(lambda: self.client.scheduler.ncores())
                # A worker may have joined since the first check.
                self.check_workers()
                cause = first_line(error)
                raise BookError(f"the cluster could not finish a partition: {cause}") from error


def on_cluster(
    chunks: Iterable[Chunk], job: Callable[[pl.DataFrame], T], client: Any
) -> Iterator[tuple[Chunk, T]]:
    """Yield each chunk with its result, in order.

    Only the contracts are sent, and only a few partitions are in progress at a time.
    """
    pending: deque[tuple[Chunk, Any]] = deque()
    with (
        _own_client(client)
        if isinstance(client, str)
        else contextlib.nullcontext(client) as connected
    ):
        cluster = _Cluster(connected)
        cluster.check_workers()
        try:
            for chunk in chunks:
                pending.append((chunk, cluster.submit(job, chunk.contracts)))
                while len(pending) > 2 * max(cluster.threads(), 2):
                    yield pending[0][0], cluster.result(pending[0][1])
                    pending.popleft()
            while pending:
                yield pending[0][0], cluster.result(pending[0][1])
                pending.popleft()
        finally:
            for _, future in pending:
                future.release()


def on_partitions(
    parts: Iterable[pl.DataFrame], job: Callable[[pl.DataFrame], T], client: Any
) -> Iterator[tuple[int, T]]:
    """Yield the number of rows of each frame, and its result."""
    chunks = (Chunk(pl.DataFrame(), part, 0.0, pl.DataFrame()) for part in parts)
    return ((len(x.contracts), result) for x, result in on_cluster(chunks, job, client))
