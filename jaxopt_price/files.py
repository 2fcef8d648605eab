"""Write a file atomically, so that it appears whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def _refuse_read_only(path: Path) -> None:
    """Renaming over a file needs no permission on it, so this asks. Root's access always passes."""
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(errno.EACCES, "it is read-only", str(path))


def check_writable(path: Path) -> None:
    """Raise the `OSError` with which `whole_file` would fail at its start."""
    _refuse_read_only(path)
    if path.is_file() or not path.exists():
        tempfile.TemporaryFile(dir=path.resolve().parent).close()


@contextlib.contextmanager
def replaced(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only if all went well."""
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """A user's file is `replaced` behind any link, and keeps its mode."""
    _refuse_read_only(path)
    # A device or a pipe must not be replaced.
    is_stream = path.exists() and not path.is_file()
    with path.open("wb") if is_stream else replaced(path.resolve()) as file:
        if path.is_file():
            shutil.copymode(path, file.name)
        yield file
        if not is_stream:
            file.flush()
            os.fsync(file.fileno())
