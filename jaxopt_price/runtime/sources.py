"""Whether the code that runs is the package's source on disk. This does not import JAX."""

import functools
import hashlib
import os
from pathlib import Path

PACKAGE = __name__.partition(".")[0]
_ROOT = Path(__file__).parent.parent


def is_ours(module: str) -> bool:
    return module.partition(".")[0] == PACKAGE


def _stamps() -> dict[str, tuple[int, ...]]:
    """Each file's identity, which changes if it is written or its path is pointed at another."""
    paths = [f"{at}/{x}" for at, _, names in os.walk(_ROOT) for x in names if x.endswith(".py")]
    found = zip(paths, map(os.stat, paths), strict=True)
    return {path: (x.st_ino, x.st_size, x.st_mtime_ns) for path, x in found}


# Taken before any module that prices is imported, and kept if this one is reloaded.
_AT_IMPORT: dict[str, tuple[int, ...]] = globals().get("_AT_IMPORT") or _stamps()


def _contents() -> str:
    found = hashlib.sha256()
    for path in sorted(map(Path, _AT_IMPORT)):
        # The same release has the same digest on every system.
        name = path.relative_to(_ROOT).as_posix().encode()
        found.update(name + b"\0" + path.read_bytes().replace(b"\r\n", b"\n"))
    return found.hexdigest()


_first_contents = functools.cache(_contents)


def digest(reread: bool = False) -> str | None:
    """A digest of the source, or None if there is none or it has changed since it was imported."""
    try:
        found = _contents() if reread else _first_contents()
        return found if _AT_IMPORT and _stamps() == _AT_IMPORT else None
    except OSError:
        return None
