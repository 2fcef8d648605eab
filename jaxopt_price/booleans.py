"""Fields that are true or false, however they are given."""

from dataclasses import replace
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from .limits import Limit, raise_first
from .runtime.programs import is_traced

T = TypeVar("T")


def with_booleans(record: T, field: str, marked: str) -> T:
    """Convert `field` to booleans. 1 and 0 are accepted, but not -1, which elsewhere means a put.

    Any other value raises a ValueError. If it is traced or NaN, the field `marked` becomes NaN.
    """
    given = getattr(record, field)
    if type(given) is bool or getattr(given, "dtype", None) == np.bool_:
        return record
    traced = is_traced(given)
    x = given if traced else np.asarray(given)
    if x.dtype.kind not in "biuf":
        raise ValueError(f"{field} must be True or False: got {given!r}")
    unknown = (x != 0) & (x != 1)
    if not traced:
        broken = (unknown & (x == x)).ravel()
        raise_first([Limit(field, x.ravel(), broken, "must be True or False")], x.shape)
    changes: dict[str, Any] = {field: x == 1}
    if traced or unknown.any():
        changes[marked] = jnp.where(unknown, jnp.nan, getattr(record, marked))
    return replace(record, **changes)  # type: ignore[type-var]
