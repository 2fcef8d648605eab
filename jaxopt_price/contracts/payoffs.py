"""What exercise pays, if not the gain of a call or a put."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.pytrees import Numbers, RealValued, as_leaf, pytree, static


@pytree()
class CashOrNothing(RealValued):
    """A fixed sum, if the stock is above a call's strike or below a put's.

    With American exercise it is a one-touch, which pays as soon as the stock reaches the strike.

    Attributes:
        cash: the sum.

    >>> import jaxopt_price as jp
    >>> touch = jp.Option(strike=110.0, expiry=1.0, is_call=True, payoff=jp.CashOrNothing(10.0))
    >>> print(f"{jp.price(touch, jp.Market(spot=100.0, rate=0.05, vol=0.2)):.2f}")
    6.68
    """

    cash: Numbers = 1.0


@pytree()
class AssetOrNothing:
    """One unit of the stock, on the terms of `CashOrNothing`."""


@pytree()
class Payoff:
    """A payoff of your own. The option's `strike` then only says where the grid should be fine.

    Define the function once, since a new function object is compiled again.

    Attributes:
        fn: `fn(params, spot)` gives the amount that exercise pays at one spot. JAX must be able to
            trace it. It may jump, and it may be negative. The option's `is_call` plays no part.
        params: a number, or a tuple or dict of numbers. A list or an array in place of a number
            broadcasts with the contracts, and `fn` then gets one contract's value.

    >>> import jaxopt_price as jp
    >>> def straddle(strike, spot):
    ...     return abs(spot - strike)
    >>> both = jp.Payoff(straddle, 100.0)
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=True, payoff=both)
    >>> print(f"{jp.price(option, jp.Market(spot=100.0, rate=0.05, vol=0.2)):.1f}")
    16.4
    """

    fn: Callable[[Any, Array], Array] = static()
    params: Any = field(default=None, metadata={"nested": True})

    def __post_init__(self) -> None:
        params = jax.tree.map(as_leaf, self.params, is_leaf=lambda x: isinstance(x, list))
        object.__setattr__(self, "params", params)

    def _sample_call(self) -> tuple[Any, ...]:
        """The function and its arguments, by which the runtime sees whether it has changed."""
        return self.fn, jax.tree.map(lambda _: 1.0, self.params), 1.0

    def _at(self, spot: Array) -> Array:
        params = jax.tree.map(lambda x: jnp.broadcast_to(x, spot.shape).ravel(), self.params)
        paid = jnp.asarray(jax.vmap(self.fn)(params, spot.ravel()))
        return paid.astype(spot.dtype).reshape(spot.shape)
