"""A row-wise kernel as one JAX primitive, fit for any transform.

Rows never interact, which gives rules that make every transform as fast as a plain call: `vmap`
only adds rows, a derivative is one small Jacobian per row, taken inside the tile, and a device
needs only its own rows. Reverse mode stores that Jacobian and nothing of the solver's loops.

`custom_jvp` cannot carry these rules: differentiating a loop around it discards them.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from ..numerics.loops import as_one_kernel
from .chain_rule import slope_times
from .memo import cached
from .programs import is_traced
from .sharding import leading, partitioned, with_common_sharding
from .tiling import (
    Kernel,
    map_tiles,
    mapped_first,
    planned_rows,
    trace_tile,
    without_bad_rows,
    without_mesh,
)

# Its operands share their first `rank` axes, the batch. `rows` are the types of one row's results.
_rows_p = core.Primitive("map_rows")
_rows_p.multiple_results = True


def _flat(kernel: Kernel, rank: int, platform: str, leaves: Sequence[Array]) -> Any:
    batch = leaves[0].shape[:rank]
    rows = [x.reshape(math.prod(batch), *x.shape[rank:]) for x in leaves]
    outputs = map_tiles(kernel, rows, platform)
    return jax.tree.map(lambda y: y.reshape(batch + y.shape[1:]), outputs)


def map_batch(kernel: Kernel, leaves: Sequence[Array], rank: int = 1) -> Any:
    """The kernel on leaves whose first `rank` axes, taken together, are the rows."""
    size = max(1, min(planned_rows(math.prod(leaves[0].shape[:rank])), kernel.tile))
    row = [jax.ShapeDtypeStruct(x.shape[rank:], x.dtype) for x in leaves]
    traced = trace_tile(kernel, size, row)
    if is_traced(traced.jaxpr.consts) or len(traced.jaxpr.in_avals) > len(leaves):
        # A user's function closes over a traced value, which only an open loop lets JAX see.
        return _flat(without_bad_rows(kernel), rank, "cpu", leaves)
    outputs, treedef = jax.tree.flatten(traced.out_info)
    rows = tuple((y.shape[1:], y.dtype) for y in outputs)
    outputs = _rows_p.bind(*with_common_sharding(leaves, rank), kernel=kernel, rank=rank, rows=rows)
    return jax.tree.unflatten(treedef, outputs)


@_rows_p.def_impl
def _run(*leaves: Array, **params: Any) -> Any:
    # Each of these modes would run the primitive outside `jit`, which would recurse to here.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _eager(**params)(*leaves)


@cached
def _eager(**params: Any) -> Any:
    return jax.jit(functools.partial(_rows_p.bind, **params))


@_rows_p.def_abstract_eval
def _types(first: Any, *_: Any, kernel: Kernel, rank: int, rows: Any) -> list[Any]:
    spec = leading(first.sharding.spec, rank)
    return [
        first.update(
            shape=first.shape[:rank] + shape,
            dtype=dtype,
            weak_type=False,
            sharding=first.sharding.update(spec=PartitionSpec(*spec, *[None] * len(shape))),
        )
        for shape, dtype in rows
    ]


def _lower(platform: str, ctx: Any, *operands: Any, kernel: Kernel, rank: int, rows: Any) -> Any:
    def local(*leaves: Array) -> list[Array]:
        with without_mesh():
            return jax.tree.leaves(_flat(kernel, rank, platform, leaves))

    def plain(types: Any) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in types]

    fn: Any = local
    # Inside `shard_map` there are no devices left to assign.
    devices = getattr(ctx.module_context.axis_context, "device_assignment", None) or ()
    if rank and len(devices) > 1:
        ranks = ([x.ndim for x in types] for types in (ctx.avals_in, ctx.avals_out))
        fn = partitioned(local, rank, *ranks)
    with without_mesh():
        ctx = ctx.replace(avals_in=plain(ctx.avals_in), avals_out=plain(ctx.avals_out))
        return mlir.lower_fun(fn, multiple_results=True)(ctx, *operands)


mlir.register_lowering(_rows_p, functools.partial(_lower, "accelerator"))
mlir.register_lowering(_rows_p, functools.partial(_lower, "cpu"), platform="cpu")
# JAX passes the devices to a lowering only if it is registered here. If a release moves this set,
# XLA will gather sharded rows under `jit`, which is slower but still correct.
with contextlib.suppress(AttributeError):
    jax._src.dispatch.prim_requires_devices_during_lowering.add(_rows_p)


def _add_rows(leaves: Any, axes: Any, *, kernel: Kernel, rank: int, rows: Any) -> Any:
    full = with_common_sharding(mapped_first(leaves, axes), rank + 1)
    outputs = _rows_p.bind(*full, kernel=kernel, rank=rank + 1, rows=rows)
    return outputs, [0] * len(outputs)


batching.primitive_batchers[_rows_p] = _add_rows


def _columns(leaves: Sequence[Array], rank: int) -> Array:
    flat = [x.reshape(*x.shape[:rank], math.prod(x.shape[rank:])) for x in leaves]
    return jnp.concatenate(flat, axis=rank)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


@cached
def _with_jacobian(kernel: Kernel, moving: tuple[int, ...], widths: tuple[int, ...]) -> Kernel:
    """The kernel that also gives each float output's slopes in `moving`, on a new last axis."""

    backwards = kernel.reverse and sum(widths) > 2
    room = [most // (1 if backwards else max(sum(widths), 1)) for most in kernel.fused]

    def fn(*leaves: Array) -> Any:
        def moved(*values: Array) -> Any:
            given = dict(zip(moving, values, strict=True))
            outputs = jax.tree.leaves(kernel.fn(*(given.get(i, x) for i, x in enumerate(leaves))))
            return [y for y in outputs if _is_float(y)], outputs

        at = [leaves[i] for i in moving]
        if backwards:
            values, pull, outputs = jax.vjp(moved, *at, has_aux=True)
            seeds = ([jnp.full_like(y, y is value) for y in values] for value in values)
            return outputs, [_columns(pull(seed), 1) for seed in seeds]

        def push(direction: Array) -> Any:
            parts = jnp.split(direction, [sum(widths[:i]) for i in range(1, len(at))])
            tangents = [
                jnp.broadcast_to(part.reshape(1, *x.shape[1:]), x.shape)
                for part, x in zip(parts, at, strict=True)
            ]
            _, slopes, outputs = jax.jvp(moved, at, tangents, has_aux=True)
            return outputs, slopes

        return jax.vmap(push, out_axes=(None, -1))(jnp.eye(sum(widths), dtype=at[0].dtype))

    def fused(*leaves: Array) -> Any:
        return as_one_kernel(fn, *leaves) if len(leaves[0]) == 1 else fn(*leaves)

    chosen = fused if room and room[0] else fn
    found = Kernel(chosen, kernel.tile, fused=tuple(room[1:]), maskable=kernel.maskable)
    # Reverse mode discards the rules inside a solver's loops, which a further derivative needs.
    forwards = functools.partial(_with_jacobian, kernel._replace(reverse=False), moving, widths)
    return found._replace(differentiable=forwards) if backwards else found


def _differentiate(leaves: Any, tangents: Any, *, kernel: Kernel, rank: int, rows: Any) -> Any:
    moving = tuple(
        i
        for i, (x, t) in enumerate(zip(leaves, tangents, strict=True))
        if not isinstance(t, ad.Zero) and _is_float(x)
    )
    if moving:
        widths = tuple(math.prod(leaves[i].shape[rank:]) for i in moving)
        kernel = kernel.differentiable() if kernel.differentiable else kernel
        outputs, slopes = map_batch(_with_jacobian(kernel, moving, widths), leaves, rank)
        step, slopes = _columns([tangents[i] for i in moving], rank), iter(slopes)
    else:
        outputs = _rows_p.bind(*leaves, kernel=kernel, rank=rank, rows=rows)

    def tangent(y: Array) -> Any:
        if not (moving and _is_float(y)):
            return ad.Zero(jax.typeof(y).to_tangent_aval())
        slope, move = next(slopes), jnp.expand_dims(step, range(rank, y.ndim))
        terms = slope_times((y != y)[..., None], slope, move) if kernel.maskable else slope * move
        return jnp.sum(terms, axis=-1)

    return outputs, [tangent(y) for y in outputs]


ad.primitive_jvps[_rows_p] = _differentiate
