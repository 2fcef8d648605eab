"""Host threads that work under the caller's JAX settings."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# The settings that change a program and that a `with` block can give to one thread alone.
_SETTINGS: tuple[Any, ...] = (
    *(jax.enable_x64, jax.default_device, jax.default_matmul_precision, jax.default_prng_impl),
    *(jax.threefry_partitionable, jax.numpy_dtype_promotion, jax.numpy_rank_promotion),
)


def settings() -> tuple[Any, ...]:
    return tuple([setting.value for setting in _SETTINGS])


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_each(work: Callable[[T], Any], items: Sequence[T], workers: int) -> list[Any]:
    """`work(item)` for every item, on several threads. An error or an interrupt drops the rest."""
    if min(workers, len(items)) < 2:
        return list(map(work, items))
    values, context = settings(), contextvars.copy_context()

    def as_caller(item: T) -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return context.copy().run(work, item)

    with ThreadPoolExecutor(workers, "jaxopt-price") as pool:
        try:
            results = pool.map(as_caller, items)
        except RuntimeError:  # a pool takes no work once the main thread has ended
            results = map(work, items)
        return list(results)
