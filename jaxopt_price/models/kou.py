"""Kou's double exponential jumps."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from ..limits import Limit, positive
from ..numerics.exponentials import exprel
from ..numerics.pytrees import Numbers, pytree
from .interfaces import Jumps


@pytree()
class KouJumps(Jumps):
    """Kou (2002): jumps whose size in the log of the stock is exponential, up or down.

    Attributes:
        intensity: the expected number of jumps in a year.
        up_probability: the chance that a jump is upwards.
        up_mean: the mean of an upward jump, Kou's 1 / η₁. It must lie between 0 and 1.
        down_mean: the mean size of a downward jump, Kou's 1 / η₂. It must be positive.

    >>> import jaxopt_price as jp
    >>> jumps = jp.KouJumps(intensity=1.0, up_probability=0.4, up_mean=0.1, down_mean=0.2)
    >>> call = jp.Option(strike=98.0, expiry=0.5, is_call=True, exercise=jp.European())
    >>> print(f"{jp.price(call, jp.Market(spot=100.0, rate=0.05, vol=0.16, jumps=jumps)):.5f}")
    9.14732
    """

    intensity: Numbers
    up_probability: Numbers
    up_mean: Numbers
    down_mean: Numbers

    def limits(self, field: str) -> Iterator[Limit]:
        yield from super().limits(field)
        probability = self.up_probability
        rule = "must lie between 0 and 1"
        yield Limit(
            f"{field}.up_probability", probability, (probability < 0) | (probability > 1), rule
        )
        yield from positive(f"{field}.up_mean", self.up_mean)
        rule = "must be below 1, or else the stock's expected value is infinite"
        yield Limit(f"{field}.up_mean", self.up_mean, self.up_mean >= 1, rule)
        yield from positive(f"{field}.down_mean", self.down_mean)

    def characteristic(self, u: Array) -> Array:
        up = self.up_probability
        return up / (1 - 1j * u * self.up_mean) + (1 - up) / (1 + 1j * u * self.down_mean)

    def partial_moment(self, power: int, size: Array) -> Array:
        fall, rise = jnp.where(size < 0, size, 0), jnp.where(size < 0, 0, size)
        down = jnp.exp((power + 1 / self.down_mean) * fall) / (1 + power * self.down_mean)
        up = rise / self.up_mean * exprel((power - 1 / self.up_mean) * rise)
        return (1 - self.up_probability) * down + self.up_probability * up

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        side, size = jax.random.uniform(key, (2, *shape), self.up_mean.dtype)
        mean = jnp.where(side < self.up_probability, self.up_mean, -self.down_mean)
        return -mean * jnp.log1p(-size)
