"""Word of what the runtime is busy with, for a terminal to show. This does not import JAX."""

import contextlib
from collections.abc import Iterator


class Watcher:
    """Its methods are called from whichever thread does the work."""

    def compiling(self) -> None:
        """A program is about to be compiled."""

    def computed(self, rows: int, total: int) -> None:
        """So many rows of a plain call are done."""


watchers: list[Watcher] = []


@contextlib.contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    watchers.append(watcher)
    try:
        yield
    finally:
        watchers.remove(watcher)
