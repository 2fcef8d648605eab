"""Functions that are compiled once a process, or loaded from the cache without being traced."""

import contextlib
import contextvars
import functools
import os
import pickle
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from . import activity, cache, effort, keys, threads
from .memo import cached

# XLA's older code generator, which later releases do not have.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
_BY_EFFORT: list[dict[str, Any]] = [{}, _QUICK, _QUICK | {"xla_backend_optimization_level": 0}]

_only_compiling = contextvars.ContextVar("only_compiling", default=False)


class _CompiledError(Exception):
    """Ends a call that was made only for its program."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def known(x: Any) -> Any:
    """The value of `x`, which a tracer has under `grad`; None under `jit` or `vmap`."""
    return x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x


def is_debugging() -> bool:
    return jax.debug_nans.value or jax.debug_infs.value or jax.config.jax_disable_jit  # type: ignore[attr-defined]


def default_device() -> Any:
    """Where JAX puts what has no place of its own."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def _kind(x: Any) -> Any:
    if isinstance(x, jax.Array):
        if x.committed:
            return x.shape, x.dtype, x.weak_type, x.sharding
        return x.shape, x.dtype, x.weak_type
    return (x.shape, x.dtype, False) if isinstance(x, np.ndarray | np.generic) else type(x)


def _devices(leaves: list[Any]) -> list[Any]:
    for x in leaves:
        if isinstance(x, jax.Array) and x.committed:
            mesh = getattr(x.sharding, "mesh", None)
            return list(x.devices() if mesh is None else mesh.devices.flat)
    return [default_device()]


@functools.cache
def _link_lapack() -> None:
    """JAX looks up LAPACK's routines while lowering, and a loaded program would crash without."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def _load(store: cache.Cache, name: str, devices: list[Any]) -> Any:
    if (content := store.read(name)) is None:
        return None
    try:
        if b"lapack_" in content:
            _link_lapack()
        code, given, results = pickle.loads(content)
        client = devices[0].client
        return serialize_executable.deserialize_and_load(code, given, results, client, devices)
    except Exception as error:  # whatever it is, compiling is the cure
        cache.log.debug("cannot load the program %s: %r", name, error)
        return None


def _save(store: cache.Cache, name: str, executable: Any) -> None:
    try:
        content = pickle.dumps(serialize_executable.serialize(executable))
    except Exception as error:  # not every backend can
        cache.not_saved(error)
    else:
        # Tracing may have imported more of the source.
        if keys.source_is_unchanged():
            store.write(name, content)


def _renamed(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A name that JAX's own cache cannot know: what comes from there is saved without its code."""

    def renamed(*args: Any) -> Any:
        return fn(*args)

    renamed.__name__ = f"program_{os.urandom(8).hex()}"
    return renamed


class _Slot:
    """Where threads that want the same program meet, so that only one of them builds it."""

    def __init__(self, *identity: Any) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


_slot, _slots_lock = cached(_Slot), threading.Lock()


class Program:
    """`jax.jit(fn)`, for positional arguments, with its executables kept in the cache.

    One that involves a user's function or class is left to `jit`, and is never saved.
    """

    def __init__(self, fn: Callable[..., Any], options: dict[str, Any] | None = None) -> None:
        self._fn, self._options = fn, options or {}
        self._jitted = jax.jit(fn)
        self._ready: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *args: Any) -> Any:
        leaves, treedef = jax.tree.flatten(args)
        in_mesh = not jax.sharding.get_abstract_mesh().empty
        if in_mesh or is_debugging() or any(isinstance(x, jax.core.Tracer) for x in leaves):
            executable: Callable[..., Any] = self._jitted
        else:
            signature = (
                treedef,
                tuple(map(_kind, leaves)),
                threads.settings(),
                effort.current.get(),
            )
            executable = self._ready.get(signature) or self._prepare(signature, args)
        if _only_compiling.get():
            raise _CompiledError
        return executable(*args)

    def _prepare(self, signature: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
        treedef, kinds, settings, level = signature
        try:
            description = keys.describe((self._fn, treedef)) + repr(kinds)
        except keys.ForeignError:
            executable = jax.jit(self._fn, compiler_options=self._options or None)
            return self._ready.setdefault(signature, executable)
        choices = [self._options | options for options in _BY_EFFORT[: level + 1]]
        with _slots_lock:
            slot = _slot(description, kinds, settings, repr(choices))
        with slot.lock:
            if slot.executable is None:
                slot.executable = self._build(description, args, choices)
        return self._ready.setdefault(signature, slot.executable)

    def _build(
        self, description: str, args: tuple[Any, ...], choices: list[dict[str, Any]]
    ) -> Callable[..., Any]:
        """Load the first of these `choices` of options that is saved, or else compile the last."""
        store, devices = cache.active, _devices(jax.tree.leaves(args))
        for options in choices:
            name = keys.key(description + repr(options), devices) if store else None
            if store and name and (loaded := _load(store, name, devices)):
                return loaded
        for watcher in activity.watchers:
            watcher.compiling()
        if not store or not name or store.obstacle():
            return self._jitted.lower(*args).compile(options or None)
        start = time.perf_counter()
        executable = jax.jit(_renamed(self._fn)).lower(*args).compile(options or None)
        if time.perf_counter() - start >= store.least_seconds:
            _save(store, name, executable)
        return executable


@cached
def program(fn: Callable[..., Any], *static: Any) -> Program:
    """The one `Program` of `fn` with these first arguments."""
    return Program(functools.partial(fn, *static))


def compile_ahead(call: Callable[..., Any], *args: Any) -> None:
    """Have another thread compile, or load, the first program that `call(*args)` would run.

    XLA compiles mostly on one core, and lets go of the interpreter while it does.
    """

    def work() -> None:
        _only_compiling.set(True)
        # An error is for the real call to raise.
        with contextlib.suppress(Exception):
            call(*args)

    if threads.core_count() > 1 and not is_traced(args):
        threads.start(work)
