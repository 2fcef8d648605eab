"""The command line.

A command is a module with a function or a group named `command`, listed in `COMMANDS`. It
imports JAX and the table libraries inside that function, so that `--help` loads none of them.
"""

import atexit
import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Annotated

import typer

from ..runtime import effort
from ..tables.messages import BookError, NoResultError
from . import cache
from .terminal import compile_notice, notes, say

COMMANDS = (
    "price",
    "iv",
    "calibrate",
    "risk",
    "explain",
    "var",
    "hedge",
    "compare",
    "plot",
    "cache",
)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"jaxopt-price {version('jaxopt-price')}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Price books of American and European options."""


def run(arguments: Sequence[str]) -> int:
    """Run a command in this process, and return its exit code."""
    app = typer.Typer(
        callback=_overview,
        no_args_is_help=True,
        add_completion=False,
        # Plain help, because loading the rich one takes longer than all the rest.
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    # Setting up a command takes longer than reading a chain, so the others are left out.
    for name in set(arguments[:1]) & set(COMMANDS) or COMMANDS:
        command = importlib.import_module(f"{__name__}.{name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    try:
        with notes(), compile_notice():
            app(list(arguments), prog_name="jaxopt-price")
    except BookError as error:
        say(f"error: {error}")
        return 1 if isinstance(error, NoResultError) else 2
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _resend_lost_signal(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that a signal raises inside a finaliser, so it is sent again."""
    if isinstance(error := lost.exc_value, KeyboardInterrupt):
        number: int = signal.SIGINT
    elif isinstance(error, SystemExit) and isinstance(error.code, int) and error.code > 128:
        number = error.code - 128
    else:
        return sys.__unraisablehook__(lost)
    # Sent at once, it would be raised, and dropped, inside this hook.
    threading.Timer(0.01, signal.raise_signal, [number]).start()


def main() -> None:
    if sys.stderr is None:  # it is closed, and `print` would take standard output in its place
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    sys.unraisablehook = _resend_lost_signal
    # Exit by an exception, as on Ctrl-C, so that no partly written output is left behind.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    # Importing and tracing make a million small objects that live until the end. Scanning them for
    # cycles, as they are made and again at exit, would take a fifth of a short run.
    gc.set_threshold(2_000_000)
    atexit.register(gc.freeze)
    # NumPy's matrices are small here, and its threads would compete with the pricer's for cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    effort.is_one_job = True
    try:
        cache.enable()
    except BookError as error:
        say(f"error: {error}")
        sys.exit(2)
    sys.exit(run(sys.argv[1:]))
