"""Tables of what was traced, which are bounded in size and emptied by `jax.clear_caches()`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jax.extend.backend import register_backend_cache

F = TypeVar("F", bound=Callable[..., Any])

_tables: list[Any] = []


def cached(fn: F) -> F:
    """`functools.lru_cache`, for any function whose result is traced or holds what JAX made."""
    _tables.append(table := functools.lru_cache(maxsize=256)(fn))
    register_backend_cache(table, fn.__qualname__)
    return cast(F, table)


def forget() -> None:
    """Empty every `cached` function, and with them the traces that they hold."""
    for table in _tables:
        table.cache_clear()
