"""A bounded table of the compiled programs that were used most recently."""

import gc
import itertools
import threading
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
from jax.extend.backend import register_backend_cache

# Holding more would save reloading, but each program takes memory and many memory mappings.
MAX_HELD = 64
_clock = itertools.count()


class Slot:
    """One program's entry. Its lock ensures that only one thread builds the program."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None
        self.used = next(_clock)

    def take(self) -> Any:
        """The executable, or None if it is not built yet or has been released."""
        self.used = next(_clock)
        return self.executable


class _Table:
    def __init__(self) -> None:
        self._slots: dict[Hashable, Slot] = {}
        self._lock = threading.RLock()

    def slot(self, identity: Hashable) -> Slot:
        with self._lock:
            slot = self._slots.setdefault(identity, Slot())
            slot.take()
            while len(self._slots) > MAX_HELD:
                oldest = min(self._slots.items(), key=lambda item: item[1].used)[0]
                self._slots.pop(oldest).executable = None
            return slot

    def holds(self, slot: Slot) -> bool:
        with self._lock:
            return slot in self._slots.values()

    def cache_clear(self) -> None:
        with self._lock:
            while self._slots:
                self._slots.popitem()[1].executable = None


held = _Table()
register_backend_cache(held, "jaxopt_price's executables")


def _share_of_mappings() -> float:
    """The share in use of Linux's limit on memory mappings, of which a program takes many."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError, ZeroDivisionError):
        return 0


_share_left = 0.0


def make_room() -> None:
    """Clear JAX's caches if memory mappings are running out. Call this before compiling.

    `MAX_HELD` alone is not enough, since programs vary in size and JAX holds others of its own.
    """
    global _share_left
    # What clearing did not free is not JAX's, and is no reason to clear again.
    if _share_of_mappings() > (1 + _share_left) / 2:
        jax.clear_caches()  # type: ignore[no-untyped-call]
        gc.collect()
        _share_left = _share_of_mappings()
