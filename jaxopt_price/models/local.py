"""Vol that depends on spot and time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..limits import Limit, finite
from ..numerics.closures import closure_converted, is_tracing
from ..numerics.pytrees import Numbers, pytree, shared, static
from ..runtime.changes import Call, HasFunction
from .interfaces import LocalVarianceModel

# Parameters are copied for each contract, which for any more numbers would cost more than it saves.
_MAX_CLOSED_OVER = 1024


@pytree()
class LocalVol(LocalVarianceModel, HasFunction):
    """The vol `function(params, spot, time)`, written for one spot and one time in years.

    `params` is any pytree of numbers, shared by all contracts of a call. What is to be
    differentiated or mapped over is best put there, but may be closed over. Define `function`
    once: a new function object compiles anew, and so does one that reads something which has
    changed since the last call. `shift` is added to the vol and `start` to the time.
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

    def local_variance(self, spot: Array, time: Array) -> Array:
        vol = jax.vmap(self.function)(self.params, spot, time + self.start)
        return (jnp.asarray(vol).astype(spot.dtype) + self.shift) ** 2

    def _prepared(self) -> Self:
        """With the traced values that its function closes over among its `params`.

        Each contract then gets its own slopes in them, so a gradient's memory stays bounded.
        """
        if type(self) is not LocalVol or not is_tracing():
            return self
        explicit, hidden = closure_converted(self.function, self.params, 1.0, 1.0)
        if not 0 < sum(x.size for x in hidden) <= _MAX_CLOSED_OVER:
            return self
        # They must not lower the working precision.
        hidden = [x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in hidden]
        return replace(
            self, function=lambda both, *at: explicit(*both, *at), params=(hidden, self.params)
        )
