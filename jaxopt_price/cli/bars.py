"""Progress bars that show the rows done and the time left."""

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from ..runtime.activity import Watcher


class Bars(Watcher):
    """One bar for the book, and one for the current pass over a chunk, which can take minutes."""

    def __init__(self, label: str) -> None:
        self.display = Progress(
            "{task.description}",
            BarColumn(bar_width=24),
            TaskProgressColumn(),
            "{task.fields[rows]}",
            TimeRemainingColumn(),
            "{task.fields[left]}",
            console=Console(stderr=True, soft_wrap=True),
            transient=True,
            redirect_stdout=False,
            speed_estimate_period=600,
        )
        self._book = self.display.add_task(label, total=None, rows="", left="")
        self._pass = self.display.add_task("  this pass", visible=False, rows="", left="left")
        self._rows = 0

    def advance(self, done: float, rows: int = 0) -> None:
        self._rows += rows
        count = f"{self._rows:,} rows" if self._rows else ""
        self.display.update(self._book, total=1, completed=done, rows=count, left="left")

    def computed(self, rows: int, total: int) -> None:
        if rows == total:
            self.display.reset(self._pass, visible=False)
        else:
            count = f"{rows:,} of {total:,} rows"
            self.display.update(self._pass, total=total, completed=rows, rows=count, visible=True)
