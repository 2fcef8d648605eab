"""Broadcast a pytree's leaves against each other and lay them out as rows."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .pytrees import is_static

Shape = tuple[int, ...]


class _Slot(NamedTuple):
    name: str
    own_axes: int | None  # None: all of them
    dtype: Any  # None: the working precision
    parent: int


def _walk(node: Any, slot: _Slot) -> Iterator[_Slot]:
    if slot.own_axes is not None and dataclasses.is_dataclass(node):
        for field in dataclasses.fields(node):
            if not is_static(field, getattr(node, field.name)):
                name = f"{slot.name}.{field.name}".lstrip(".")
                axes, dtype = field.metadata.get("own_axes", 0), field.metadata.get("dtype")
                yield from _walk(getattr(node, field.name), _Slot(name, axes, dtype, id(node)))
    elif isinstance(node, tuple):
        for child in node:
            yield from _walk(child, slot)
    else:
        yield from [slot] * len(jax.tree.leaves(node))


@functools.lru_cache(maxsize=256)
def _slots(treedef: Any) -> tuple[_Slot, ...]:
    return tuple(_walk(treedef.unflatten([0] * treedef.num_leaves), _Slot("", 0, None, 0)))


class Layout(NamedTuple):
    """The batch shape of a pytree, and each leaf's shape and type within one row."""

    treedef: Any
    batch: Shape
    own: tuple[Shape, ...]
    dtypes: tuple[Any, ...]

    @property
    def size(self) -> int:
        return math.prod(self.batch)

    def broadcast(self, leaves: Any, xp: Any = jnp) -> list[Any]:
        """Each leaf as `(*batch, *own)`. With NumPy these are views, and uncast."""
        if xp is jnp:
            leaves = [jnp.asarray(x).astype(t) for x, t in zip(leaves, self.dtypes, strict=True)]
        pairs = zip(leaves, self.own, strict=True)
        return [xp.broadcast_to(x, self.batch + own) for x, own in pairs]

    def rows(self, leaves: Any, xp: Any = jnp) -> list[Any]:
        """Each leaf as `(size, *own)`."""
        rank = len(self.batch)
        return [x.reshape(self.size, *x.shape[rank:]) for x in self.broadcast(leaves, xp)]

    def two_rows(self) -> Any:
        """The pytree, with the types of two rows in place of its leaves."""
        pairs = zip(self.own, self.dtypes, strict=True)
        return self.treedef.unflatten(jax.ShapeDtypeStruct((2, *own), t) for own, t in pairs)

    def restore(self, outputs: Any) -> Any:
        """Give results of one row each the batch's shape."""
        return jax.tree.map(lambda y: y.reshape(self.batch + y.shape[1:]), outputs)


def _broadcast(shapes: list[Shape], slots: list[_Slot]) -> Shape:
    try:
        return jnp.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(f"{s.name} {x}" for s, x in zip(slots, shapes, strict=True) if x)
        raise ValueError(f"shapes do not broadcast together: {listed}") from None


@functools.lru_cache(maxsize=1024)
def _layout(treedef: Any, kinds: tuple[Any, ...], x64: bool) -> Layout:
    slots = _slots(treedef)
    shapes = [kind[0] if kind else () for kind in kinds]
    floats = set()
    for slot, kind in zip(slots, kinds, strict=True):
        if kind and not (kind[1].kind in "biuf" or jnp.issubdtype(kind[1], jnp.floating)):
            raise TypeError(f"{slot.name} must hold real numbers, not {kind[1].name}")
        if kind and slot.dtype is None and kind[1].kind not in "biu" and not kind[2]:
            floats.add(kind[1].itemsize)
    working = np.dtype(np.float64 if x64 and max(floats, default=8) == 8 else np.float32)

    batches: list[Shape] = []
    owns, dtypes = [], []
    for slot, shape, kind in zip(slots, shapes, kinds, strict=True):
        dtype = np.dtype(slot.dtype or working)
        if slot.own_axes is None:
            batch, own = (), shape
            if kind and kind[1].kind in "biu":
                dtype = jax.dtypes.canonicalize_dtype(kind[1])
        elif slot.own_axes:
            # The series of one object (dates and amounts, say) share their last axis.
            kin = [i for i, s in enumerate(slots) if s.parent == slot.parent and s.own_axes]
            last = _broadcast([shapes[i][-1:] for i in kin], [slots[i] for i in kin])
            batch, own = shape[:-1], last or (1,)
        else:
            batch, own = shape, ()
        batches.append(batch)
        owns.append(own)
        dtypes.append(dtype)
    return Layout(treedef, _broadcast(batches, list(slots)), tuple(owns), tuple(dtypes))


def lay_out(tree: Any) -> tuple[list[Any], Layout]:
    """A pytree's leaves, as Python numbers or arrays, and their layout."""
    leaves, treedef = jax.tree.flatten(tree)
    kinds: list[Any] = []
    for i, x in enumerate(leaves):
        if type(x) in (float, int, bool):
            kinds.append(None)
        else:
            if not isinstance(x, jax.Array):
                x = leaves[i] = np.asarray(x)
            kinds.append((x.shape, x.dtype, getattr(x, "weak_type", False)))
    return leaves, _layout(treedef, tuple(kinds), jax.enable_x64.value)
