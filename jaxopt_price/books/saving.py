"""A file that appears whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .messages import BookError


def check_target(path: Path, inputs: Iterable[Any] = ()) -> None:
    """Refuse, before any work, a path that cannot or must not be written."""
    if path.is_dir():
        raise BookError(f"cannot write {path}: it is a folder")
    if not path.resolve().parent.is_dir():
        raise BookError(f"cannot write {path}: its folder does not exist")
    for source in (Path(x) for x in inputs if isinstance(x, str | os.PathLike)):
        if path.is_file() and source.is_file() and path.samefile(source):
            raise BookError(f"{path} is an input: choose another name for the output")


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only if all went well."""
    if path.exists() and not path.is_file():
        # A device or a pipe must not be replaced.
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
