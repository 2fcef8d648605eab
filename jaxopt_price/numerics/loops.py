"""Tight loops on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata


def one_cpu_kernel(jitted: Callable[..., Any], *args: Any) -> Any:
    """The core of `as_one_kernel`, for a caller that is lowering for a CPU."""
    return set_xla_metadata(jitted(*args), xla_cpu_small_call="true", inlineable="false")


def as_one_kernel(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, compiled as one function instead of being scheduled operation by operation.

    XLA does this by itself only for the tiniest loops. `fn` must close over no traced value, and
    keep to loops, slices, elementwise arithmetic and sums of under 4,096 terms: anything that XLA
    hands to a library fails to compile here. Derivatives are compiled in the ordinary way.
    """
    traced_once = jax.jit(fn)
    on_cpu = functools.partial(one_cpu_kernel, traced_once)

    @jax.custom_jvp
    def call(*args: Any) -> Any:
        return jax.lax.platform_dependent(*args, cpu=on_cpu, default=traced_once)

    call.defjvp(lambda primals, tangents: jax.jvp(fn, primals, tangents))
    return call(*args)


def larger(a: Any, b: Any) -> Array:
    """`maximum` in one instruction instead of three. It propagates a NaN in `a`, but not in `b`."""
    return jnp.where(a < b, b, a)


def smaller(a: Any, b: Any) -> Array:
    """Like `larger`, for `minimum`."""
    return jnp.where(a > b, b, a)


def element(x: Array, index: Array | int) -> Array:
    """`x[index]`, without the code for negative indices. An index past the end gives the last."""
    return lax.dynamic_index_in_dim(x, jnp.uint32(index), keepdims=False)


def with_element(x: Array, index: Array | int, value: Any) -> Array:
    """`x.at[index].set(value)`, without the code for negative indices."""
    return lax.dynamic_update_index_in_dim(x, value, jnp.uint32(index), 0)


def map_rungs(fn: Callable[[Array], Any], spots: Array) -> Any:
    """`lax.map` over the rungs of a ladder (rung, contract). Repeats are padding, and free."""
    once = jax.jit(lambda spot: fn(spot))

    def rung(last: tuple[Array, Any], spot: Array) -> Any:
        found = lax.cond((spot == last[0]).all(), lambda _: last[1], once, spot)
        return (spot, found), found

    blank = jax.tree.map(jnp.zeros_like, once.eval_shape(spots[0]))
    return lax.scan(rung, (jnp.full_like(spots[0], jnp.nan), blank), spots)[1]
