"""Vol that depends on spot and time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..limits import Limit, finite
from ..numerics.closures import closure_converted, is_tracing
from ..numerics.pytrees import Numbers, pytree, series, shared, static
from .interfaces import LocalVarianceModel

# The most closed-over numbers that are moved into `params`. Parameters are copied for each
# contract, so moving more would cost more memory than it saves.
_MAX_CLOSED_OVER = 1024


@pytree()
class LocalVol(LocalVarianceModel):
    """A vol that is a function of the stock price and the time.

    Define the function once. A new function object is compiled again, and so is a function that
    reads something which has changed since the last call.

    Attributes:
        function: `function(params, spot, time)` gives the annual vol as a decimal, for one spot and
            one time in years. JAX must be able to trace it.
        params: any pytree of numbers, shared by all contracts of a call. Values that you
            differentiate in or map over are best put here, though the function may close over them.
        shift: a parallel shift that is added to the vol. Vega is the slope in it.
        start: the years that are added to the time.
        times: the times at which the function jumps or bends, with shape (..., knot), in any order.
            The grid then steps on them, which makes prices and slopes more accurate.
    """

    function: Callable[[Any, Array, Array], Array] = static()
    params: Any = shared(default=None)
    shift: Numbers = 0.0
    start: Numbers = 0.0
    times: Numbers = series(default=None)

    def moved(self, level: Array, years: Array) -> Self:
        return replace(self, shift=self.shift + level, start=self.start + years)

    def limits(self, field: str) -> Iterator[Limit]:
        yield finite(f"{field}.shift", self.shift)
        yield finite(f"{field}.start", self.start)
        if self.times is not None:
            yield finite(f"{field}.times", self.times)

    def _sample_call(self) -> tuple[Any, ...]:
        """The function and its arguments, by which the runtime sees whether it has changed."""
        return self.function, self.params, 1.0, 1.0

    def _knots(self) -> Array | None:
        return None if self.times is None else self.times - self.start[:, None]

    def local_variance(self, spot: Array, time: Array) -> Array:
        return self._signed_vol(spot, time) ** 2

    def _signed_vol(self, spot: Array, time: Array) -> Array:
        vol = jax.vmap(self.function)(self.params, spot, time + self.start)
        return jnp.asarray(vol).astype(spot.dtype) + self.shift

    def _prepared(self) -> Self:
        """Move the traced values that the function closes over into `params`.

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
