"""Run a row-wise function over many rows, a cache-sized tile at a time, under any transform.

Rows never interact, which gives two rules that make every transform as fast as a plain call:
`vmap` only adds rows, and a derivative is one small Jacobian per row, taken inside the tile.
Reverse mode therefore stores that Jacobian and nothing of the solver's loops.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero


class Kernel(NamedTuple):
    """A function from arrays of rows to a pytree of arrays of rows."""

    fn: Callable[..., Any]
    tile: int
    # The output is one number a row, and reverse mode is the cheaper way to its gradient.
    reverse: bool = False


def tile_size(kernel: Kernel, rows: int) -> int:
    """The one place that knows that a CPU wants small tiles and an accelerator large ones."""
    tile = kernel.tile if jax.default_backend() == "cpu" else kernel.tile * 1024
    return max(1, min(rows, tile))


def pad_rows(x: Any, rows: int, xp: Any = jnp) -> Any:
    """Lengthen to `rows` with ones, which keep a padded row's arithmetic ordinary."""
    if len(x) == rows:
        return x
    return xp.concatenate([x, xp.ones((rows - len(x), *x.shape[1:]), x.dtype)])


@functools.lru_cache(maxsize=256)
def _traced_once(fn: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(fn)


def map_tiles(kernel: Kernel, leaves: Sequence[Array], used: Array | None = None) -> Any:
    """Apply a kernel tile by tile. Tiles past the first `used` rows are skipped."""
    rows = len(leaves[0])
    tile = tile_size(kernel, rows)
    fn = _traced_once(kernel.fn)
    if rows == tile:
        return fn(*leaves)
    count = -(-rows // tile)
    tiles = [pad_rows(x, count * tile).reshape(count, tile, *x.shape[1:]) for x in leaves]
    shapes = fn.eval_shape(  # type: ignore[attr-defined]
        *(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in tiles)
    )
    outputs = jax.tree.map(lambda y: jnp.zeros((count, *y.shape), y.dtype), shapes)

    def step(i: Array, outputs: Any) -> Any:
        results = fn(*(lax.dynamic_index_in_dim(x, i, keepdims=False) for x in tiles))
        return jax.tree.map(
            lambda a, y: lax.dynamic_update_index_in_dim(a, y, i, 0), outputs, results
        )

    if count:
        outputs = lax.fori_loop(0, count if used is None else -(-used // tile), step, outputs)
    return jax.tree.map(lambda y: y.reshape(count * tile, *y.shape[2:])[:rows], outputs)


@functools.lru_cache(maxsize=256)
def _merging_vmap(kernel: Kernel) -> Callable[..., Any]:
    mapped = custom_vmap(lambda *leaves: map_tiles(kernel, leaves))

    @mapped.def_vmap
    def merge(size: int, batched: Sequence[bool], *leaves: Array) -> Any:
        full = [
            x if b else jnp.broadcast_to(x, (size, *x.shape))
            for x, b in zip(leaves, batched, strict=True)
        ]
        rows = full[0].shape[1]
        outputs = mapped(*(x.reshape(size * rows, *x.shape[2:]) for x in full))
        outputs = jax.tree.map(lambda y: y.reshape(size, rows, *y.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return mapped


def _columns(leaves: Sequence[Array]) -> Array:
    return jnp.concatenate([x.reshape(len(x), math.prod(x.shape[1:])) for x in leaves], axis=1)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


@functools.lru_cache(maxsize=256)
def _with_jacobian(kernel: Kernel, moving: tuple[int, ...]) -> Kernel:
    """The kernel that also gives each float output's slopes in `moving`, on a new last axis."""

    def fn(*leaves: Array) -> Any:
        def moved(*values: Array) -> Any:
            given = dict(zip(moving, values, strict=True))
            outputs = kernel.fn(*(given.get(i, x) for i, x in enumerate(leaves)))
            return [y for y in jax.tree.leaves(outputs) if _is_float(y)], outputs

        at = [leaves[i] for i in moving]
        widths = [math.prod(x.shape[1:]) for x in at]
        if kernel.reverse and sum(widths) > 2:
            (value,), pull, outputs = jax.vjp(moved, *at, has_aux=True)
            return outputs, [_columns(pull([jnp.ones_like(value)]))]

        def push(direction: Array) -> Any:
            parts = jnp.split(direction, [sum(widths[:i]) for i in range(1, len(at))])
            tangents = [
                jnp.broadcast_to(part.reshape(1, *x.shape[1:]), x.shape)
                for part, x in zip(parts, at, strict=True)
            ]
            _, slopes, outputs = jax.jvp(moved, at, tangents, has_aux=True)
            return outputs, slopes

        return jax.vmap(push, out_axes=(None, -1))(jnp.eye(sum(widths), dtype=at[0].dtype))

    return Kernel(fn, kernel.tile)


@functools.lru_cache(maxsize=256)
def rowwise(kernel: Kernel) -> Callable[..., Any]:
    """The kernel on any number of rows, fit for `vmap` and for derivatives of any order."""
    mapped = jax.custom_jvp(lambda *leaves: _merging_vmap(kernel)(*leaves))

    def rule(leaves: Any, tangents: Any) -> Any:
        moving = tuple(
            i
            for i, (x, t) in enumerate(zip(leaves, tangents, strict=True))
            if not isinstance(t, SymbolicZero) and _is_float(x)
        )
        if moving:
            outputs, slopes = rowwise(_with_jacobian(kernel, moving))(*leaves)
            step, slopes = _columns([tangents[i] for i in moving]), iter(slopes)
        else:
            outputs = mapped(*leaves)

        def tangent(y: Array) -> Any:
            if not (moving and _is_float(y)):
                return SymbolicZero(jax.typeof(y).to_tangent_aval())
            return jnp.sum(next(slopes) * jnp.expand_dims(step, range(1, y.ndim)), axis=-1)

        return outputs, jax.tree.map(tangent, outputs)

    mapped.defjvp(rule, symbolic_zeros=True)
    return mapped
