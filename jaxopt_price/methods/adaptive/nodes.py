"""The two layouts of a stage's nodes, and the interface through which the arithmetic sees both."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.loops import element, smaller
from .grid import BLOCK, Block, Slots, gather, place

T = TypeVar("T")
Compute = Callable[[Block], Array]


class Nodes(ABC):
    """A set of nodes. Work that is `light` has a cheap loop body, and may take longer blocks.

    A subset only spares work, and a layout may ignore it. So what is done to a subset must change
    nothing at the other nodes.
    """

    @abstractmethod
    def shape(self, light: bool = False) -> tuple[int, ...]:
        """The shape of a block."""

    @abstractmethod
    def sweep(self, visit: Callable[[Block, T], T], state: T, light: bool = False) -> T:
        """Visit each block in turn."""

    def fill(self, compute: Compute, into: Array, shift: Any = 0, light: bool = False) -> Array:
        return self.sweep(lambda block, x: block.write(x, compute(block), shift), into, light)

    def only_if(self, condition: Any) -> Self:
        """The subset that is empty unless the contract meets `condition`."""
        return self

    def spanning(self, wanted: Compute) -> Self:
        """A subset that has every `wanted` node."""
        return self

    def lacks(self, subset: Self | None) -> Any:
        """Whether a subset is known to be empty. A layout that ignores subsets gives `False`."""
        return False

    def sweep_where(self, wanted: Compute, visit: Callable[[Block, T], T], state: T) -> T:
        """Visit a subset that has the few `wanted` nodes."""
        return self.sweep(visit, state)

    @abstractmethod
    def fill_either(
        self, condition: Array, compute: Compute, light: Compute, into: Array, shift: Any
    ) -> Array:
        """Fill by `compute` if the contract meets `condition`, and otherwise by `light`."""

    @abstractmethod
    def fill_with(
        self, subset: Self, compute: Compute, light: Compute, into: Array, shift: Any
    ) -> Array:
        """Fill by `compute`, which outside the `subset` is the same as `light`."""

    @abstractmethod
    def slot(self, block: Block, values: Array, slots: Slots, i: Array) -> Array:
        """A block of the tape's slot `i`, which may differ from contract to contract."""

    @abstractmethod
    def shifted(self, block: Block, values: Array, start: Array) -> Array:
        """A block of a contract's nodes that lie `start` places into `values`."""

    @abstractmethod
    def spread(self, block: Block, values: Array, terms: Sequence[Array]) -> Array:
        """In `sweep_where`, add three terms to the node below, the node and the one above."""

    @abstractmethod
    def scatter(self, values: Array, offsets: Array, terms: Sequence[Array]) -> Array:
        """Add `terms[k]` at `offsets + k`."""

    @abstractmethod
    def total(self, terms: Array) -> Array:
        """The sum over a block."""

    @abstractmethod
    def loop_length(self, pairs: Array) -> Any:
        """The pairs of steps that are taken, for a stage that has this many."""

    @abstractmethod
    def repeat(self, pairs: Array, body: Callable[[Array, T], T], state: T) -> T:
        """`body(i, state)` for each of those pairs."""

    @abstractmethod
    def if_running(self, i: Array, pairs: Array, new: Array, idle: Any) -> Array:
        """`new`, or `idle` if pair `i` is past the stage's own."""

    @abstractmethod
    def carried(self, value: T, table: Callable[[Any], T], number: Array) -> T:
        """A `value` that is updated from step to step, and is also `table(number)`."""


@dataclass(frozen=True)
class OwnNodes(Nodes):
    """One contract's nodes from `first` to `end`, visited a block at a time.

    A loop that may run zero times is used in place of `cond`, around which XLA would copy buffers.
    """

    end: Array
    first: Any = 0

    def shape(self, light: bool = False) -> tuple[int, ...]:
        # LLVM would unroll a short and cheap loop, and not vectorise it.
        return (2 * BLOCK if light else BLOCK,)

    def sweep(self, visit: Callable[[Block, T], T], state: T, light: bool = False) -> T:
        (length,) = self.shape(light)

        def next_block(at: tuple[Any, T]) -> tuple[Any, T]:
            return at[0] + length, visit(Block(at[0], at[0] + lax.iota(np.int32, length)), at[1])

        return lax.while_loop(
            lambda at: at[0] < self.end, next_block, (jnp.int32(self.first), state)
        )[1]

    def only_if(self, condition: Any) -> Self:
        return replace(self, end=jnp.where(condition, self.end, 0))

    def spanning(self, wanted: Compute) -> Self:
        def widen(block: Block, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            found = wanted(block).any()
            first = jnp.where(found, smaller(block.start, ends[1]), ends[1])
            return jnp.where(found, block.start + BLOCK, ends[0]), first

        return type(self)(*self.sweep(widen, (0 * self.end, self.end)))

    def lacks(self, subset: Self | None) -> Any:
        return True if subset is None else subset.end == 0

    def sweep_where(self, wanted: Compute, visit: Callable[[Block, T], T], state: T) -> T:
        def in_block(block: Block, state: T) -> T:
            # Use one bit for each node, since a sum of integers vectorises and a search does not.
            bits = jnp.uint32(1) << lax.iota(np.uint32, block.indices.size)
            found = wanted(block) & block.between(0, self.end)

            def one(at: tuple[Array, T]) -> tuple[Array, T]:
                bit = 31 - lax.clz(at[0])
                j = block.start + bit.astype(jnp.int32)
                return at[0] ^ (jnp.uint32(1) << bit), visit(Block(j, j[None]), at[1])

            start = jnp.sum(jnp.where(found, bits, 0), dtype=jnp.uint32), state
            return lax.while_loop(lambda at: at[0] > 0, one, start)[1]

        return self.sweep(in_block, state, light=True)

    def fill_either(
        self, condition: Array, compute: Compute, light: Compute, into: Array, shift: Any
    ) -> Array:
        into = self.only_if(condition).fill(compute, into, shift)
        return self.only_if(~condition).fill(light, into, shift, True)

    def fill_with(
        self, subset: Self, compute: Compute, light: Compute, into: Array, shift: Any
    ) -> Array:
        rest = replace(self, first=jnp.where(subset.first == 0, subset.end, 0))
        return subset.fill(compute, rest.fill(light, into, shift, True), shift)

    def slot(self, block: Block, values: Array, slots: Slots, i: Array) -> Array:
        return block.read(values, slots.at(i))

    def shifted(self, block: Block, values: Array, start: Array) -> Array:
        return block.read(values, start)

    def spread(self, block: Block, values: Array, terms: Sequence[Array]) -> Array:
        three = jnp.concatenate(terms)
        return Block(block.start - 1, three).add(values, three)

    def scatter(self, values: Array, offsets: Array, terms: Sequence[Array]) -> Array:
        # One compiled kernel cannot hold XLA's own scatter.
        def add(i: Array, values: Array) -> Array:
            new = jnp.stack([element(x, i) for x in terms])
            return Block(element(offsets, i), new).add(values, new)

        return lax.fori_loop(np.uint32(0), np.uint32(BLOCK), add, values)

    def total(self, terms: Array) -> Array:
        return jnp.sum(terms)

    def loop_length(self, pairs: Array) -> Any:
        return pairs

    def repeat(self, pairs: Array, body: Callable[[Array, T], T], state: T) -> T:
        return lax.fori_loop(np.int32(0), pairs, body, state)

    def if_running(self, i: Array, pairs: Array, new: Array, idle: Any) -> Array:
        return new

    def carried(self, value: T, table: Callable[[Any], T], number: Array) -> T:
        return value


@dataclass(frozen=True)
class PackedNodes(Nodes):
    """Blocks of many contracts' nodes, (block, node), all worked on at once.

    Every block takes `max_pairs` pairs of steps, of which those past its own change nothing.
    """

    indices: Array
    max_pairs: int

    def shape(self, light: bool = False) -> tuple[int, ...]:
        return self.indices.shape

    def sweep(self, visit: Callable[[Block, T], T], state: T, light: bool = False) -> T:
        return visit(Block(np.int32(0), self.indices), state)

    def fill_either(
        self, condition: Array, compute: Compute, light: Compute, into: Array, shift: Any
    ) -> Array:
        return self.fill(lambda x: jnp.where(condition, compute(x), light(x)), into, shift)

    def fill_with(
        self, subset: Self, compute: Compute, light: Compute, into: Array, shift: Any
    ) -> Array:
        return self.fill(compute, into, shift)

    def slot(self, block: Block, values: Array, slots: Slots, i: Array) -> Array:
        places = np.arange(self.indices.size, dtype=np.int32).reshape(self.shape())
        return gather(values, slots.at(i) + places)

    def shifted(self, block: Block, values: Array, start: Array) -> Array:
        return values.at[place(start + block.indices)].get(mode="clip")

    def spread(self, block: Block, values: Array, terms: Sequence[Array]) -> Array:
        below, here, above = (x.ravel() for x in terms)
        added = jnp.roll(below, -1) + here + jnp.roll(above, 1)
        return block.add(values, added.reshape(self.shape()))

    def scatter(self, values: Array, offsets: Array, terms: Sequence[Array]) -> Array:
        places = jnp.stack([place(offsets + k) for k in range(len(terms))], axis=-1)
        return values.at[places].add(jnp.stack(terms, axis=-1), mode="drop")

    def total(self, terms: Array) -> Array:
        return jnp.sum(terms, axis=1, keepdims=True)

    def loop_length(self, pairs: Array) -> Any:
        return np.int32(self.max_pairs)

    def repeat(self, pairs: Array, body: Callable[[Array, T], T], state: T) -> T:
        # Unrolled, since a loop's counter and test would be launches of their own.
        return lax.fori_loop(np.int32(0), np.int32(self.max_pairs), body, state, unroll=True)

    def if_running(self, i: Array, pairs: Array, new: Array, idle: Any) -> Array:
        return jnp.where(i < pairs, new, idle)

    def carried(self, value: T, table: Callable[[Any], T], number: Array) -> T:
        # The steps are unrolled, and XLA would repeat the whole chain of updates at every node.
        numbers = np.arange(2 * self.max_pairs)[:, None, None]
        return jax.tree.map(lambda x: element(x, number), table(numbers))
