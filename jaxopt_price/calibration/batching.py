"""Pad ragged data, such as the quotes of many expiries, so that one compiled program takes it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from ..numerics.layout import lay_out
from ..numerics.pytrees import Numbers, pytree, series
from ..runtime.batch import map_rows


class Groups:
    """Reductions over items that are sorted by their group number, `ids`.

    Any of the `count` groups may be empty. `places` are the items' positions within their groups.
    """

    def __init__(self, ids: np.ndarray, count: int) -> None:
        self.ids, self.count = ids, count
        self.sizes = np.bincount(ids, minlength=count)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.places = np.arange(len(ids)) - self.starts[ids]

    @classmethod
    def of_runs(cls, *keys: np.ndarray) -> Self:
        """Make a group of each run of consecutive items that agree in every key."""
        first = np.ones(len(keys[0]), bool)
        first[1:] = np.any([x[1:] != x[:-1] for x in keys], axis=0)
        return cls(np.cumsum(first) - 1, int(first.sum()))

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.ids, values, self.count).astype(float)

    def any(self, values: np.ndarray) -> np.ndarray:
        return self.sum(values) > 0

    def max(self, values: np.ndarray) -> np.ndarray:
        largest = np.full(self.count, -np.inf)
        np.maximum.at(largest, self.ids, values)
        return largest

    def min(self, values: np.ndarray) -> np.ndarray:
        return -self.max(-values)

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """Return each item's rank by `values` within its group, with NaN last."""
        ranks = np.empty_like(self.places)
        ranks[np.lexsort((values, self.ids))] = self.places
        return ranks

    def median(self, values: np.ndarray) -> np.ndarray:
        """Return each group's median, ignoring NaN. A group with no values gives NaN."""
        known = self.sum(~np.isnan(values)).astype(int)
        ordered = np.append(values[np.lexsort((values, self.ids))], np.nan)
        middle = (np.where(known > 0, self.starts + x // 2, -1) for x in (known - 1, known))
        return np.mean([ordered[x] for x in middle], axis=0)

    def table(self, values: np.ndarray, width: int = 0, fill: Any = np.nan) -> np.ndarray:
        """Lay out `values` with a row for each group, by default as wide as the largest."""
        table = np.full((self.count, width or self.sizes.max(initial=0)), fill, values.dtype)
        table[self.ids, self.places] = values
        return table

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[i : i + n] for i, n in zip(self.starts, self.sizes, strict=True)]


def by_kind(wanted: Any, *traits: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Yield the `wanted` rows that share all their `traits`, and those. Each kind is one program.

    The traits are flags or small whole numbers, and the last counts most in the order.
    """
    kinds = np.ravel_multi_index(traits[::-1], [int(x.max(initial=0)) + 1 for x in traits[::-1]])
    kinds = np.where(wanted, kinds, -1)
    for kind in np.flatnonzero(np.bincount(kinds + 1)[1:]):
        rows = np.flatnonzero(kinds == kind)
        yield rows, *(x[rows[0]].item() for x in traits)


def map_points(fn: Callable[..., Any], given: Any, points: np.ndarray, tile: int) -> Any:
    """Map `fn(given, points)` over rows, and return NumPy arrays."""
    if np.ndim(points) == 0 and not lay_out(given)[1].batch:  # spare one point its own program
        return jax.tree.map(lambda y: y[0], map_points(fn, given, np.reshape(points, 1), tile))
    return jax.tree.map(np.asarray, map_rows(fn, (given, points), tile))


@pytree()
class _Vector:
    values: Numbers = series()


def _on_rows(fn: Callable[..., Any], treedef: Any, *leaves: Any) -> Any:
    rows = treedef.unflatten(x.values if isinstance(x, _Vector) else x for x in leaves)
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(fn)(*rows)
    return jax.tree.map(lambda y: y[None], fn(*jax.tree.map(lambda x: x[0], rows)))


@functools.cache
def _of_rows(fn: Callable[..., Any], treedef: Any) -> Callable[..., Any]:
    return functools.partial(_on_rows, fn, treedef)


def map_padded(fn: Callable[..., Any], *rows: Any) -> Any:
    """Apply `fn` to each row of some NumPy arrays, whose rows are numbers or vectors.

    One compiled program serves any number of rows. Each core of a CPU takes one row at a time, so
    that a row pays only for its own iterations, while an accelerator takes them all at once.
    Integers reach `fn` as floats, and the results are NumPy arrays.
    """
    leaves, treedef = jax.tree.flatten(rows)
    vectors = tuple(_Vector(x) if x.ndim > 1 else x for x in leaves)
    return jax.tree.map(np.asarray, map_rows(_of_rows(fn, treedef), vectors, 1))
