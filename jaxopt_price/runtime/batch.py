"""Apply a row-wise function to a broadcast pytree: compiled once, on every core or device."""

import contextvars
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from ..numerics.closures import is_tracing
from ..numerics.layout import Layout, lay_out
from . import activity, memo, own_code
from .programs import default_device, is_debugging, is_patched, is_traced, program
from .sharding import batch_spec, mesh_axes
from .threads import core_count, for_each
from .tiling import Kernel, map_tiles, pad_rows
from .transforms import map_batch

# A call outside `jit` sends buffers of at most this size, and says how much of each is in use. So
# one compiled program serves every batch size, and memory does not grow with the batch. Larger
# chunks would mean fewer calls, but more padding to copy for a small batch.
_TILES_PER_CHUNK, _ROWS_PER_CHUNK, _BYTES_PER_CHUNK = 64, 4096, 2**24

# A function from the arguments, as NumPy rows, to a key by which to group the rows, or None.
Workload = Callable[..., np.ndarray | None]

# Within a chunk, the shape of the whole batch, and the cores that are left for inner calls.
_outer: contextvars.ContextVar[Any] = contextvars.ContextVar("outer", default=(None, 0))


@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    """`fn` on the leaves of its arguments. Equal ones share their traces and programs."""

    fn: Callable[..., Any]
    treedef: Any
    fingerprint: Hashable = None

    def __call__(self, *leaves: Any) -> Any:
        is_patched()  # so that this trace is dropped when a patch is undone
        return self.fn(*self.treedef.unflatten(leaves))


def users_code(fn: Callable[..., Any], args: Any, types: Callable[[], Any]) -> Any:
    """The fingerprint of any code of a user's in `fn(*args)`, or None. `types()` stand for them."""
    classes, has_class, has_code = own_code.survey(jax.tree.structure(args))
    if is_patched(search=bool(patches := own_code.patches(classes))) and patches:
        memo.forget()  # an inner kernel may hold what the patch read before
    if has_class or patches:
        return own_code.fingerprint(fn, *types())
    return own_code.held_functions(args) if has_code else None


def is_on_host(args: Any) -> bool:
    """Whether a call on `args` runs now, on this CPU, so that NumPy can steer it."""
    leaves = jax.tree.leaves(args)
    if is_traced(leaves) or is_tracing() or is_debugging() or default_device().platform != "cpu":
        return False
    placed = any(isinstance(x, Array) and x.committed for x in leaves)
    return not placed and jax.sharding.get_abstract_mesh().empty


def _in_chunks(
    fn: Callable[..., Any], layout: Layout, rows: list[Any], tile: int, most: int, key: Any = None
) -> Any:
    """`fn` on chunks of NumPy `rows`, of up to `most` tiles each, with a thread for each core.

    Rows with a similar `key` share a tile.
    """
    (batch, cores), size, tiles = _outer.get(), layout.size, -(-layout.size // tile)
    is_inner, workers = cores > 0, min(cores := cores or core_count(), tiles)
    chunks = workers * -(-tiles // (workers * most))
    stride = tile * -(-tiles // chunks)
    shares: list[Any] = [slice(i, i + stride) for i in range(0, size, stride)]
    if key is not None:  # the tiles are dealt out in turn, to balance the cores
        dealt = np.split(np.argsort(key), range(tile, size, tile))
        shares = [np.concatenate(dealt[i::chunks]) for i in range(min(chunks, tiles))]
    outputs: list[Any] = []
    done, lock = 0, threading.Lock()

    def run(share: Any) -> Any:
        nonlocal done
        _outer.set((batch if is_inner else layout.batch, cores // workers))
        chunk = [np.asarray(x[share], t) for x, t in zip(rows, layout.dtypes, strict=True)]
        parts, treedef = jax.tree.flatten(fn(*chunk))
        with lock:
            outputs[:] = outputs or [np.empty((size, *y.shape[1:]), y.dtype) for y in parts]
            for output, part in zip(outputs, parts, strict=True):
                output[share] = part
            done += len(chunk[0])
            for watcher in () if is_inner else activity.watchers:
                watcher.computed(done, size)
        return treedef

    treedef = contextvars.copy_context().run(for_each, run, shares, workers)[0]
    for i in range(len(outputs)):  # one at a time, so that only one output is ever held twice
        outputs[i] = (np.asarray if is_inner else jax.device_put)(layout.restore(outputs[i]))
    return treedef.unflatten(outputs)


def _fitting(layout: Layout, size: int) -> int:
    """How many rows fit in so many bytes."""
    sizes = zip(layout.own, layout.dtypes, strict=True)
    return size // max(sum(math.prod(own) * dtype.itemsize for own, dtype in sizes), 1)


def steered(fn: Callable[[Any], Any], args: Any) -> Any:
    """`fn(rows)` on chunks of `args` as NumPy rows. Its own calls of `map_rows` give NumPy too."""
    leaves, layout = lay_out(args)
    # Threads that steer short chunks would mostly wait for the interpreter.
    rows, tile = layout.rows(leaves, np), max(1, min(4096, _fitting(layout, _BYTES_PER_CHUNK // 4)))
    return _in_chunks(lambda *x: fn(layout.treedef.unflatten(x)), layout, rows, tile, 8)


def _in_buffer(x: np.ndarray, rows: int) -> np.ndarray:
    """Pad with zeros, which are expired contracts and cost least. XLA copies no aligned buffer."""
    size = rows * math.prod(x.shape[1:])
    room = np.zeros(size + 64, x.dtype)
    buffer = room[-room.ctypes.data % 64 // x.itemsize :][:size].reshape(rows, *x.shape[1:])
    buffer[: len(x)] = x
    return buffer


def _chunk(kernel: Kernel, used: Array, *leaves: Array) -> Any:
    return map_tiles(kernel, leaves, "cpu", used)


def _on_cores(kernel: Kernel, layout: Layout, leaves: list[Any], workload: Workload) -> Any:
    """A tiled program runs on one core, so host threads each take chunks of the batch."""
    rows, fitting = layout.rows(leaves, np), _fitting(layout, _BYTES_PER_CHUNK)
    most = max(1, min(_TILES_PER_CHUNK, min(_ROWS_PER_CHUNK, fitting) // kernel.tile))

    def run(*chunk: np.ndarray) -> Any:
        used, padded = len(chunk[0]), (_in_buffer(x, most * kernel.tile) for x in chunk)
        found = program(_chunk, kernel)(np.int32(used), *padded)
        return jax.tree.map(lambda y: np.asarray(y)[:used], found)

    key = workload(*layout.treedef.unflatten(rows))
    return _in_chunks(run, layout, rows, kernel.tile, most, key)


def _alone(kernel: Kernel, layout: Layout, leaves: list[Any]) -> Any:
    """One contract has a quicker program of its own, however its numbers are given."""
    row = [np.empty(own, dtype) for own, dtype in zip(layout.own, layout.dtypes, strict=True)]
    for x, given in zip(row, leaves, strict=True):
        x[None] = given
    found = program(_whole, kernel, layout._replace(batch=()))(*row)
    return jax.tree.map(lambda y: np.asarray(y)[None], found) if layout.batch else found


def _whole(kernel: Kernel, layout: Layout, *leaves: Any) -> Any:
    return map_batch(kernel, layout.broadcast(leaves), len(layout.batch))


def _padded(layout: Layout, rows: int, *leaves: Array) -> list[Array]:
    return [pad_rows(x, rows) for x in layout.rows(leaves)]


def _cut(layout: Layout, outputs: Any) -> Any:
    return layout.restore(jax.tree.map(lambda y: y[: layout.size], outputs))


def _power_of_two(rows: int) -> int:
    """Round up to a power of two, so that only a few batch sizes are ever compiled."""
    return 1 << (rows - 1).bit_length()


def _on_device(kernel: Kernel, layout: Layout, leaves: list[Any]) -> Any:
    rows = program(_padded, layout, _power_of_two(layout.size))(*leaves)
    return program(_cut, layout)(program(map_batch, kernel)(rows))


def _each_device(fn: Callable[..., Any], given: Any, result: Any, mesh: Any, *args: Any) -> Any:
    return jax.shard_map(fn, mesh=mesh, in_specs=given, out_specs=result, check_vma=False)(*args)


def _shares(kernel: Kernel, axes: tuple[str, ...], rows: list[Array]) -> Any:
    spec, mesh = PartitionSpec(axes), jax.typeof(rows[0]).sharding.mesh
    return _each_device(functools.partial(map_batch, kernel), spec, spec, mesh, rows)


@memo.cached
def _steps(layout: Layout, mesh: Any, spec: tuple[Any, ...]) -> tuple[Any, Any]:
    """The functions from a sharded batch to each device's padded rows, and back."""
    counts = (math.prod(mesh.shape[name] for name in mesh_axes([entry])) for entry in spec)
    local = layout._replace(batch=tuple(n // k for n, k in zip(layout.batch, counts, strict=True)))
    batch, rows = PartitionSpec(*spec), PartitionSpec(mesh_axes(spec))

    def pad(*leaves: Any) -> Any:
        placed = [_place(x, NamedSharding(mesh, batch)) for x in layout.broadcast(leaves)]
        padded = functools.partial(_padded, local, _power_of_two(local.size))
        return _each_device(padded, batch, rows, mesh, *placed)

    cut = functools.partial(_each_device, functools.partial(_cut, local), rows, batch, mesh)
    return jax.jit(pad), jax.jit(cut, out_shardings=NamedSharding(mesh, batch))


def _place(x: Array, sharding: NamedSharding) -> Array:
    return jax.reshard(x, sharding) if sharding.mesh.are_all_axes_explicit else x


def _on_mesh(kernel: Kernel, layout: Layout, leaves: list[Any], spread: list[int]) -> Any:
    """Each device takes the rows that it holds, and the results are split as the inputs are."""
    rank, specs = len(layout.batch), []
    for i in spread:
        missing = rank + len(layout.own[i]) - leaves[i].ndim
        specs.append((None,) * missing + tuple(leaves[i].sharding.spec))
    spec = batch_spec(specs, rank)
    pad, cut = _steps(layout, leaves[spread[0]].sharding.mesh, spec)
    return cut(program(_shares, kernel, mesh_axes(spec))(pad(*leaves)))


def map_rows(
    fn: Callable[..., Any],
    args: tuple[Any, ...],
    tile: int,
    reverse: bool = False,
    workload: Workload = lambda *_: None,
    bad_rows: Callable[..., Array] | None = None,
    is_minor: bool = False,
) -> Any:
    """`fn(*args)` for every element of the broadcast `args`.

    `fn` sees each leaf with one leading axis of rows, at most `tile` of them on a CPU, must keep
    rows apart, and returns a pytree of arrays with that leading axis. It is a cache key, so pass
    the same object each time. Sharded inputs are computed where they lie. `bad_rows` takes the
    same arguments as `fn`, and gives the rows that are bound to be NaN.
    """
    leaves, layout = lay_out(args)
    mark = users_code(fn, args, layout.two_rows)
    flat, bad = (x and _OnLeaves(x, layout.treedef, mark) for x in (fn, bad_rows))
    kernel = Kernel(flat, tile, reverse, maskable=True, bad_rows=bad, is_minor=is_minor)  # type: ignore[arg-type]
    if mark is not None and is_tracing():  # a user's function may close over a traced value
        return _whole(kernel, layout, *leaves)
    # When debugging, the other routes would raise false alarms on NaNs in their padding.
    if is_traced(leaves) or not layout.size or is_debugging():
        return program(_whole, kernel, layout)(*leaves)
    placed = {i: x.sharding for i, x in enumerate(leaves) if isinstance(x, Array) and x.committed}
    if spread := [i for i, x in placed.items() if x.num_devices > 1]:
        if all(isinstance(placed[i], NamedSharding) for i in spread):
            return _on_mesh(kernel, layout, leaves, spread)
        return program(_whole, kernel, layout)(*leaves)
    device = next((d for x in placed.values() for d in x.device_set), None) or default_device()
    if not layout.batch and (placed or device.platform != "cpu"):
        return program(_whole, kernel, layout)(*leaves)
    if device.platform != "cpu":
        return _on_device(kernel, layout, leaves)
    if () in (layout.batch, _outer.get()[0]):
        return _alone(kernel, layout, leaves)
    if not placed:
        return _on_cores(kernel, layout, leaves, workload)
    with jax.default_device(device):
        return jax.device_put(_on_cores(kernel, layout, leaves, workload), device)
