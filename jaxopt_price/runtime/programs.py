"""Functions that are compiled once a process, or loaded from the cache without being traced."""

import dataclasses
import functools
import os
import pickle
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache

from . import activity, cache, effort, keys, memo, own_code, sources, threads

# XLA stops at 256-bit vectors unless asked. A processor without wider ones is unaffected.
_FOR_CPU = {"xla_cpu_prefer_vector_width": 512}
# These take a third of the time to compile the nested loops of `each_row`, and gain nothing there.
_FOR_ONE_KERNEL = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-constant-sinking",
}

# The patches of our methods and models that the held programs and traces were made under.
_patches: list[Any] = []


def is_traced(tree: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def is_debugging() -> bool:
    return jax.debug_nans.value or jax.debug_infs.value or jax.config.jax_disable_jit  # type: ignore[attr-defined]


def default_device() -> Any:
    """The device on which JAX puts an array that is not committed to one."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@dataclasses.dataclass
class _Slot:
    """One program's place. Its lock ensures that only one thread builds the program."""

    lock: Any = dataclasses.field(default_factory=threading.Lock)
    executable: Any = None


# Holding more would save reloading, but each program takes memory and many memory mappings.
held = functools.lru_cache(maxsize=64)(lambda *identity: _Slot())
register_backend_cache(held, "jaxopt_price's programs")


def release() -> None:
    """Drop our own programs and traces. Those of the user's `jit` stay."""
    held.cache_clear()
    memo.forget()


def is_patched(search: bool = True) -> bool:
    """Whether a method or a model is patched. Without `search`, only a known patch is followed."""
    if (search or _patches) and (found := own_code.patches()) != _patches:
        _patches[:] = found
        release()
    return bool(_patches)


def share_of_mappings() -> float:
    """The share in use of Linux's limit on memory mappings, of which a program takes many."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError, ZeroDivisionError):
        return 0


def make_room() -> None:
    """Call this before compiling, since a process that runs out of mappings crashes."""
    if share_of_mappings() > 0.7:
        release()


def _kind(x: Any) -> Any:
    if isinstance(x, jax.Array):
        return x.shape, x.dtype, x.weak_type, x.sharding if x.committed else None
    return (x.shape, x.dtype, False, None) if isinstance(x, np.ndarray | np.generic) else type(x)


def _devices(leaves: list[Any]) -> list[Any]:
    for x in leaves:
        if isinstance(x, jax.Array) and x.committed:
            mesh = getattr(x.sharding, "mesh", None)
            return list(x.devices() if mesh is None else mesh.devices.flat)
    return [default_device()]


def _load(store: cache.Cache, name: str, devices: list[Any]) -> Any:
    if (content := store.read(name)) is None:
        return None
    try:
        if (
            b"lapack_" in content
        ):  # JAX links it while lowering, and the program would crash without
            matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
            jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))
        code, given, results = pickle.loads(content)
        client = devices[0].client
        return serialize_executable.deserialize_and_load(code, given, results, client, devices)
    except Exception as error:  # whatever went wrong, the program can be compiled again
        return cache.log.debug("cannot load the program %s: %r", name, error)


def _save(store: cache.Cache, name: str, executable: Any) -> None:
    try:
        content = pickle.dumps(serialize_executable.serialize(executable))
    except Exception as error:  # not every backend can
        return cache.not_saved(error)
    store.write(name, content)


def _jit(fn: Callable[..., Any], static: tuple[Any, ...], name: str | None = None) -> Any:
    # A new function, so that JAX frees its traces and compiled code along with it.
    def call(*args: Any) -> Any:
        make_room()
        return fn(*static, *args)

    call.__name__ = name or getattr(fn, "__name__", "program")
    return jax.jit(call)


_for_tracers = memo.cached(_jit)


def compiler_options(
    lowered: Any, device: Any, description: str | None, level: int
) -> dict[str, Any] | None:
    if device.platform != "cpu":
        return None
    nested = _FOR_ONE_KERNEL if "@rows_in_turn" in lowered.as_text() else {}
    return _FOR_CPU | nested | effort.options(level)


def _build(fn: Callable[..., Any], static: Any, args: Any, kinds: Any) -> Any:
    """Load the program, or compile it. One with a user's code is neither loaded nor saved."""
    make_room()
    leaves, treedef = jax.tree.flatten(args)
    store, devices = cache.active, _devices(leaves)
    description = None if is_patched() else keys.describe((fn, static, treedef))
    least_effort = max(effort.level(), any(getattr(x, "is_minor", False) for x in static))
    for level in range(least_effort + 1):  # a faster program will do, if one is saved
        name = store and description and keys.key(repr((description, kinds, level)), devices)
        if store and name and (loaded := _load(store, name, devices)):
            return loaded
    for watcher in activity.watchers:
        watcher.compiling()
    # Under a random name JAX's own cache misses. An executable from there would lack its code.
    alias = f"_{os.urandom(8).hex()}" if store and name and not store.obstacle() else None
    start, lowered = time.perf_counter(), _jit(fn, static, alias).lower(*args)
    # Tracing may have imported more of the source, and another thread may have patched it.
    is_sound = alias and not is_patched() and sources.digest(True) == sources.digest() is not None
    executable = lowered.compile(compiler_options(lowered, devices[0], description, level))
    if alias and not is_sound:
        cache.not_saved("the code changed while it was traced")
    elif store and name and alias and time.perf_counter() - start >= store.least_seconds:
        _save(store, name, executable)
    return executable


def program(fn: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`jax.jit` of `fn` with these first arguments, with its executables kept in the cache."""

    def run(*args: Any) -> Any:
        leaves, treedef = jax.tree.flatten(args)
        if is_traced(leaves) or is_debugging() or not jax.sharding.get_abstract_mesh().empty:
            return _for_tracers(fn, static)(*args)
        kinds = tuple(map(_kind, leaves))
        slot = held(fn, static, treedef, kinds, threads.settings())
        with slot.lock:
            slot.executable = slot.executable or _build(fn, static, args, kinds)
        return slot.executable(*args)

    return run
