"""Progress reports from the runtime, for a terminal to show. This does not import JAX."""

import contextlib
from collections.abc import Iterator


class Watcher:
    """A receiver of progress reports, which is called from whichever thread does the work."""

    def compiling(self) -> None:
        """A program is about to be compiled."""

    def computed(self, rows: int, total: int) -> None:
        """A call outside `jit` has finished `rows` of its `total` rows."""


watchers: list[Watcher] = []


@contextlib.contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    watchers.append(watcher)
    try:
        yield
    finally:
        watchers.remove(watcher)
