"""Functions that are compiled once a process, or loaded from the cache without being traced."""

import contextlib
import contextvars
import functools
import os
import pickle
import time
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from . import activity, cache, changes, effort, executables, keys, libraries, threads
from .memo import cached, trace_scope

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
    """The device on which JAX puts an array that is not committed to one."""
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
    except Exception as error:  # whatever went wrong, the program can be compiled again
        cache.log.debug("cannot load the program %s: %r", name, error)
        return None


def _save(store: cache.Cache, name: str, executable: Any) -> None:
    try:
        content = pickle.dumps(serialize_executable.serialize(executable))
    except Exception as error:  # not every backend can
        cache.not_saved(error)
    else:
        store.write(name, content)


def _fresh_wrapper(fn: Callable[..., Any], name: str | None = None) -> Callable[..., Any]:
    """Wrap `fn` in a new function, so that JAX frees its compiled code along with the wrapper."""

    def call(*args: Any) -> Any:
        changes.before_tracing()
        return fn(*args)

    call.__name__ = name or getattr(getattr(fn, "func", fn), "__name__", "program")
    return call


class Program:
    """`jax.jit(fn)`, for positional arguments, with its executables kept in the cache.

    One that involves a user's function or class, or is met while any code is patched, is left to
    `jit`, and is neither loaded nor saved.
    """

    def __init__(self, fn: Callable[..., Any], options: dict[str, Any] | None = None) -> None:
        self._fn, self._options = fn, options or {}
        self._slots: dict[Any, executables.Slot] = {}

    def __call__(self, *args: Any) -> Any:
        changes.follow_patches()
        leaves, treedef = jax.tree.flatten(args)
        in_mesh = not jax.sharding.get_abstract_mesh().empty
        signature: Any = None
        if not (in_mesh or is_debugging() or any(isinstance(x, jax.core.Tracer) for x in leaves)):
            signature = (
                treedef,
                tuple(map(_kind, leaves)),
                threads.settings(),
                effort.current.get(),
            )
        slot = self._slots.get(signature)
        executable = (slot and slot.take()) or self._prepare(signature, args)
        if _only_compiling.get():
            raise _CompiledError
        return executable(*args)

    def _prepare(self, signature: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
        """The executable for arguments of this `signature`, which is None if they are traced."""
        executables.make_room()
        description, is_patched = None, changes.before_tracing()
        identity: Any = self, signature
        if signature is not None and not is_patched:
            treedef, kinds, settings, level = signature
            choices = [self._options | options for options in _BY_EFFORT[: level + 1]]
            with contextlib.suppress(keys.ForeignError):
                description = keys.describe((self._fn, treedef)) + repr(kinds)
                identity = description, kinds, settings, repr(choices)
        slot = executables.held.slot(identity)
        with slot.lock:
            if (executable := slot.executable) is None:
                if description:
                    executable = self._build(description, args, choices)
                else:
                    options = None if signature is None else self._options or None
                    executable = jax.jit(_fresh_wrapper(self._fn), compiler_options=options)
                if executables.held.holds(slot):
                    slot.executable = executable
        self._slots[signature] = slot
        return executable

    def _build(
        self, description: str, args: tuple[Any, ...], choices: list[dict[str, Any]]
    ) -> Callable[..., Any]:
        """Load the first of these `choices` of options that is saved, or else compile the last."""
        store, devices, generation = (
            cache.active,
            _devices(jax.tree.leaves(args)),
            changes.generation,
        )
        for options in choices:
            name = keys.key(description + repr(options), devices) if store else None
            if store and name and (loaded := _load(store, name, devices)):
                return loaded
        for watcher in activity.watchers:
            watcher.compiling()
        if not store or not name or store.obstacle() or libraries.inner_patches():
            return jax.jit(_fresh_wrapper(self._fn)).lower(*args).compile(options or None)
        start = time.perf_counter()
        # Use a random name so that JAX's own cache misses, since an executable from there would be
        # saved without its code. Use a separate scope too, since an earlier trace may come from a
        # patch that has since been undone.
        with trace_scope(generation):
            lowered = jax.jit(_fresh_wrapper(self._fn, f"program_{os.urandom(8).hex()}")).lower(
                *args
            )
        # Tracing may have imported more of the source, and another thread may have patched it.
        is_sound = not changes.is_patched() and changes.generation == generation
        is_sound &= keys.key(description + repr(options), devices) == name
        executable = lowered.compile(options or None)
        if not is_sound:
            cache.not_saved("the code changed while it was traced")
        elif time.perf_counter() - start >= store.least_seconds:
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
