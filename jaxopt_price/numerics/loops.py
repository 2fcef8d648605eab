"""Tight loops on a CPU."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def as_one_kernel(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, compiled as one function instead of being scheduled operation by operation.

    XLA does this by itself only for the tiniest loops. `fn` must close over no traced value, and
    keep to loops, slices, elementwise arithmetic and sums of under 4,096 terms: anything that XLA
    hands to a library fails to compile here. Derivatives are compiled in the ordinary way.
    """
    traced_once = jax.jit(fn)

    def on_cpu(*args: Any) -> Any:
        return set_xla_metadata(traced_once(*args), xla_cpu_small_call="true", inlineable="false")

    @jax.custom_jvp
    def call(*args: Any) -> Any:
        return jax.lax.platform_dependent(*args, cpu=on_cpu, default=traced_once)

    call.defjvp(lambda primals, tangents: jax.jvp(fn, primals, tangents))
    return call(*args)
