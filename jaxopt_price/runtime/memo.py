"""Results kept in memory: bounded in number, and let go by `jax.clear_caches()`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jax.extend.backend import register_backend_cache

F = TypeVar("F", bound=Callable[..., Any])

_MOST_RESULTS = 256
_caches: list[Any] = []


def cached(fn: F) -> F:
    """`functools.lru_cache`, for any function whose result is traced or holds what JAX made."""
    memo = functools.lru_cache(maxsize=_MOST_RESULTS)(fn)
    register_backend_cache(memo, fn.__qualname__)
    _caches.append(memo)
    return cast(F, memo)


def forget() -> None:
    """Empty every `cached` function, and with them the traces and programs that they hold."""
    for memo in _caches:
        memo.cache_clear()
