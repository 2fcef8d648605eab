"""European barriers and digitals in a flat market, by the method of images.

Lengths are logs of the stock over the spot, in standard deviations to expiry. Arrays are by
(image, contract). Exponents are sums of terms of one sign, so that they keep their digits at any
vol.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...contracts import AssetOrNothing, CashOrNothing, European, KnockIn, Option, payoff, sign
from ...contracts.barriers import levels
from ...market import Market
from ...numerics.normal import INV_SQRT_2PI, mills_ratio
from ...numerics.pytrees import pytree
from ...numerics.safe import at_least, floor_value_only, sqrt
from ..base import Evaluation, Method
from ..takes import Takes

# Once the deviation is this many times the corridor's width, all but 5e-11 of the paths have left
# it. Until then, this many images on either side are enough.
_EMPTIED, _IMAGES = 2.2, 7
# No path goes this many deviations beyond the mean.
_FAR = 12
# A rebate's exponent is imaginary under some negative rates. The rebate is smooth in its square,
# so it is extrapolated from these values above the least one.
_SQUARES, _LEAST_SQUARE = 0.05 * np.arange(4), 1e-3


def _tail(exponent: Array, d: Array) -> Array:
    """Φ(d) exp(exponent + d² / 2), less that exponential if d is positive."""
    size = jnp.where(d > 0, d, -d)
    ratio = mills_ratio(jnp.minimum(size, 36), negative=False) * 36 / jnp.maximum(size, 36)
    return jnp.where(d > 0, -INV_SQRT_2PI, INV_SQRT_2PI) * jnp.exp(exponent) * ratio


def _between(centre: Array, drift: Array, low: Array, high: Array) -> Array:
    """The mass between two ends of the image at `centre`, once it has drifted."""
    mean = centre + drift
    tails = (
        _tail(-((y - drift) ** 2 + at_least(centre * (centre - 2 * y), 0)) / 2, y - mean)
        for y in (high, low)
    )
    inside = (high - mean > 0) & ~(low - mean > 0)
    weight = jnp.exp(jnp.where(inside, centre * drift, 0))
    return jnp.where(inside, weight, 0) + jnp.subtract(*tails)


def _survives(drift: Array, ends: tuple[Array, Array], low: Array, high: Array) -> Array:
    """The chance of ending between the `ends` without leaving the corridor."""
    shifts = 2 * np.arange(-_IMAGES, _IMAGES + 1, dtype=low.dtype)[:, None] * (high - low)[None]
    first, last = (jnp.where(x < low, low, jnp.where(x > high, high, x))[None] for x in ends)
    both = _between(jnp.concatenate([shifts, shifts + 2 * high[None]]), drift[None], first, last)
    return both[: len(shifts)].sum(axis=0) - both[len(shifts) :].sum(axis=0)


def _first_hit(drift: Array, interest: Array, level: Array, width: Array) -> Array:
    """The present value of 1, paid if the upper `level` is hit first, and before expiry."""
    shifts = 2 * np.arange(-_IMAGES, _IMAGES + 1, dtype=level.dtype)[:, None] * width[None]
    squares = _SQUARES.astype(level.dtype)
    lift = at_least(_LEAST_SQUARE - drift**2 - 2 * interest, 0)
    excess = (2 * interest + lift)[None, None] + squares[:, None, None]
    drift, level, shifts = drift[None, None], level[None, None], shifts[None]
    root, distance = jnp.sqrt(drift**2 + excess), abs(level + shifts)
    exponent = -((drift - level) ** 2 + shifts * (shifts + 2 * level) + excess) / 2
    lead = jnp.where(drift > 0, -excess / (abs(drift) + root), drift - root)
    reached = root > distance
    main = jnp.exp(jnp.where(reached, level * lead - root * (distance - level), 0))
    each = jnp.where(reached, main, 0) + _tail(exponent, root - distance)
    each += _tail(exponent, -root - distance)
    values = jnp.where(shifts < 0, -each, each).sum(axis=1)
    # Newton's forward differences.
    place, total = -lift / squares[1], jnp.zeros_like(lift)
    for k in reversed(range(len(squares))):
        total = jnp.diff(values, k, axis=0)[0] + total * (place - k) / (k + 1)
    return total


def _legs(option: Option) -> tuple[Array, Array]:
    """The shares and the cash that exercise delivers."""
    zero = jnp.zeros_like(option.strike)
    if isinstance(option.payoff, CashOrNothing):
        return zero, option.payoff.cash
    if isinstance(option.payoff, AssetOrNothing):
        return zero + 1, zero
    return sign(option), -sign(option) * option.strike


@pytree()
class Images(Method):
    """Reiner and Rubinstein's (1991) formulas, and Kunitomo and Ikeda's (1992) for two barriers."""

    takes: ClassVar[Takes] = Takes(
        exercise=(European,), barriers=("continuous",), payoffs=(CashOrNothing, AssetOrNothing)
    )

    @classmethod
    def standing_for(cls, method: Method) -> Method:
        return cls()

    def solve(self, option: Option, market: Market) -> Evaluation:
        expiry, spot, barrier = option.expiry, market.spot, option.barrier
        least = float(jnp.finfo(spot.dtype).eps) ** 0.75
        std = at_least(market.vol * sqrt(expiry), least)
        interest, income = market.rate * expiry, market.dividend_yield * expiry
        drift = (interest - income) / std - std / 2
        far, stock = abs(drift) + std + _FAR, jnp.maximum(spot, least**3 * option.strike)

        def length(level: Array) -> Array:
            real = (level > 0) & (level < jnp.inf)
            found = jnp.log(jnp.where(real, level, stock) / stock) / std
            return jnp.clip(jnp.where(real, found, jnp.where(level > 0, far, -far)), -far, far)

        strike, (shares, cash) = length(option.strike), _legs(option)
        ends = jnp.where(option.is_call, strike, -far), jnp.where(option.is_call, far, strike)
        delivered = shares * spot * jnp.exp(-income), cash * jnp.exp(-interest)
        plain = sum(
            x * _between(0 * std, drift + std * k, *ends)
            for k, x in zip((1, 0), delivered, strict=True)
        )
        now = payoff(option, spot)
        plain = jnp.where(expiry > 0, plain, now)
        if barrier is None:
            return Evaluation(price=plain)

        lower, upper = levels(barrier)
        hit = (spot <= lower) | (spot >= upper)
        low, high = jnp.where(hit, -1, length(lower)), jnp.where(hit, 1, length(upper))
        # A narrow corridor is empty before expiry, so its clock stops then.
        root = jnp.minimum(_EMPTIED * (high - low), 1)
        low, high, open_ = low / root, high / root, (root >= 1).astype(spot.dtype)
        out = sum(
            x * _survives((drift + std * k) * root, ends, low, high)
            for k, x in zip((1, 0), delivered, strict=True)
        )
        out = jnp.where(expiry > 0, open_ * out, now)
        if isinstance(barrier, KnockIn):
            missed = jnp.where(
                expiry > 0, open_ * _survives(drift * root, (low, high), low, high), 1
            )
            value = jnp.where(
                hit, plain, plain - out + barrier.rebate * jnp.exp(-interest) * missed
            )
        else:
            sides = ((drift * root, high), (-drift * root, -low))
            paid = sum(_first_hit(x, interest * root**2, level, high - low) for x, level in sides)
            value = jnp.where(
                hit, barrier.rebate, out + jnp.where(expiry > 0, barrier.rebate * paid, 0)
            )
        return Evaluation(price=floor_value_only(value, 0 * value))
