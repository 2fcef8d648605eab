"""Levels of the stock that end an option or start it."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from ..limits import Limit, finite, not_negative
from ..numerics.pytrees import Numbers, RealValued, pytree, series


@pytree()
class Barrier(RealValued):
    lower: Numbers = 0.0
    upper: Numbers = math.inf
    rebate: Numbers = 0.0
    times: Numbers = series(default=None)


@pytree()
class KnockOut(Barrier):
    """A barrier that ends the option. The stock hits it by being on it or beyond it.

    An American option may be exercised at the barrier, just before it dies.

    Attributes:
        lower: the level below the stock, or 0 for none.
        upper: the level above the stock, or infinity for none.
        rebate: the cash that is paid at the moment of the hit.
        times: the dates on which the stock is watched, in years from now, with shape (..., date).
            Those in the past or after expiry are ignored. By default it is watched continuously.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=True, barrier=jp.KnockOut(lower=90.0))
    >>> print(f"{jp.price(option, jp.Market(spot=100.0, rate=0.05, vol=0.2)):.3f}")
    8.665
    """


@pytree()
class KnockIn(Barrier):
    """A barrier that starts the option, which cannot be exercised until the stock has hit it.

    Attributes:
        lower: the level below the stock, or 0 for none.
        upper: the level above the stock, or infinity for none.
        rebate: the cash that is paid at expiry if there was no hit.
        times: the dates on which the stock is watched, as for `KnockOut`.
    """


def levels(barrier: Barrier) -> tuple[Array, Array]:
    """The two levels, with an infinite one where there is none."""
    return jnp.where(barrier.lower == 0, -jnp.inf, barrier.lower), barrier.upper


def barrier_limits(barrier: Barrier, any_level: bool) -> Iterator[Limit]:
    lower, upper = barrier.lower, barrier.upper
    if not any_level:
        yield from not_negative("barrier.lower", lower)
    crossed = (upper <= lower) & ~((lower == 0) & any_level)
    yield Limit("barrier.upper", upper, crossed, "must be above barrier.lower")
    yield from not_negative("barrier.rebate", barrier.rebate)
    if barrier.times is not None:
        yield finite("barrier.times", barrier.times)
