"""Option contracts and their exercise styles."""

from collections.abc import Iterator
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..limits import Limit, finite, not_negative, positive
from ..numerics.pytrees import Numbers, flag, pytree, series
from ..numerics.safe import at_least
from ..numerics.surrogate import slopes_only
from .barriers import KnockIn, KnockOut, barrier_limits
from .payoffs import AssetOrNothing, CashOrNothing, Payoff

_SECOND = 1 / (365.25 * 86_400)


@pytree()
class American:
    """Exercise at any time up to expiry."""


@pytree()
class European:
    """Exercise at expiry only."""


@pytree()
class Bermudan:
    """Exercise on given dates, and at expiry.

    Times in the past or after a contract's expiry are ignored, so one schedule can serve many
    expiries, and schedules of different lengths can be padded. If an exercise date is also an
    ex-date, the holder may exercise just before or just after the dividend.

    Attributes:
        times: the exercise dates in years from now, in any order, with shape (..., date). A time of
            zero allows exercise today.
    """

    times: Numbers = series()


@pytree(kw_only=True)
class Option:
    """A call or a put, or an array of them.

    Each number may be a scalar, a list or an array. They broadcast against each other and against
    the numbers of the `Market`, and results have the broadcast shape.

    Attributes:
        strike: the strike, in the currency of the spot. It must be positive, except under
            `NormalVol`.
        expiry: the time to expiry, in years. It must not be negative, but one within rounding of
            zero is zero.
        is_call: True (or 1) for a call, and False (or 0) for a put.
        exercise: `American()`, which is the default, `European()` or `Bermudan(times)`.
        barrier: a `KnockOut` or a `KnockIn`, if there is one.
        payoff: `CashOrNothing`, `AssetOrNothing` or a `Payoff`, in place of a call's or a put's.
    """

    strike: Numbers
    expiry: Numbers
    is_call: Numbers = flag()
    exercise: American | European | Bermudan = American()
    barrier: KnockOut | KnockIn | None = None
    payoff: CashOrNothing | AssetOrNothing | Payoff | None = None


def check_option_types(option: Option) -> None:
    for name, kinds, words in (
        ("exercise", American | European | Bermudan, "American(), European() or Bermudan(times)"),
        ("barrier", KnockOut | KnockIn | None, "KnockOut(...), KnockIn(...) or None"),
        ("payoff", CashOrNothing | AssetOrNothing | Payoff | None, "a value such as Payoff(fn)"),
    ):
        if not isinstance(given := getattr(option, name), kinds):
            raise TypeError(f"{name} must be {words}, not {given!r}")


def is_exotic(option: Option) -> bool:
    return option.barrier is not None or option.payoff is not None


def is_one_touch(option: Option) -> bool:
    is_digital = isinstance(option.payoff, CashOrNothing | AssetOrNothing)
    return is_digital and isinstance(option.exercise, American)


def sign(option: Option) -> Array:
    """+1 for a call and -1 for a put."""
    return jnp.where(option.is_call, 1, -1).astype(option.strike.dtype)


def payoff(option: Option, spot: Array) -> Array:
    """The value of exercising at once, if no barrier stands in the way.

    Args:
        option: the contracts, with arrays for fields, as `Method.solve` receives them.
        spot: an array of stock prices, with shape (..., contract).

    Returns:
        max(S - K, 0) for a call and max(K - S, 0) for a put, or what the option's own `payoff`
        gives, in the shape of `spot`.
    """
    if isinstance(option.payoff, Payoff):
        return option.payoff._at(spot)
    side, strike = (jnp.broadcast_to(x, spot.shape) for x in (sign(option), option.strike))
    gain = side * (spot - strike)
    if option.payoff is None:
        return at_least(gain, 0)
    is_cash = isinstance(option.payoff, CashOrNothing)
    paid = jnp.broadcast_to(option.payoff.cash, spot.shape) if is_cash else spot  # type: ignore[union-attr]
    return jnp.where(gain >= 0 if is_one_touch(option) else gain > 0, paid, 0)


def aged_option(option: Option, years: Array) -> Option:
    """The same contract, `years` later."""
    exercise = option.exercise
    if isinstance(exercise, Bermudan):
        exercise = Bermudan(exercise.times - years[..., None])
    barrier = option.barrier
    if barrier is not None and barrier.times is not None:
        barrier = replace(barrier, times=barrier.times - years[..., None])
    return replace(option, expiry=option.expiry - years, exercise=exercise, barrier=barrier)


def snapped_to_zero(years: Numbers) -> Numbers:
    """Zero for a time such as `n / 252 - n * (1 / 252)`, with its slopes. It may be a NumPy array.

    The margin covers a year that is counted down in days. A whole second to come is never dropped.
    """
    margin = 32 * float(jnp.finfo(years.dtype).eps)
    near = (years >= -max(margin, 1e-12)) & (years <= min(margin, 0.99 * _SECOND))
    if isinstance(years, np.ndarray):
        return np.where(near, 0, years)
    return jnp.where(near, slopes_only(years), years)


def with_snapped_expiry(option: Option) -> Option:
    return replace(option, expiry=snapped_to_zero(option.expiry))


def option_limits(option: Option, any_strike: bool = False) -> Iterator[Limit]:
    yield from (
        [finite("strike", option.strike)] if any_strike else positive("strike", option.strike)
    )
    yield from not_negative("expiry", option.expiry)
    if isinstance(option.exercise, Bermudan):
        yield finite("exercise.times", option.exercise.times)
    if option.barrier is not None:
        yield from barrier_limits(option.barrier, any_strike)
    if isinstance(option.payoff, CashOrNothing):
        yield from not_negative("payoff.cash", option.payoff.cash)
