"""Messages, progress and tables. Nothing from a book is taken as markup or an escape code."""

import contextlib
import logging
import os
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TextIO

from ..runtime import activity, cache
from ..tables.messages import log

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def silence(stream: TextIO) -> None:
    """Discard all that is written to a broken stream. Python would fail on it again as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(message: str) -> None:
    """Write to standard error. If it is full or closed the message is lost, and nothing else."""
    try:
        print(printable(message), file=sys.stderr, flush=True)
    except OSError:
        silence(sys.stderr)


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.said: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        note = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if note not in self.said:  # a command that reads several books has the same to say of each
            self.said[note] = None
            say(note)


def notes_so_far() -> list[str]:
    return [note for x in log.handlers if isinstance(x, _Notes) for note in x.said]


@contextlib.contextmanager
def notes() -> Iterator[None]:
    """Print the notes and warnings that are logged while a book is read."""
    handler, level = _Notes(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class _CompileNotice(activity.Watcher):
    def __init__(self) -> None:
        self._unsaid = threading.Semaphore()
        # Check this now, since a progress bar replaces the stream with its own.
        self._on_terminal = sys.stderr.isatty()

    def compiling(self) -> None:
        if not self._unsaid.acquire(blocking=False):
            return
        store = cache.active
        if store and (reason := store.distrust()):
            say(f"warning: compiled programs are not kept in {store.folder}: {reason}")
        elif not self._on_terminal:
            return
        elif store is None:
            say("compiling, as on every run while the cache is off")
        elif reason := store.obstacle():
            say(f"compiling, as on every run until {store.folder} can be written: {reason}")
        else:
            say("compiling for this machine: it happens once, and later runs reuse the result")


def compile_notice() -> contextlib.AbstractContextManager[None]:
    """Explain the first wait for the compiler."""
    return activity.watched_by(_CompileNotice())


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[..., None]]:
    """Show a progress bar on a terminal. Yields a callback for the share done and the new rows."""
    if not sys.stderr.isatty():
        yield lambda done, rows=0: None
        return
    from .bars import Bars

    bars = Bars(label)
    with bars.display, activity.watched_by(bars):
        yield bars.advance


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], number: str = ",.4f", title: str = ""
) -> None:
    """Print a table. `number` is the format of floats, which are never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cell(value: Any) -> Text:
        if isinstance(value, float):
            return Text(format(value, f"z{number}"), justify="right")
        if isinstance(value, int):
            return Text(f"{value:,}", justify="right")
        text = printable("" if value is None else str(value))
        return Text(text if len(text) <= 40 else text[:37] + "...")

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    cells = [[cell(value) for value in row] for row in rows]
    for i, name in enumerate(header):
        right = any(row[i].justify for row in cells)
        table.add_column(Text(printable(name)), justify="right" if right else "left", no_wrap=True)
    for row in cells:
        table.add_row(*row)
    if title:
        print(f"\n{printable(title)}")
    Console(width=10_000, height=25).print(table)
