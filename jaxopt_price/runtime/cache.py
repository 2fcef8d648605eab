"""The folder of saved programs. Importing this does not import JAX.

Files from this folder are executed, so the folder and its files are trusted only if nobody else can
write to them. Any other trouble with the folder only means that programs are compiled again.
"""

import contextlib
import errno
import hashlib
import logging
import math
import os
import stat
import tempfile
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_cache_path

from ..files import replaced

log = logging.getLogger("jaxopt_price.runtime")

_LIMIT = 500_000_000
_SUFFIX = ".program"

# Why programs of this process could not be saved.
unsaved: list[str] = []


def not_saved(reason: object) -> None:
    unsaved.append(str(reason))
    log.debug("a compiled program is not saved: %s", reason)


def _distrust(status: os.stat_result) -> str | None:
    # On Windows, access lists take the place of these bits, and keep a user's folders private.
    if not hasattr(os, "geteuid"):
        return None
    if status.st_uid not in (os.geteuid(), 0):
        return "it belongs to another user"
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return "other users can write to it (chmod go-w fixes that)"
    return None


def _checksum(name: str, content: bytes) -> bytes:
    """The checksum covers the name too, so that one program cannot be passed off as another."""
    return hashlib.sha256(name.encode() + content).digest()


@dataclass(frozen=True)
class Cache:
    """At most `limit` bytes of programs, each of which took `least_seconds` or more to compile."""

    folder: Path
    limit: float = _LIMIT
    least_seconds: float = 0

    def distrust(self) -> str | None:
        """Why the folder is not used, if it is unsafe."""
        try:
            return _distrust(self.folder.stat())
        except OSError:
            return None

    def read(self, name: str) -> bytes | None:
        """The content saved under `name`, or None if it is missing, damaged or unsafe."""
        path = self.folder / (name + _SUFFIX)
        try:
            if self.distrust():
                return None
            with path.open("rb") as file:
                # Check the open file, since the path could be pointed at another at any moment.
                if _distrust(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(32), file.read()
        except OSError:
            return None
        if checksum != _checksum(name, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content

    def _make(self) -> None:
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        self.folder.mkdir(0o700, exist_ok=True)
        if reason := self.distrust():
            raise PermissionError(errno.EACCES, reason)

    def obstacle(self) -> str | None:
        """Why nothing can be saved, if that is so."""
        try:
            self._make()
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            return error.strerror
        return None

    def write(self, name: str, content: bytes) -> None:
        """Save `content` atomically, so that other processes see all of it or none."""
        if len(content) + 32 > self.limit:
            return not_saved("it is larger than the cache's limit")
        try:
            self._make()
            with replaced(self.folder / (name + _SUFFIX), 0o600) as file:
                file.write(_checksum(name, content) + content)
        except OSError as error:
            not_saved(error.strerror)
        if not self.distrust():
            self.clear(self.limit)

    def sizes(self) -> dict[Path, int]:
        """The bytes in each of our files, last used first. The folder may hold others too."""
        patterns = "*" + _SUFFIX, f".*{_SUFFIX}.*.part"  # a killed process leaves the second kind
        found = []
        with contextlib.suppress(OSError):
            for path in (path for pattern in patterns for path in self.folder.glob(pattern)):
                with contextlib.suppress(OSError):
                    found.append(((status := path.stat()).st_mtime_ns, path, status.st_size))
        return {path: size for _, path, size in sorted(found, reverse=True)}

    def clear(self, kept: float = -1) -> None:
        """Delete all but the last used of the programs, which may take `kept` bytes."""
        for path, size in self.sizes().items():
            if (kept := kept - size) < 0:
                with contextlib.suppress(OSError):
                    path.unlink()


def _number(variable: str, default: float) -> float:
    try:
        return float(os.environ.get(variable) or default)
    except ValueError:
        raise ValueError(f"{variable} must be a number, not {os.environ[variable]!r}") from None


def configured(folder: str | os.PathLike | None = None) -> Cache | None:
    """The cache that JAX's environment variables ask for; None if they turn it off."""
    switch = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "true").lower()
    if switch in ("0", "false", "f", "no", "n", "off"):
        return None
    if folder is None:
        usual = user_cache_path("jaxopt-price", appauthor=False) / "compiled"
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", usual)
        # A bucket has no owner and mode to check. It is left to JAX's own cache.
        if not folder or "://" in str(folder):
            return None
    limit = _number("JAX_COMPILATION_CACHE_MAX_SIZE", _LIMIT)
    least = _number("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", 0)
    path = Path(os.path.abspath(os.path.expanduser(folder)))
    return Cache(path, math.inf if limit < 0 else limit, least) if limit else None


def _keep_jax_out(folder: Path) -> None:
    """JAX's own cache reads the same variable, and would keep and load our programs unchecked."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    theirs = jax.config.values["jax_compilation_cache_dir"]
    if theirs and os.path.realpath(os.path.expanduser(theirs)) == os.path.realpath(folder):
        jax.config.update("jax_compilation_cache_dir", None)  # type: ignore[no-untyped-call]
        compilation_cache.reset_cache()


active: Cache | None = None


def enable_cache(folder: str | os.PathLike | None = None) -> Path | None:
    """Keep compiled programs between processes, as the command line does. Call it before pricing.

    A folder that other users could write to is not used, and a warning is logged. If JAX's own
    cache is in that folder, it is turned off too.

    Args:
        folder: where to keep the programs. The default is the command line's folder, which is
            `JAX_COMPILATION_CACHE_DIR` or else one in the user's cache folder.

    Returns:
        The folder, or None if it is unsafe or the environment turns the cache off.

    Raises:
        ValueError: if `JAX_COMPILATION_CACHE_MAX_SIZE` or
            `JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS` is set to something that is not a number.
    """
    global active
    active = configured(folder)
    if active and (reason := active.distrust()):
        log.warning("compiled programs are not kept in %s: %s", active.folder, reason)
        _keep_jax_out(active.folder)
        active = None
    return active.folder if active else None
