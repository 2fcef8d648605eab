"""Apply a row-wise function to a broadcast pytree: compiled once, on every core or device."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .layout import Layout, lay_out
from .tiling import Kernel, map_tiles, pad_rows, rowwise

# A plain call sends buffers of at most this size and says how much of each is in use, so that one
# compiled program serves every batch size and memory does not grow with the batch.
_TILES_PER_CHUNK, _ROWS_PER_CHUNK = 64, 8192

# From the arguments as NumPy rows to a key to group rows by, or None.
Workload = Callable[..., np.ndarray | None]


def is_traced(tree: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.lru_cache(maxsize=256)
def _kernel(fn: Callable[..., Any], treedef: Any, tile: int, reverse: bool) -> Kernel:
    return Kernel(lambda *leaves: fn(*treedef.unflatten(leaves)), tile, reverse)


@functools.lru_cache(maxsize=256)
def _whole_program(kernel: Kernel, layout: Layout) -> Callable[..., Any]:
    return jax.jit(lambda *leaves: layout.restore(rowwise(kernel)(*layout.rows(leaves))))


@functools.lru_cache(maxsize=256)
def _chunk_program(kernel: Kernel) -> Callable[..., Any]:
    # XLA stops at 256-bit vectors unless asked. A processor without wider ones is unaffected.
    options = {"xla_cpu_prefer_vector_width": 512}
    return jax.jit(lambda used, *leaves: map_tiles(kernel, leaves, used), compiler_options=options)


@functools.lru_cache(maxsize=256)
def _sharded_program(kernel: Kernel, mesh: Mesh) -> Callable[..., Any]:
    rows = PartitionSpec("rows")
    return jax.jit(
        jax.shard_map(rowwise(kernel), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    )


def _on_cores(kernel: Kernel, layout: Layout, leaves: list[Any], workload: Workload) -> Any:
    """A tiled program runs on one core, so host threads each take chunks of the batch."""
    rows, size = layout.rows([np.asarray(x) for x in leaves], np), layout.size
    per_chunk = max(1, min(_TILES_PER_CHUNK, _ROWS_PER_CHUNK // kernel.tile))
    capacity, tiles = kernel.tile * per_chunk, -(-size // kernel.tile)
    workers = min(core_count(), tiles)
    chunks = workers * -(-tiles // (workers * per_chunk))
    stride = kernel.tile * -(-tiles // chunks)
    program = _chunk_program(kernel)
    x64, device = jax.enable_x64.value, jax.default_device.value

    shares: list[Any] = [slice(i, min(i + stride, size)) for i in range(0, size, stride)]
    key = workload(*layout.treedef.unflatten(rows))
    if key is not None:
        # Like goes with like inside a tile, and tiles are dealt out in turn to balance the cores.
        dealt = np.split(np.argsort(key), range(kernel.tile, size, kernel.tile))
        shares = [np.concatenate(dealt[i::chunks]) for i in range(min(chunks, tiles))]

    def run(share: Any) -> Any:
        used = len(rows[0][share])
        chunk = [
            pad_rows(np.ascontiguousarray(x[share], dtype), capacity, np)
            for x, dtype in zip(rows, layout.dtypes, strict=True)
        ]
        # JAX's settings belong to a thread.
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.tree.map(lambda y: np.asarray(y)[:used], program(np.int32(used), *chunk))

    outputs: list[Any] = []
    pool = ThreadPoolExecutor(workers)
    try:
        for share, result in zip(shares, pool.map(run, shares), strict=True):
            parts, treedef = jax.tree.flatten(result)
            outputs = outputs or [np.empty((size, *y.shape[1:]), y.dtype) for y in parts]
            for output, part in zip(outputs, parts, strict=True):
                output[share] = part
    finally:
        pool.shutdown(cancel_futures=True)
    # One at a time, so that only one output is ever held twice.
    for i in range(len(outputs)):
        outputs[i] = jax.device_put(layout.restore(outputs[i]))
    return jax.tree.unflatten(treedef, outputs)


def _on_devices(kernel: Kernel, layout: Layout, leaves: list[Any], devices: list[Any]) -> Any:
    """Shard the rows. Each share is padded to a power of two, so few sizes are ever compiled."""
    mesh = Mesh(np.array(devices), ("rows",))
    share = 1 << (-(-layout.size // len(devices)) - 1).bit_length()
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    rows = [
        jax.device_put(pad_rows(x, share * len(devices)), sharding) for x in layout.rows(leaves)
    ]
    outputs = _sharded_program(kernel, mesh)(*rows)
    return layout.restore(jax.tree.map(lambda y: y[: layout.size], outputs))


def map_rows(
    fn: Callable[..., Any],
    args: tuple[Any, ...],
    tile: int,
    reverse: bool = False,
    workload: Workload = lambda *_: None,
) -> Any:
    """`fn(*args)` for every element of the broadcast `args`.

    `fn` sees each leaf with one leading axis of at most `tile` rows, must keep rows apart, and
    returns a pytree of arrays with that leading axis. It is a cache key, so pass the same object
    each time. Inputs that are sharded over several devices are computed on those devices.
    """
    leaves, layout = lay_out(args)
    kernel = _kernel(fn, layout.treedef, tile, reverse)
    if layout.size <= 1 or is_traced(leaves):
        return _whole_program(kernel, layout)(*leaves)
    placed = (x.devices() for x in leaves if isinstance(x, Array))
    devices = sorted(max(placed, key=len, default=jax.local_devices()[:1]), key=lambda d: d.id)
    if len(devices) == 1 and devices[0].platform == "cpu":
        return _on_cores(kernel, layout, leaves, workload)
    return _on_devices(kernel, layout, leaves, devices)
