"""Nodes evenly spaced in log x, in flat buffers of fixed size that are worked on in blocks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# The most nodes in a grid. It sizes every buffer, and a contract that needs more gets wider cells.
CAPACITY = 384
# Nodes come in multiples of this, so that each block fills whole vector registers.
BLOCK = 16
# Spare places before and after the nodes let a block read its neighbours and overrun the end.
MARGIN, _OVERRUN = BLOCK, 2 * BLOCK
WIDTH = MARGIN + CAPACITY + _OVERRUN


class Grid(NamedTuple):
    """Node j lies at `centre exp((j - size / 2) cell)`."""

    centre: Array
    cell: Array
    size: Array

    def node(self, j: Array) -> Array:
        return self.centre * jnp.exp((j - self.size // 2).astype(self.cell.dtype) * self.cell)

    def position(self, x: Array) -> Array:
        """Where `x` falls, as a fractional index."""
        return jnp.log(x / self.centre) / self.cell + (self.size // 2).astype(x.dtype)


def buffer(dtype: Any, nodes: int = CAPACITY) -> Array:
    return jnp.zeros(MARGIN + nodes + _OVERRUN, dtype)


def place(offset: Any) -> Array:
    """An index into a buffer. It is unsigned, so XLA adds no code for negative indices."""
    return jnp.asarray(offset + MARGIN).astype(jnp.uint32)


def gather(values: Array, offsets: Array) -> Array:
    return values.at[place(offsets)].get(mode="promise_in_bounds")


class Block(NamedTuple):
    """Consecutive places in a buffer, and the number of the node in each."""

    start: Any
    indices: Array

    def window(self, values: Array, shift: Any, longer: int = 0) -> Array:
        first = place(self.start + shift)
        return lax.dynamic_slice(values, (first,), (self.indices.size + longer,))

    def read(self, values: Array, shift: Any = 0) -> Array:
        return self.window(values, shift).reshape(self.indices.shape)

    def write(self, values: Array, new: Array, shift: Any = 0) -> Array:
        return lax.dynamic_update_slice(values, new.ravel(), (place(self.start + shift),))

    def add(self, values: Array, more: Array) -> Array:
        return self.write(values, self.read(values) + more)

    def between(self, first: int, end: Array) -> Array:
        """Whether `first <= index < end`, in one comparison."""
        return (self.indices - first).astype(jnp.uint32) < (end - first).astype(jnp.uint32)


class Tape(NamedTuple):
    """The excess after even and after odd numbers of steps, and x on the present nodes."""

    even: Array
    odd: Array
    stock: Array


class Slots(NamedTuple):
    """Where a stage lies on the tape. With a `stride` of zero, each pair overwrites the last.

    Slot i of `even` holds the excess after i pairs of steps, and slot i of `odd` holds it one step
    earlier. The first odd slot holds the gain of holding over exercising, before the choice is
    made.
    """

    first: Any = 0
    stride: Any = 0

    def at(self, i: Any) -> Any:
        return self.first + i * self.stride
