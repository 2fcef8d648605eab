"""The value of exercising at a flat or two-step trigger.

The papers price a call. In this module that call has strike 1 and expiry 1, and the spot and the
triggers are logs.
"""

import math
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...numerics import bivariate
from ...numerics.exponentials import exprel
from ...numerics.pytrees import pytree, static
from ..base import Method
from ..integral.put import Put
from .approximation import Approximation, larger_root

_SPLIT = (math.sqrt(5) - 1) / 2  # when the trigger steps down


class _Call(NamedTuple):
    rate: Array
    carry: Array
    total_std: Array
    excess: Array  # β - 1, where spot**β discounted is a martingale


class _Claims(NamedTuple):
    """Stacked claims to exp(power * (spot - anchor)), paid if the spot ends below `cap`."""

    power: Array
    anchor: Array
    cap: Array
    growth: Array  # the discounted payment's expected growth a year


def _trigger(call: _Call, time: float, revised: bool) -> Array:
    """The log of the trigger B0 + (B∞ - B0)(1 - exp(h)).

    B0 is the exercise boundary at expiry, and B∞ is the perpetual one.
    """
    dividend = call.rate - call.carry
    high = (call.carry > 0) & (dividend > 0)
    first = jnp.where(high, call.rate, 1) / jnp.where(high, dividend, 1)
    # B∞ - B0 = gap / excess, where the gap is written so that nothing cancels or overflows.
    drift = call.carry + call.total_std**2 * (1 + call.excess) / 2
    gap = jnp.where(high, call.total_std**2 * (1 + call.excess) / jnp.where(high, 2 * drift, 1), 1)
    reach = call.carry * time + 2 * call.total_std * math.sqrt(time)
    if revised:
        # With negative carry the reach peaks and falls again, but the two-step formula needs the
        # trigger to rise with the time left, as the true boundary does. So it stays at its peak.
        past = call.carry * math.sqrt(time) < -call.total_std
        reach = jnp.where(past, call.total_std**2 / jnp.where(past, -call.carry, 1), reach) / first
    else:
        reach = jnp.where(reach > 0, reach, 0) * first  # never below the strike
    return jnp.log(first + reach * exprel(-reach * call.excess / gap))


def _claims(call: _Call, caps: tuple[Array, Array], triggers: tuple[Array, ...]) -> _Claims:
    """The stock and cash below each cap, then for each trigger a claim that is worth 1 there."""
    zero = jnp.zeros_like(call.rate)
    stock, cash = (zero + 1, zero, call.carry - call.rate), (zero, zero, -call.rate)
    rows = [(p, a, cap, g) for cap in caps for p, a, g in (stock, cash)]
    rows += [(1 + call.excess, trigger, trigger, zero) for trigger in triggers]
    return _Claims(*(jnp.stack(column) for column in zip(*rows, strict=True)))


def _drift(call: _Call, claims: _Claims) -> tuple[Array, Array]:
    """The log spot's drift in each claim's own measure, and its exponent of reflection."""
    variance = call.total_std[None] ** 2
    drift = call.carry[None] + (claims.power - 0.5) * variance
    return drift, 2 * drift / variance


def _one_barrier(call: _Call, claims: _Claims, spot: Array, barrier: Array, time: float) -> Array:
    """The papers' φ: the claims paid at `time`, unless the spot has touched the barrier."""
    (drift, kappa), spot, barrier = _drift(call, claims), spot[None], barrier[None]
    size = claims.growth * time + claims.power * (spot - claims.anchor)
    room = jnp.stack([claims.cap - x - drift * time for x in (spot, 2 * barrier - spot)])
    direct, image = bivariate.scaled_cdf(
        room / (call.total_std[None, None] * math.sqrt(time)),
        jnp.stack([size, size + kappa * (barrier - spot)]),
    )
    return direct - image


def _two_barriers(call: _Call, claims: _Claims, spot: Array, early: Array, late: Array) -> Array:
    """The papers' ψ: as φ at expiry, with one barrier before the split and another after."""
    (drift, kappa), spot, early, late = _drift(call, claims), spot[None], early[None], late[None]
    size = claims.growth + claims.power * (spot - claims.anchor)
    terms = []
    for start, weight in ((spot, size), (2 * early - spot, size + kappa * (early - spot))):
        terms.append((late - start - drift * _SPLIT, claims.cap - start - drift, weight))
        mirrored = claims.cap - (2 * late - start) - drift
        terms.append((late - start + drift * _SPLIT, mirrored, weight + kappa * (late - start)))
    a, b, log_scale = (jnp.stack(column) for column in zip(*terms, strict=True))
    total_std, root = call.total_std[None, None], math.sqrt(_SPLIT)
    rho = jnp.array([root, -root, root, -root], a.dtype)[:, None, None]
    probability = bivariate.cdf(a / (total_std * root), b / total_std, rho, log_scale)
    return probability[0] - probability[1] - probability[2] + probability[3]


def _between(values: Array) -> Array:
    """The payoff between the two caps of `_claims`."""
    return values[0] - values[1] - values[2] + values[3]


@pytree()
class BjerksundStensland(Approximation):
    """Bjerksund and Stensland's closed-form lower bounds on an American option's value.

    It takes a flat market without cash dividends, and prices a put as a call by put-call symmetry.
    `evaluate` adds `.critical_spot`, the spot at which exercise begins.

    Attributes:
        version: 1993 for one flat exercise trigger, or 2002 for a trigger with two steps.

    Raises:
        ValueError: for any other version.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=40.0, expiry=0.75, is_call=True)
    >>> market = jp.Market(spot=42.0, rate=0.04, dividend_yield=0.08, vol=0.35)
    >>> print(f"{jp.price(option, market, jp.BjerksundStensland(version=1993)):.4f}")
    5.2704
    """

    version: Literal[1993, 2002] = static(default=2002)

    def __post_init__(self) -> None:
        if self.version not in (1993, 2002):
            raise ValueError(f"version must be 1993 or 2002: got {self.version!r}")

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"bjerksund-stensland": cls(), "bjerksund-stensland-1993": cls(1993)}

    def _held(self, put: Put, is_call: Array, depth: Array) -> tuple[Array, Array]:
        variance, carry, two_steps = put.s**2, put.q - put.r, self.version == 2002
        call = _Call(put.q, carry, put.s, larger_root(variance, carry + variance / 2, put.r))
        early, strike = _trigger(call, 1, two_steps), jnp.zeros_like(depth)
        spot = jnp.where(depth < early, depth, early)
        if two_steps:
            late = _trigger(call, _SPLIT, True)
            claims = _claims(call, (early, late), (early, late))
            first = _one_barrier(call, claims, spot, early, _SPLIT)
            second = _two_barriers(call, _claims(call, (late, strike), (late,)), spot, early, late)
            rest = jnp.expm1(late) * (first[5] - second[4]) + _between(second)
        else:
            first = _one_barrier(call, _claims(call, (early, strike), (early,)), spot, early, 1)
            rest = jnp.zeros_like(depth)
        touches = jnp.exp((1 + call.excess) * (spot - early)) - first[4]
        value = jnp.expm1(early) * touches + _between(first) + rest
        return put.spot * value, early
