"""A function of rows, each with loops and branches of its own, in a form for each platform.

A CPU takes the rows one after another inside one compiled function, so each pays only for its own
loops. An accelerator takes them side by side. The caller supplies the rules for any derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir

from ..numerics.loops import one_cpu_kernel
from .memo import cached
from .tiling import TracedOnce, hidden_bytes, mapped_first, peak_bytes

# `forms` are the function of the operands for a CPU, and for an accelerator.
_each_p = core.Primitive("each_row")
_each_p.multiple_results = True


@cached
def _forms(fn: Callable[..., Any], static: tuple[Any, ...], treedef: Any) -> tuple[TracedOnce, ...]:
    def flat(side_by_side: bool, *leaves: Array) -> Any:
        return fn(*static, treedef.unflatten(leaves), side_by_side)

    return tuple(TracedOnce(functools.partial(flat, x)) for x in (False, True))


def by_platform(fn: Callable[..., Any], rows: Any, *static: Any) -> Any:
    """Run `fn(*static, rows, side_by_side)` on a pytree of independent rows.

    `side_by_side` is False on a CPU, where the limits of `as_one_kernel` apply, and True elsewhere.
    The results must be the same either way.
    """
    leaves, treedef = jax.tree.flatten(rows)
    forms = _forms(fn, static, treedef)
    results = jax.tree.structure(forms[0].trace(*leaves).out_info)
    return jax.tree.unflatten(results, _each_p.bind(*leaves, forms=forms))


@_each_p.def_impl
def _run(*operands: Array, forms: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_each_p.bind, forms=forms))(*operands)


@_each_p.def_abstract_eval
def _types(*operands: Any, forms: Any) -> list[Any]:
    results = jax.tree.leaves(forms[0].trace(*operands).out_info)
    return [jax.core.ShapedArray(y.shape, y.dtype) for y in results]


def _in_turn(*operands: Array, forms: Any) -> list[Array]:
    def rows_in_turn(*operands: Array) -> Any:
        # XLA aborts on a kernel that leaves an operand unread, so one element of each is returned.
        return forms[0](*operands), [x.ravel()[:1] for x in operands]

    return jax.tree.leaves(one_cpu_kernel(jax.jit(rows_in_turn), *operands)[0])


def _add_rows(operands: Any, axes: Any, *, forms: Any) -> Any:
    full = mapped_first(operands, axes)
    results = _each_p.bind(*(x.reshape(-1, *x.shape[2:]) for x in full), forms=forms)
    return [y.reshape(len(full[0]), -1, *y.shape[1:]) for y in results], [0] * len(results)


def _working_bytes(equation: Any) -> int:
    traced = equation.params["forms"][1].trace(*(x.aval for x in equation.invars))
    return peak_bytes(traced.jaxpr.jaxpr)


mlir.register_lowering(_each_p, mlir.lower_fun(lambda *x, forms: jax.tree.leaves(forms[1](*x))))
mlir.register_lowering(_each_p, mlir.lower_fun(_in_turn), platform="cpu")
batching.primitive_batchers[_each_p] = _add_rows
hidden_bytes[_each_p] = _working_bytes
