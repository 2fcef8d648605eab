"""One line on a terminal, which says how far `calibrate` has come."""

import sys
from collections.abc import Callable
from typing import Any

import jax


def has_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _show(text: str) -> None:
    print(f"\r{text:<48}\r", end="", file=sys.stderr, flush=True)


def show_step(step: Any, loss: Any) -> None:
    _show(f"calibrate: step {step}, loss {float(loss):.4g}")


def watched(fit: Callable[..., Any], *args: Any) -> Any:
    """`fit(*args)`, which reports its own steps. The line is cleared at the end."""
    _show("calibrate: compiling")
    try:
        return jax.block_until_ready(fit(*args))
    finally:
        jax.effects_barrier()  # type: ignore[no-untyped-call]
        _show("")
