"""Whether the code that runs is the package's source on disk. This does not import JAX.

Each module is recorded as it is imported: which file it came from, and what it then held.
"""

import functools
import hashlib
import os
import sys
import threading
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from . import libraries
from .snapshot import Snapshot

PACKAGE = __name__.partition(".")[0]
_ROOT = os.path.dirname(os.path.dirname(__file__))
# No program is traced through these, so their state is free to change.
_UNTRACED = tuple(
    f"{PACKAGE}.{name}."
    for name in (
        *("cli", "plots", "desk", "books", "tables"),
        *(f"runtime.{x}" for x in ("activity", "cache", "changes", "effort", "executables")),
        *(f"runtime.{x}" for x in ("keys", "libraries", "memo", "programs", "snapshot", "sources")),
    )
)

Stamp = tuple[int, ...]

_files: dict[str, tuple[str, Stamp]] = {}
_snapshots: dict[str, Snapshot] = {}
_importing = threading.local()
# Changes to the code that cannot be undone, such as the reload of a module.
irreversible: list[str] = []


def stamp(path: str) -> Stamp:
    """A file's identity, which changes if the file is written or the path is pointed at another."""
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def is_ours(module: str) -> bool:
    return module.partition(".")[0] == PACKAGE


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        name, traced = module.__name__, not f"{module.__name__}.".startswith(_UNTRACED)
        if traced and name in _snapshots:
            irreversible.append(f"{name} was reloaded")
        _files[name] = self.path, stamp(self.path)
        if not traced:
            return super().exec_module(module)
        _importing.depth = getattr(_importing, "depth", 0) + 1
        try:
            super().exec_module(module)
        finally:
            _importing.depth -= 1
        _snapshots[name] = Snapshot.of_module(module)
        # A module keeps what it imported from a patch, even after the patch is undone.
        if not _importing.depth and not irreversible and patches():
            irreversible.append(f"{name} was imported under a patch")


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(f"{PACKAGE}."):
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or spec.origin is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _Loader(name, spec.origin)
        return spec


def record_imports() -> None:
    """Call before any other module of the package is imported."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
        for name in (PACKAGE, __package__, __name__, libraries.__name__, Snapshot.__module__):
            path = getattr(sys.modules[name], "__file__", None) or ""
            _files[name] = path, stamp(path)


def patches() -> list[Any]:
    """How the running code differs from what was imported, in ways that can be undone."""
    ours = [(name, found) for name, x in list(_snapshots.items()) if (found := x.changes())]
    return [*ours, *libraries.patches()]


def _on_disk() -> dict[str, Stamp]:
    paths = sorted(
        os.path.join(folder, name)
        for folder, _, names in os.walk(_ROOT)
        for name in names
        if name.endswith(".py")
    )
    return {path: stamp(path) for path in paths}


@functools.lru_cache(maxsize=1)
def _digest_of(files: tuple[tuple[str, Stamp], ...]) -> str:
    found = hashlib.sha256()
    for path, then in files:
        with open(path, "rb") as file:
            # The same release has the same digest on every system.
            name = path.removeprefix(_ROOT).replace(os.sep, "/")
            found.update(name.encode() + b"\0" + file.read().replace(b"\r\n", b"\n"))
        if stamp(path) != then:
            raise OSError(f"{path} changed while it was read")
    return found.hexdigest()


def digest() -> str | None:
    """A digest of the source on disk, or None if any loaded module differs from its file."""
    stamps = _on_disk()
    for name, module in list(sys.modules.items()):
        if not is_ours(name):
            continue
        # One that has our loader but no record is about to be run by another thread.
        is_pending = name not in _files and type(getattr(module, "__loader__", None)) is _Loader
        path, then = _files.get(name, ("", ()))
        if not is_pending and stamps.get(path) != then:
            return None
    try:
        return _digest_of(tuple(stamps.items()))
    except OSError:
        return None


def release() -> str | None:
    """Text that two processes share if they run the same source. A version number is too coarse.

    None if the source has been replaced since it was imported.
    """
    # A new link to a file, as installers make, moves the last time in its stamp and nothing else.
    if any(stamp(path)[:-1] != then[:-1] for path, then in list(_files.values())):
        return None
    return _digest_of(tuple(_on_disk().items()))
