"""The default method for stock options: cash dividends and curves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

from jax import Array

from ...contracts import Option
from ...limits import Limit
from ...market import Market
from ...market.curves import VarianceCurve
from ...numerics.pytrees import Numbers, pytree
from ..base import Evaluation, Method
from ..derivatives import Greeks
from ..pde.finite_difference import FiniteDifference
from ..takes import EVERY_DIVIDEND, Takes
from . import derivatives
from .solve import Contract


@pytree()
class AdaptiveGrid(Method):
    """An explicit fourth-order grid, planned for each contract from its own dates and curves.

    It takes any exercise style, cash and proportional dividends in both models, and curves of rate,
    yield and vol.

    Attributes:
        fineness: a factor, from 0.5 to 4, on the number of nodes per standard deviation. The error
            falls, and the time rises, with about its cube. Changing it compiles nothing new.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=True)
    >>> dividends = jp.CashDividends(times=[0.25, 0.75], amounts=[2.0, 2.0])
    >>> market = jp.Market(spot=100.0, rate=0.05, vol=0.2, dividends=dividends)
    >>> print(f"{jp.price(option, market, jp.AdaptiveGrid()):.3f}")
    8.410
    """

    fineness: Numbers = 1.0

    takes: ClassVar[Takes] = Takes(
        vols=(float, VarianceCurve), rate_curves=True, dividends=EVERY_DIVIDEND
    )
    _reverse: ClassVar[bool] = True

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"adaptive-grid": cls()}

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        broken = (self.fineness < 0.5) | (self.fineness > 4)
        yield Limit("fineness", self.fineness, broken, "must lie between 0.5 and 4")

    def tile(self) -> int:
        return 16

    def _rough(self) -> Method:
        return AdaptiveGrid(0 * self.fineness + 0.5)

    def price_error(self, option: Option) -> Array:
        # The error falls with about the cube of the fineness.
        return 5e-7 * option.strike / self.fineness**3

    def _contracts(self, option: Option, market: Market, spots: Array) -> Contract:
        return Contract(option, replace(market, spot=None), spots, self.fineness)

    def ladder(self, option: Option, market: Market, spots: Array) -> Array:
        return derivatives.ladder(self._contracts(option, market, spots))

    def solve(self, option: Option, market: Market) -> Evaluation:
        price = derivatives.price(self._contracts(option, market, market.spot[:, None]))
        return Evaluation(price=price)

    def greeks(self, option: Option, market: Market, higher: bool) -> Greeks:
        return derivatives.greeks(self._contracts(option, market, market.spot[:, None]), higher)

    def boundary(self, option: Option, market: Market, times: Array) -> tuple[Array, Array]:
        return FiniteDifference().boundary(option, market, times)
