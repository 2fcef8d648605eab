"""Host threads that work under the caller's JAX settings.

They are plain threads, since an executor refuses work once the main thread has ended.
"""

import contextlib
import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# The settings that change a program and that a `with` block can give to one thread alone.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


def settings() -> tuple[Any, ...]:
    return tuple([setting.value for setting in _SETTINGS])


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def start(work: Callable[[], Any]) -> threading.Thread | None:
    """`work()` on a new thread; or here and now, if Python will start no more of them."""
    values, context = settings(), contextvars.copy_context()

    def run() -> None:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            context.run(work)

    thread = threading.Thread(target=run, name="jaxopt-price")
    try:
        thread.start()
    except RuntimeError:
        run()
        return None
    return thread


def for_each(work: Callable[[T], Any], items: Iterable[T], workers: int) -> None:
    """`work(item)` for every item, on several threads. An error or an interrupt drops the rest."""
    waiting = deque(items)
    errors: list[BaseException] = []

    def drain() -> None:
        while True:
            try:
                item = waiting.popleft()
            except IndexError:
                return
            try:
                work(item)
            except BaseException as error:
                errors.append(error)
                waiting.clear()

    try:
        for thread in filter(None, [start(drain) for _ in range(workers)]):
            thread.join()
    finally:
        waiting.clear()
    if errors:
        raise errors[0]
