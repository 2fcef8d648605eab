"""A function of rows, each with loops and branches of its own, in a form for each platform.

A CPU takes the rows one after another inside one compiled function, so each pays only for its own
loops. An accelerator takes them side by side. Derivatives, in forward mode, run the same way.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ..numerics.loops import one_cpu_kernel
from .memo import cached
from .tiling import TracedOnce, hidden_bytes, peak_bytes

# `fn(side_by_side, *arrays of rows)` gives arrays of rows; result i reads operands `needs[i]`.
_each_p = core.Primitive("each_row")
_each_p.multiple_results = True


@cached
def _traced_once(fn: Callable[..., Any], side_by_side: bool) -> TracedOnce:
    return TracedOnce(functools.partial(fn, side_by_side))


@cached
def _unpacked(fn: Callable[..., Any], treedef: Any) -> Callable[..., Any]:
    return lambda side_by_side, *leaves: fn(treedef.unflatten(leaves), side_by_side)


def _results(fn: Callable[..., Any], operands: Any) -> Any:
    return _traced_once(fn, False).trace(*operands).out_info


def by_platform(fn: Callable[[Any, bool], Any], rows: Any) -> Any:
    """Run `fn(rows, side_by_side)` on a pytree of independent rows. `fn` is a cache key.

    `side_by_side` is False on a CPU, where the limits of `as_one_kernel` apply, and True elsewhere.
    The results must be the same either way.
    """
    leaves, treedef = jax.tree.flatten(rows)
    flat = _unpacked(fn, treedef)
    results: Any = jax.tree.structure(_results(flat, leaves))
    needs = (frozenset(range(len(leaves))),) * results.num_leaves
    return results.unflatten(_each_p.bind(*leaves, fn=flat, needs=needs))


@cached
def _mapped(fn: Callable[[Any, bool], Any]) -> Callable[[Any, bool], Any]:
    one = jax.jit(fn, static_argnums=1)

    def mapped(rows: Any, side_by_side: bool) -> Any:
        if side_by_side:
            return jax.vmap(lambda row: one(row, True))(rows)
        return lax.map(lambda row: one(row, False), rows)

    return mapped


def each_row(fn: Callable[[Any, bool], Any], rows: Any) -> Any:
    """Like `by_platform`, for a function of one row."""
    return by_platform(_mapped(fn), rows)


@_each_p.def_impl
def _run(*operands: Array, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_each_p.bind, **params))(*operands)


@_each_p.def_abstract_eval
def _types(*operands: Any, fn: Any, needs: Any) -> list[Any]:
    results = jax.tree.leaves(_results(fn, operands))
    return [jax.core.ShapedArray(y.shape, y.dtype) for y in results]


def _in_turn(*operands: Array, fn: Any, needs: Any) -> list[Array]:
    def rows_in_turn(*operands: Array) -> Any:
        # XLA aborts on a kernel that leaves an operand unread, so one element of each is returned.
        corners = [x.ravel()[:1] for x in operands]
        return _traced_once(fn, False)(*operands), corners

    return jax.tree.leaves(one_cpu_kernel(jax.jit(rows_in_turn), *operands)[0])


def _side_by_side(*operands: Array, fn: Any, needs: Any) -> list[Array]:
    return jax.tree.leaves(_traced_once(fn, True)(*operands))


mlir.register_lowering(_each_p, mlir.lower_fun(_side_by_side))
mlir.register_lowering(_each_p, mlir.lower_fun(_in_turn), platform="cpu")


def _working_bytes(equation: Any) -> int:
    rows = (x.aval for x in equation.invars)
    return peak_bytes(_traced_once(equation.params["fn"], True).trace(*rows).jaxpr.jaxpr)


hidden_bytes[_each_p] = _working_bytes


def _add_rows(operands: Any, axes: Any, *, fn: Any, needs: Any) -> Any:
    size = next(x.shape[a] for x, a in zip(operands, axes, strict=True) if a is not None)
    full = [
        jnp.broadcast_to(x, (size, *x.shape)) if a is None else jnp.moveaxis(x, a, 0)
        for x, a in zip(operands, axes, strict=True)
    ]
    results = _each_p.bind(*(x.reshape(-1, *x.shape[2:]) for x in full), fn=fn, needs=needs)
    results = [y.reshape(size, -1, *y.shape[1:]) for y in results]
    # A Jacobian maps over tangents, and wants the value itself unmapped.
    mapped = [any(axes[i] is not None for i in read) for read in needs]
    results = [y if m else y[0] for y, m in zip(results, mapped, strict=True)]
    return results, [0 if m else None for m in mapped]


batching.primitive_batchers[_each_p] = _add_rows


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


@cached
def _with_tangents(fn: Callable[..., Any], moving: tuple[int, ...]) -> Callable[..., Any]:
    def pushed(side_by_side: bool, *rows: Array) -> Any:
        primals, tangents = rows[: -len(moving)], rows[-len(moving) :]

        def moved(*values: Array) -> Any:
            given = dict(zip(moving, values, strict=True))
            results = _traced_once(fn, side_by_side)(
                *(given.get(i, x) for i, x in enumerate(primals))
            )
            return [y for y in jax.tree.leaves(results) if _is_float(y)], results

        _, slopes, results = jax.jvp(moved, tuple(rows[i] for i in moving), tangents, has_aux=True)
        return results, slopes

    return pushed


def _differentiate(operands: Any, tangents: Any, *, fn: Any, needs: Any) -> Any:
    moving = tuple(i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero))
    floats = [_is_float(y) for y in jax.tree.leaves(_results(fn, operands))]
    more = [
        read | {len(operands) + k for k, i in enumerate(moving) if i in read}
        for read, is_float in zip(needs, floats, strict=True)
        if is_float
    ]
    results = _each_p.bind(
        *operands,
        *(tangents[i] for i in moving),
        fn=_with_tangents(fn, moving),
        needs=(*needs, *more),
    )
    values, slopes = results[: len(needs)], iter(results[len(needs) :])
    zeros = (ad.Zero(jax.typeof(y).to_tangent_aval()) for y in values)
    return values, [next(slopes) if f else zero for f, zero in zip(floats, zeros, strict=True)]


ad.primitive_jvps[_each_p] = _differentiate
