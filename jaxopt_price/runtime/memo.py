"""In-memory caches, which are bounded in size and emptied by `jax.clear_caches()`."""

import functools
import threading
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import jax
from jax.extend.backend import register_backend_cache

from . import cache

F = TypeVar("F", bound=Callable[..., Any])

_MAX_RESULTS = 256
_caches: list[Any] = []
_context: Any = None
_lock = threading.Lock()


def trace_scope(name: Hashable) -> AbstractContextManager[None]:
    """A context whose traces are cached apart from those outside it, by JAX and by `cached`."""
    global _context
    with _lock:
        # Creating this makes every jitted function in the process recompile, so it is done late.
        _context = _context or jax.make_user_context(None)  # type: ignore[no-untyped-call]
    return cast(AbstractContextManager[None], _context(name))


# If the context is sure to be needed, create it before any of our threads uses JAX.
if cache.active:
    trace_scope(None)


def cached(fn: F) -> F:
    """`functools.lru_cache`, for any function whose result is traced or holds what JAX made."""

    @functools.lru_cache(maxsize=_MAX_RESULTS)
    def memo(_: Any, /, *args: Any, **keywords: Any) -> Any:
        return fn(*args, **keywords)

    @functools.wraps(fn)
    def look_up(*args: Any, **keywords: Any) -> Any:
        return memo(_context and _context.value, *args, **keywords)

    register_backend_cache(memo, fn.__qualname__)
    _caches.append(memo)
    return cast(F, look_up)


def forget() -> None:
    """Empty every `cached` function, and with them the traces that they hold."""
    for memo in _caches:
        memo.cache_clear()
