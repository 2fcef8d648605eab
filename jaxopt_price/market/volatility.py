"""Vol that depends on spot and time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..limits import Limit, finite
from ..numerics.pytrees import Numbers, pytree, shared, static
from ..runtime.changes import Call, HasFunction
from .model import Model


@pytree()
class LocalVol(Model, HasFunction):
    """The vol `function(params, spot, time)`, written for one spot and one time in years.

    `params` is any pytree of numbers, shared by all contracts of a call. Whatever is to be
    differentiated or mapped over must be in it, not closed over. Define `function` once: a new
    function object compiles anew, and so does one that reads something which has changed since
    the last call. `shift` is added to the vol and `start` to the time.
    """

    function: Callable[[Any, Array, Array], Array] = static()
    params: Any = shared(default=None)
    shift: Numbers = 0.0
    start: Numbers = 0.0

    def moved(self, level: Array, years: Array) -> Self:
        return replace(self, shift=self.shift + level, start=self.start + years)

    def limits(self, field: str) -> Iterator[Limit]:
        yield finite(f"{field}.shift", self.shift)
        yield finite(f"{field}.start", self.start)

    def _sample_call(self) -> Call:
        return self.function, (self.params, 1.0, 1.0)


def local_vol(model: LocalVol, spots: Array, t: Array) -> Array:
    """The vol at `spots` (node, contract) and times `t` (contract)."""
    over_nodes = jax.vmap(model.function, in_axes=(None, 0, None))
    vols = jax.vmap(over_nodes, in_axes=(0, 1, 0), out_axes=1)(model.params, spots, t + model.start)
    return jnp.asarray(vols).astype(spots.dtype) + model.shift[None]
