"""Run a row-wise function over many rows, a tile at a time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.sharding import AbstractMesh

from .chain_rule import failed_results
from .memo import cached

# An accelerator pays for each kernel launch, so its tiles grow by up to this factor, for as long as
# their working memory fits in this many bytes.
_MAX_GROWTH, MEMORY_BUDGET = 1024, 2**30
# A symbolic batch is tiled as if it had this many rows. A smaller one pays for a whole tile.
_SYMBOLIC_ROWS = 4096


class Kernel(NamedTuple):
    """A function from arrays of rows to a pytree of arrays of rows."""

    fn: Callable[..., Any]
    # The rows that a CPU's cache holds.
    tile: int
    # Each output is one number a row, and reverse mode is the cheaper way to its gradient.
    reverse: bool = False
    # For each order of derivative, the most directions in which a single row's derivatives still
    # fit `as_one_kernel`. That halves the time to compile them.
    fused: tuple[int, ...] = ()
    # Its results go to the user, who may mask those that are NaN.
    maskable: bool = False
    # From the arguments of `fn`, the rows that are bound to give NaN.
    bad_rows: Callable[..., Array] | None = None
    # Its time is small beside that of the work that it prepares, so it is compiled more quickly.
    is_minor: bool = False
    # Gives the same kernel in a form that can be differentiated, if this one cannot.
    differentiable: Callable[[], "Kernel"] | None = None


def without_mesh() -> Any:
    """A kernel sees one device's rows, whatever mesh its caller works in."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


class TracedOnce:
    """`jax.jit` for a kernel, in the same context from wherever it is called or lowered.

    Types are promoted as usual even if the user has made that strict. A kernel's floats all have
    one precision already, and it mixes them freely with counts, masks and complex numbers.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        # A new function, so that JAX keeps its traces only for as long as this does.
        self._jitted = jax.jit(lambda *args: fn(*args))

    def __call__(self, *args: Any) -> Any:
        with without_mesh(), jax.numpy_dtype_promotion("standard"):
            return self._jitted(*args)

    def trace(self, *args: Any) -> Any:
        with without_mesh(), jax.numpy_dtype_promotion("standard"):
            return self._jitted.trace(*jax.tree.map(_type, args))


def _type(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype)


traced_once = cached(TracedOnce)


def trace_tile(kernel: Kernel, rows: int, row: Sequence[jax.ShapeDtypeStruct]) -> Any:
    """The kernel on a tile of `rows` like `row`. Running it there will not trace it again."""
    tile = (jax.ShapeDtypeStruct((rows, *x.shape), x.dtype) for x in row)
    return traced_once(kernel.fn).trace(*tile)


# For primitives that hide their inner program, a function that gives their working memory.
hidden_bytes: dict[core.Primitive, Callable[[Any], int]] = {}


def _bytes(variable: Any) -> int:
    return math.prod(variable.aval.shape) * variable.aval.dtype.itemsize


def peak_bytes(jaxpr: Any) -> int:
    """The most memory that is live at once if nothing is fused, which XLA then improves on."""
    live = {x for x in jaxpr.outvars if isinstance(x, core.Var)}
    peak = size = sum(map(_bytes, live))
    for equation in reversed(jaxpr.eqns):
        used = {x for x in equation.invars if isinstance(x, core.Var)} - live
        made = live.intersection(equation.outvars)
        inner = max(map(peak_bytes, core.jaxprs_in_params(equation.params)), default=0)
        if equation.primitive in hidden_bytes:
            inner = hidden_bytes[equation.primitive](equation)
        size += sum(map(_bytes, used))
        peak = max(peak, size + inner)
        size -= sum(map(_bytes, made))
        live |= used
        live -= made
    return peak


def planned_rows(rows: Any) -> int:
    """The number of rows to size tiles by. Under `jax.export`, `rows` may be a symbol."""
    return _SYMBOLIC_ROWS if jax.export.is_symbolic_dim(rows) else rows


def tile_size(kernel: Kernel, rows: int, row: Sequence[jax.ShapeDtypeStruct], platform: str) -> int:
    """The rows in a tile: the kernel's own on a CPU, and as many as fit on an accelerator."""
    tile, rows = kernel.tile, planned_rows(rows)
    if platform != "cpu" and rows > tile:
        fitting = MEMORY_BUDGET // max(peak_bytes(trace_tile(kernel, tile, row).jaxpr.jaxpr), 1)
        tile *= min(1 << max(fitting.bit_length() - 1, 0), _MAX_GROWTH)
    return max(1, min(rows, tile))


def mapped_first(operands: Any, axes: Any) -> list[Array]:
    """The operands of a batching rule, each with the mapped axis in front."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return [
        jnp.broadcast_to(x, (size, *x.shape)) if a is None else jnp.moveaxis(x, a, 0)
        for x, a in pairs
    ]


def pad_rows(x: Array, rows: int) -> Array:
    """Lengthen to `rows` with ones, which keep a padded row's arithmetic ordinary."""
    if x.shape[0] == rows:
        return x
    return jnp.concatenate([x, jnp.ones((rows - x.shape[0], *x.shape[1:]), x.dtype)])


def _on_good_rows(kernel: Kernel, *leaves: Array) -> Any:
    """The kernel with a good row in place of each bad one, whose results are then made NaN."""
    assert kernel.bad_rows is not None
    bad, fn = kernel.bad_rows(*leaves), traced_once(kernel.fn)
    blank = failed_results(fn.trace(*leaves).out_info, leaves, 1)

    def where_bad(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(bad, range(1, b.ndim)), a, b)

    def run() -> Any:
        rows = (where_bad(x[jnp.argmin(bad)][None], x) for x in leaves)
        return jax.tree.map(where_bad, blank, fn(*rows))

    return lax.cond(bad.all(), lambda: blank, run)


def without_bad_rows(kernel: Kernel) -> Kernel:
    """The kernel for a loop that JAX differentiates whole, where a NaN reaches every slope."""
    if kernel.bad_rows is None:
        return kernel
    return kernel._replace(fn=functools.partial(_on_good_rows, kernel))


def map_tiles(
    kernel: Kernel, leaves: Sequence[Array], platform: str, used: Array | None = None
) -> Any:
    """Apply a kernel tile by tile. Tiles past the first `used` rows are skipped."""
    rows, row = leaves[0].shape[0], [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves]
    tile = tile_size(kernel, rows, row, platform)
    fn = traced_once(kernel.fn)
    if rows == tile:
        return fn(*leaves)
    count = (rows + tile - 1) // tile
    tiles = [pad_rows(x, count * tile).reshape(count, tile, *x.shape[1:]) for x in leaves]
    shapes = trace_tile(kernel, tile, row).out_info
    outputs = jax.tree.map(lambda y: jnp.zeros((count, *y.shape), y.dtype), shapes)

    def step(i: Array, outputs: Any) -> Any:
        results = fn(*(lax.dynamic_index_in_dim(x, i, keepdims=False) for x in tiles))
        return jax.tree.map(
            lambda a, y: lax.dynamic_update_index_in_dim(a, y, i, 0), outputs, results
        )

    if rows != 0:
        outputs = lax.fori_loop(0, count if used is None else -(-used // tile), step, outputs)
    return jax.tree.map(lambda y: y.reshape(count * tile, *y.shape[2:])[:rows], outputs)
