"""Nodes evenly spaced in log x, in buffers of fixed size of which a stage uses what it needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.loops import element
from ...numerics.pytrees import Numbers, pytree, static

CAPACITY = 384
# Nodes come in multiples of this.
BLOCK = 16
# Spare places before and after them, so that a block can overrun and read its neighbours.
MARGIN, _OVERRUN = 8, 32


@pytree()
class Grid:
    """Node j lies at `centre exp((j - size / 2) cell)`."""

    centre: Array
    cell: Array
    size: Numbers
    # Work on whole buffers at once, as an accelerator prefers.
    whole: bool = static()

    def node(self, j: Array) -> Array:
        return self.centre * jnp.exp((j - self.size // 2).astype(self.cell.dtype) * self.cell)

    def position(self, x: Array) -> Array:
        """Where `x` falls, as a fractional index."""
        return jnp.log(x / self.centre) / self.cell + (self.size // 2).astype(x.dtype)


class Block(NamedTuple):
    """Consecutive nodes."""

    start: Array
    length: int

    def indices(self) -> Array:
        return self.start + lax.iota(np.int32, self.length)

    def read(self, values: Array, shift: int = 0) -> Array:
        first = (self.start + (MARGIN + shift)).astype(jnp.uint32)
        return lax.dynamic_slice(values, (first,), (self.length,))


def buffer(dtype: Any) -> Array:
    return jnp.zeros(MARGIN + CAPACITY + _OVERRUN, dtype)


def value_at(values: Array, j: Array | int) -> Array:
    return element(values, j + MARGIN)


def fill(grid: Grid, compute: Callable[[Block], Any], buffers: Any, light: bool = False) -> Any:
    """Write `compute(block)` into a pytree of buffers, block by block.

    LLVM unrolls a short and `light` loop instead of vectorising it, so that gets longer blocks.
    """
    length = CAPACITY if grid.whole else BLOCK * (2 if light else 1)

    def write(state: tuple[Any, Any]) -> tuple[Any, Any]:
        start, buffers = state
        at = ((start + MARGIN).astype(jnp.uint32),)
        new = compute(Block(start, length))
        written = jax.tree.map(lambda a, b: lax.dynamic_update_slice(a, b, at), buffers, new)
        return start + length, written

    if grid.whole:
        return write((np.int32(0), buffers))[1]
    return lax.while_loop(lambda state: state[0] < grid.size, write, (np.int32(0), buffers))[1]
