"""Host threads that work under the caller's JAX settings."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from threading import Event
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# The settings that change a program and that a `with` block can give to one thread alone.
_SETTINGS: tuple[Any, ...] = (
    *(jax.enable_x64, jax.default_device, jax.default_matmul_precision, jax.default_prng_impl),
    *(jax.threefry_partitionable, jax.numpy_dtype_promotion, jax.numpy_rank_promotion),
)

_background = ThreadPoolExecutor(3, "jaxopt-price")
# For each enclosing `for_each`, whether it has ended early.
_dropped: contextvars.ContextVar[tuple[Event, ...]] = contextvars.ContextVar("dropped", default=())


def settings() -> tuple[Any, ...]:
    return tuple([setting.value for setting in _SETTINGS])


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_caller(work: Callable[..., T]) -> Callable[..., T]:
    values, context = settings(), contextvars.copy_context()

    def run(*args: Any) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return context.copy().run(work, *args)

    return run


def ahead(*calls: Callable[[], Any]) -> None:
    """Make small calls on another core, so that their programs compile before they are needed.

    XLA lets go of the interpreter while it compiles. An error is left for the real call to raise.
    """
    with contextlib.suppress(RuntimeError):
        for call in calls if core_count() > 1 else ():
            _background.submit(_as_caller(call))


def _unless_dropped(work: Callable[[T], Any], item: T) -> Any:
    if any(x.is_set() for x in _dropped.get()):
        raise CancelledError
    return work(item)


def for_each(work: Callable[[T], Any], items: Sequence[T], workers: int) -> list[Any]:
    """`work(item)` for every item, on several threads. An error or an interrupt drops the rest."""
    if min(workers, len(items)) < 2:
        return list(map(functools.partial(_unless_dropped, work), items))
    dropped = Event()

    def run(item: T) -> Any:
        _dropped.set((*_dropped.get(), dropped))
        return _unless_dropped(work, item)

    with ThreadPoolExecutor(workers, "jaxopt-price") as pool:
        try:
            results = pool.map(_as_caller(run), items)
        except RuntimeError:  # a pool takes no work once the main thread has ended
            results = map(work, items)
        try:
            return list(results)
        finally:
            dropped.set()
