"""Term structures of rate, yield and vol.

The functions take a flat number or a curve, and times whose last axis is the contract.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..limits import Limit, finite, not_negative, positive
from ..numerics.pytrees import Numbers, pytree, series
from .model import Model

# Years between the pillars that pad a curve, which puts them beyond any expiry.
_FAR = 1_000


def accumulate(times: Array, totals: Array, start: Array, t: Array) -> Array:
    """The increase over [start, start + t] of `totals`, interpolated linearly from the origin."""
    if times.shape[-1] == 1:
        return jnp.broadcast_to(totals[:, 0] / times[:, 0], t.shape) * t
    slopes = jnp.diff(totals, prepend=0) / jnp.diff(times, prepend=0)

    def total(at: Array) -> Array:
        first, kinks, turns = (
            jnp.expand_dims(x, range(at.ndim - 1))
            for x in (slopes[:, 0], times[:, :-1], jnp.diff(slopes))
        )
        past = at[..., None] - kinks
        return first * at + jnp.sum(jnp.where(past > 0, past, 0) * turns, axis=-1)

    start = jnp.broadcast_to(start, t.shape)
    return total(start + t) - total(start)


def _pillar_limits(field: str, times: Any, start: Any) -> Iterator[Limit]:
    if not times.shape[-1]:
        raise ValueError(f"{field}.times is empty: a curve needs at least one pillar")
    yield from positive(f"{field}.times", times)
    yield Limit(f"{field}.times", times[:, :-1], times[:, 1:] <= times[:, :-1], "must increase")
    yield finite(f"{field}.start", start)


@pytree()
class RateCurve(Model):
    """A term structure of interest rates or dividend yields.

    The forward rate is constant between pillars, and the last forward rate continues beyond them.

    Attributes:
        times: the pillars in years from the curve's date, positive and increasing, with shape (...,
            pillar).
        rates: the continuously compounded zero rates to those times, as decimals, with shape (...,
            pillar).
        start: the years that have passed since the curve's date.
    """

    times: Numbers = series()
    rates: Numbers = series()
    start: Numbers = 0.0

    def moved(self, level: Array, years: Array) -> Self:
        return replace(self, rates=self.rates + level[..., None], start=self.start + years)

    def limits(self, field: str) -> Iterator[Limit]:
        yield from _pillar_limits(field, self.times, self.start)
        yield finite(f"{field}.rates", self.rates)


def lengthened(curve: RateCurve, pillars: int, xp: Any) -> RateCurve:
    """The same curve on more `pillars`, by extrapolation. `xp` is `numpy` or `jax.numpy`."""
    times, rates = xp.broadcast_arrays(xp.atleast_1d(curve.times), xp.atleast_1d(curve.rates))
    steps = xp.arange(1, pillars - times.shape[-1] + 1).reshape((1,) * (times.ndim - 1) + (-1,))
    later, totals = times[..., -1:] + _FAR * steps, times * rates
    forward = (xp.diff(totals, prepend=0) / xp.diff(times, prepend=0))[..., -1:]
    carried = (totals[..., -1:] + forward * _FAR * steps) / later
    joined = (xp.concatenate(x, axis=-1) for x in ((times, later), (rates, carried)))
    return RateCurve(*joined, curve.start)  # type: ignore[call-arg]


class VarianceCurve(Model):
    """A vol whose total variance is linear between `times`. `start` years have already passed."""

    times: Numbers
    start: Numbers

    @abstractmethod
    def totals(self) -> Array:
        """The total variance at `times`."""


@pytree()
class VolCurve(VarianceCurve):
    """A term structure of Black-Scholes vols.

    The forward variance is constant between pillars, and the last forward variance continues beyond
    them. Total variance must not fall from one pillar to the next.

    Attributes:
        times: the pillars in years from the curve's date, positive and increasing, with shape (...,
            pillar).
        vols: the annual vols to those times, as decimals, with shape (..., pillar).
        start: the years that have passed since the curve's date.
    """

    times: Numbers = series()
    vols: Numbers = series()
    start: Numbers = 0.0

    def totals(self) -> Array:
        return self.vols**2 * self.times

    def moved(self, level: Array, years: Array) -> Self:
        return replace(self, vols=self.vols + level[..., None], start=self.start + years)

    def limits(self, field: str) -> Iterator[Limit]:
        yield from _pillar_limits(field, self.times, self.start)
        yield from not_negative(f"{field}.vols", self.vols)
        total = self.totals()
        falls = total[:, 1:] < total[:, :-1] * (1 - 1e-6)  # a flat stretch may round downwards
        rule = "must not fall so fast that total variance falls"
        yield Limit(f"{field}.vols", self.vols[:, :-1], falls, rule)


def accrued(rate: Any, t: Array) -> Array:
    """The integral of a rate or yield from now to `t`."""
    if isinstance(rate, RateCurve):
        return accumulate(rate.times, rate.rates * rate.times, rate.start, t)
    return jnp.broadcast_to(rate, t.shape) * t


def forward_range(rate: Any) -> tuple[Array, Array]:
    """The least and the greatest forward rate of each contract."""
    if not isinstance(rate, RateCurve):
        return rate, rate
    forwards = jnp.diff(rate.rates * rate.times, prepend=0) / jnp.diff(rate.times, prepend=0)
    return forwards.min(axis=-1), forwards.max(axis=-1)


def variance(vol: Any, t: Array) -> Array:
    """The integral of the squared vol from now to `t`."""
    if isinstance(vol, VarianceCurve):
        return accumulate(vol.times, vol.totals(), vol.start, t)
    return jnp.broadcast_to(vol * vol, t.shape) * t
