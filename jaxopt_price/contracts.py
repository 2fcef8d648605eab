"""What is priced."""

from collections.abc import Iterator
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .limits import Limit, finite, not_negative, positive
from .numerics.pytrees import Numbers, flag, pytree, series
from .numerics.safe import at_least


@pytree()
class American:
    """Exercise at any time up to expiry."""


@pytree()
class European:
    """Exercise at expiry only."""


@pytree()
class Bermudan:
    """Exercise at `times` (years from now, on the last axis, in any order) and at expiry.

    A time of zero is now. Times in the past or after a contract's expiry do not count, so one
    schedule can serve many expiries, and schedules of different lengths can be padded. A time that
    is also an ex-date is open both just before the dividend and after it.
    """

    times: Numbers = series()


@pytree(kw_only=True)
class Option:
    """A call or a put, or an array of them. `expiry` is in years."""

    strike: Numbers
    expiry: Numbers
    is_call: Numbers = flag()
    exercise: American | European | Bermudan = American()


def sign(option: Option) -> Array:
    """+1 for a call and -1 for a put."""
    return jnp.where(option.is_call, 1, -1).astype(option.strike.dtype)


def payoff(option: Option, spot: Array) -> Array:
    """The value of exercising at `spot`, whose last axis is the contract."""
    side, strike = (jnp.broadcast_to(x, spot.shape) for x in (sign(option), option.strike))
    return at_least(side * (spot - strike), 0)


def aged_option(option: Option, years: Array) -> Option:
    """The same contract, `years` later."""
    exercise = option.exercise
    if isinstance(exercise, Bermudan):
        exercise = Bermudan(exercise.times - years[..., None])
    return replace(option, expiry=option.expiry - years, exercise=exercise)


def option_limits(option: Option, any_strike: bool = False) -> Iterator[Limit]:
    yield from (
        [finite("strike", option.strike)] if any_strike else positive("strike", option.strike)
    )
    yield from not_negative("expiry", option.expiry)
    if isinstance(option.exercise, Bermudan):
        yield finite("exercise.times", option.exercise.times)
