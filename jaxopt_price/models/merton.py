"""Merton's normal jumps."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from ..limits import Limit, finite, not_negative
from ..numerics.complex_pairs import complex_exp
from ..numerics.normal import cdf
from ..numerics.pytrees import Numbers, pytree
from .interfaces import Jumps


@pytree()
class MertonJumps(Jumps):
    """Merton (1976): jumps whose size in the log of the stock is normal.

    With `Heston` as the vol, this is the model of Bates (1996).

    Attributes:
        intensity: the expected number of jumps in a year.
        mean: the mean of a jump in the log of the stock.
        vol: the standard deviation of one jump.

    >>> import jaxopt_price as jp
    >>> jumps = jp.MertonJumps(intensity=0.1, mean=-0.9, vol=0.45)
    >>> call = jp.Option(strike=100.0, expiry=0.25, is_call=True, exercise=jp.European())
    >>> print(f"{jp.price(call, jp.Market(spot=100.0, rate=0.05, vol=0.15, jumps=jumps)):.5f}")
    4.39125
    """

    intensity: Numbers
    mean: Numbers
    vol: Numbers

    def limits(self, field: str) -> Iterator[Limit]:
        yield from super().limits(field)
        yield finite(f"{field}.mean", self.mean)
        yield from not_negative(f"{field}.vol", self.vol)

    def characteristic(self, u: Array) -> Array:
        return complex_exp(u * (1j * self.mean - u * self.vol**2 / 2))

    def partial_moment(self, power: int, size: Array) -> Array:
        gap, is_random = size - self.mean - power * self.vol**2, self.vol > 0
        share = jnp.where(is_random, cdf(gap / jnp.where(is_random, self.vol, 1)), gap >= 0)
        return jnp.exp(power * (self.mean + power * self.vol**2 / 2)) * share

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mean + self.vol * jax.random.normal(key, shape, self.vol.dtype)
