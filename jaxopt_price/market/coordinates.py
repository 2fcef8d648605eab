"""The coordinate in which a model's vol acts: the log of the stock, or its price."""

import math
from typing import Any


class Coordinate:
    """The log of the stock. The methods work on NumPy arrays and on JAX's."""

    lowest: float = 0  # the least price of the stock

    def price_scale(self, strike: Any, spot: Any) -> Any:
        """The size of a contract's prices, by which errors are judged."""
        return strike

    def vol_scale(self, price: Any) -> Any:
        """What a vol of 100% comes to at this price."""
        return price**0


class Price(Coordinate):
    """The price itself, which may be negative."""

    lowest = -math.inf

    def price_scale(self, strike: Any, spot: Any) -> Any:
        return abs(strike) + abs(spot)

    def vol_scale(self, price: Any) -> Any:
        return price


LOG, PRICE = Coordinate(), Price()
