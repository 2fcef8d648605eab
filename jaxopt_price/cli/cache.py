"""Compiled programs, kept between runs in the user's cache folder."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any


def enable() -> None:
    """Call before JAX is imported. JAX's own environment variables still have the last word."""
    from platformdirs import user_cache_path

    folder = user_cache_path("jaxopt-price", appauthor=False) / "compiled"
    folder = Path(os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder)))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    show = warnings.showwarning

    def forgive(message: Warning | str, *where: Any, **more: Any) -> None:
        """JAX warns of a cache that it cannot use, and compiles as if there were none."""
        if "persistent compilation cache" not in str(message):
            show(message, *where, **more)
        elif damaged := re.match(r"Error reading .*? for '(\w+)'", str(message)):
            # JAX never overwrites an entry, so a damaged one would stay for good.
            with contextlib.suppress(OSError):
                for entry in folder.glob(f"{damaged[1]}-*-cache"):
                    entry.unlink()

    warnings.showwarning = forgive  # type: ignore[assignment]
    warnings.filterwarnings("always", ".*persistent compilation cache")
