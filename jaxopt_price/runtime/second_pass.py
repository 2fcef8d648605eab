"""Recompute some rows of a finished call by another program, which is compiled only if needed."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..numerics.closures import is_tracing
from .layout import lay_out
from .programs import is_debugging, is_traced


def can_look_at_results(args: Any) -> bool:
    """Whether a call on `args` gives plain arrays, which the host may read and replace."""
    if is_traced(args) or is_tracing() or is_debugging():
        return False
    placed = any(isinstance(x, jax.Array) and x.committed for x in jax.tree.leaves(args))
    return not placed and jax.sharding.get_abstract_mesh().empty


def recompute_rows(
    outputs: Any, unfinished: Any, args: tuple[Any, ...], call: Callable[[tuple[Any, ...]], Any]
) -> Any:
    """Replace the `unfinished` rows of `outputs` by running `call` on those rows of `args`."""
    if not (unfinished := np.asarray(unfinished)).any():
        return outputs
    leaves, layout = lay_out(args)
    index = np.flatnonzero(unfinished.reshape(layout.size, -1).any(axis=1))
    # Send at least two rows, since a single row would need a program of its own.
    chosen = np.resize(index, max(len(index), min(layout.size, 2)))
    rows = zip(layout.rows([np.asarray(x) for x in leaves], np), layout.dtypes, strict=True)
    parts = call(layout.treedef.unflatten(x[chosen].astype(dtype) for x, dtype in rows))

    def merged(output: Any, part: Any) -> Any:
        whole = np.array(output).reshape(layout.size, *part.shape[1:])
        whole[chosen] = part
        return jax.device_put(layout.restore(whole))

    return jax.tree.map(merged, outputs, parts)
