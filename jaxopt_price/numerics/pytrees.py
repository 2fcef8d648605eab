"""Frozen dataclasses that are pytrees, and know which of their axes are batch axes."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey

T = TypeVar("T")

# Callers give a number, a list or any array; inside a method it is always a jax.Array.
Numbers: TypeAlias = Any

_ARRAYS = np.ndarray, np.generic, jax.Array


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a `pytree` as a fixed setting, such as a size or a choice.

    Its value must be hashable. It is part of the compiled program, so each value compiles anew.

    Args:
        default: the field's default value. Without one, the field is required.

    Returns:
        A dataclass field, as in `steps: int = static(default=100)`.
    """
    return dataclasses.field(default=default, metadata={"static": True})


def series(*, default: Any = dataclasses.MISSING) -> Any:
    """A leaf whose last axis belongs to one contract (its dates, say), not to the batch."""
    return dataclasses.field(default=default, metadata={"own_axes": 1})


def shared(*, default: Any = dataclasses.MISSING) -> Any:
    """A pytree that has no batch axes: every contract sees all of it."""
    return dataclasses.field(default=default, metadata={"own_axes": None})


def flag(*, default: Any = dataclasses.MISSING) -> Any:
    """A leaf of booleans."""
    return dataclasses.field(default=default, metadata={"dtype": np.bool_})


def switch(*, default: bool) -> Any:
    """Like `flag`, but a plain True or False is static, so that `grad` and `vmap` skip it."""
    return dataclasses.field(default=default, metadata={"dtype": np.bool_, "switch": True})


def is_static(field: dataclasses.Field, value: Any) -> bool:
    return "static" in field.metadata or ("switch" in field.metadata and type(value) is bool)


def as_leaf(x: Any) -> Any:
    """Turn a list, or a column of a data frame, into one array.

    Left alone, JAX would take each item of a list for a leaf, and `jit` would refuse a column.
    """
    if not isinstance(x, list | tuple | range) and not hasattr(type(x), "to_numpy"):
        return x
    traced = any(isinstance(item, jax.core.Tracer) for item in jax.tree.leaves(x))
    return jnp.asarray(x) if traced else np.asarray(x)


class RealValued:
    """A `pytree` whose whole numbers become floats, so that `grad` accepts `Market(spot=100)`.

    One that holds nothing but Python integers is left alone, since it may be `in_axes` for `vmap`.
    """

    _reals: ClassVar[tuple[str, ...]] = ()  # the fields that are not static, shared or flags


def _has_integers(x: Any) -> bool:
    if isinstance(x, RealValued):
        return any(_has_integers(getattr(x, name)) for name in x._reals)
    return type(x) is int or (isinstance(x, _ARRAYS) and getattr(x.dtype, "kind", "") in ("i", "u"))


def _as_real(x: Any) -> Any:
    if not _has_integers(x):
        return x
    if isinstance(x, RealValued):
        x = copy.copy(x)
        vars(x).update({name: _as_real(getattr(x, name)) for name in x._reals})
        return x
    if isinstance(x, jax.Array):
        return jax.lax.convert_element_type(x, float)  # weakly typed, so it sets no precision
    return x.astype(float) if isinstance(x, np.ndarray) else float(x)


def _holds_numbers(node: Any) -> bool:
    return any(isinstance(x, (float, *_ARRAYS)) for x in jax.tree.leaves(vars(node)))


def _register_with_switches(cls: Any) -> None:
    fields = dataclasses.fields(cls)

    def flatten(node: Any) -> tuple[list[Any], Any]:
        values = [(field, getattr(node, field.name)) for field in fields]
        fixed = tuple((field.name, x) for field, x in values if is_static(field, x))
        keyed = [(GetAttrKey(field.name), x) for field, x in values if not is_static(field, x)]
        return keyed, fixed

    def unflatten(fixed: Any, children: Any) -> Any:
        given = dict(fixed)
        names = (field.name for field in fields if field.name not in given)
        return cls(**given, **dict(zip(names, children, strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def _register(cls: type[T], kw_only: bool) -> type[T]:
    own_post_init = getattr(cls, "__post_init__", None)
    arrays: list[str] = []
    is_real = issubclass(cls, RealValued)

    def post_init(self: Any) -> None:
        for name in arrays:
            object.__setattr__(self, name, as_leaf(getattr(self, name)))
        if is_real and _has_integers(self) and _holds_numbers(self):
            vars(self).update(vars(_as_real(self)))
        if own_post_init:
            own_post_init(self)

    cls.__post_init__ = post_init  # type: ignore[attr-defined]
    cls = dataclasses.dataclass(frozen=True, kw_only=kw_only)(cls)
    for field in dataclasses.fields(cls):  # type: ignore[arg-type]
        whole = field.metadata.keys() & {"static", "nested"}
        if not whole and field.metadata.get("own_axes", 0) is not None:
            arrays.append(field.name)
    if is_real:
        flags = {x.name for x in dataclasses.fields(cls) if "dtype" in x.metadata}  # type: ignore[arg-type]
        cls._reals = tuple(name for name in arrays if name not in flags)  # type: ignore[attr-defined]
    if any("switch" in field.metadata for field in dataclasses.fields(cls)):  # type: ignore[arg-type]
        _register_with_switches(cls)
        return cls
    return jax.tree_util.register_dataclass(cls)


@dataclass_transform(frozen_default=True, field_specifiers=(static, series, shared, flag, switch))
def pytree(*, kw_only: bool = False) -> Callable[[type[T]], type[T]]:
    """Make a class a frozen dataclass and register it with JAX, as in `@pytree()`.

    Each field holds numbers that broadcast with the contracts, unless it is declared `static`. A
    list or a data frame's column becomes an array. JAX rebuilds instances around placeholders, so
    `__post_init__` may check only static fields.

    Args:
        kw_only: whether the fields must be given by keyword.

    Returns:
        The class decorator.
    """
    return lambda cls: _register(cls, kw_only)
