"""Vol in units of price."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

from jax import Array

from ..limits import Limit, not_negative
from ..market.coordinates import PRICE, Coordinate
from ..market.model import Model
from ..numerics.pytrees import Numbers, pytree


@pytree()
class NormalVol(Model):
    """Bachelier (1900): the forward to the option's expiry is a Brownian motion.

    Give it as `Market.vol`. The spot and the strike may then be zero or negative.

    Attributes:
        vol: the normal vol, in units of price per square root of a year.

    >>> import jaxopt_price as jp
    >>> put = jp.Option(strike=-30.0, expiry=0.25, is_call=False, exercise=jp.European())
    >>> future = jp.Market(spot=-37.63, rate=0.02, vol=jp.NormalVol(40.0), is_future=True)
    >>> print(f"{jp.price(put, future):.3f}")
    12.306
    """

    vol: Numbers

    _coordinate: ClassVar[Coordinate] = PRICE

    def moved(self, level: Array, years: Array) -> Self:
        return replace(self, vol=self.vol + level)

    def limits(self, field: str) -> Iterator[Limit]:
        yield from not_negative(field, self.vol)

    def _at_flat_vol(self, vol: Any) -> Self:
        return replace(self, vol=vol)
