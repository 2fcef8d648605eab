"""What a pricing method is."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar, NoReturn

import jax
import numpy as np
from jax import Array

from ..contracts import Option
from ..limits import Limit, UnsupportedError
from ..market import Market
from ..market.curves import VarianceCurve
from ..models.interfaces import LocalVarianceModel, NonlinearVol
from ..numerics.pytrees import pytree
from .derivatives import Greeks, differentiate
from .takes import Needs, Takes, needs_of

# What reaches a method that has a `check` and no declaration. It must never grow: such a method
# would ignore what its `check` has not heard of.
_FOR_CHECK = Takes(
    vols=(float, VarianceCurve, LocalVarianceModel, NonlinearVol),
    rate_curves=True,
    dividends=("spot", "escrowed"),
)


@pytree(kw_only=True)
class Evaluation:
    """A price. Methods extend this with their diagnostics."""

    price: Array


class Method(ABC):
    """A way to price. A subclass is a `pytree` that declares what it `takes` and defines `solve`.

    Except in `check`, `tile` and `specialised`, every leaf of the method, the option and the
    market arrives broadcast, in the working precision, with one leading axis of contracts. Rows
    must not affect each other. A row may hold bad values or NaN; its result is replaced by NaN,
    so it need only not hang a loop.
    """

    takes: ClassVar[Takes] = Takes(vols=())

    # Whether gradients in many inputs are taken in reverse mode, which rules out `while_loop`.
    _reverse: ClassVar[bool] = False
    # Whether it takes contracts one at a time, so that implied vols are best sought in its kernel.
    _in_turn: ClassVar[bool] = False

    @classmethod
    def presets(cls) -> dict[str, "Method"]:
        """The names under which `--method` and `compare` offer this method."""
        return {}

    @classmethod
    def _lacks(cls, needs: Needs) -> str | None:
        """What it cannot price, by its declaration."""
        lack = cls.takes._lacks(needs)
        deciding = next(x for x in cls.__mro__ if {"takes", "check"} & {*vars(x)})
        leaves_it_to_check = "takes" not in vars(deciding)
        return _FOR_CHECK._lacks(needs) if lack and leaves_it_to_check else lack

    def check(self, option: Option, market: Market) -> None:
        """Refuse what `takes` does not list. Extend it to `refuse` more, as for some settings."""
        if self.takes.vols and (lack := self.takes._lacks(needs_of(option, market))):
            self.refuse(f"price {lack}", "the default method")

    def limits(self, option: Option, market: Market) -> Iterable[Limit]:
        """The values that this method refuses."""
        return ()

    @abstractmethod
    def solve(self, option: Option, market: Market) -> Evaluation:
        """Price rows of contracts, with correct first and second derivatives."""

    def price(self, option: Option, market: Market) -> Array:
        """The price alone. Override it if the diagnostics cost time inside a loop."""
        return self.solve(option, market).price

    def tile(self) -> int:
        """How many contracts to work on at once, so that a CPU's cache holds them."""
        return 128

    def specialised(self, option: Option, market: Market) -> "Method":
        """A method that gives the same numbers for less work, judging by what is not traced."""
        return self

    def rough(self) -> "Method | None":
        """A much cheaper method with nearly the same prices, to start an implied vol from."""
        return None

    def two_passes(self) -> "tuple[Method, Method] | None":
        """Its own work as two methods: one that leaves a few rows NaN, and one for those rows.

        A plain call takes them in turn, and so compiles the second only if it is needed.
        """
        return None

    def price_error(self, option: Option) -> Array | float:
        """The usual size of its own error, if enough to leave some implied vols in doubt."""
        return 0.0

    def workload(self, option: Option, market: Market) -> np.ndarray | None:
        """A key, from NumPy rows, under which contracts that need the same work sort together."""
        return None

    def greeks(self, option: Option, market: Market, higher: bool) -> Greeks:
        return differentiate(self.price, option, market, higher, self._reverse)

    def ladder(self, option: Option, market: Market, spots: Array) -> Array:
        """Prices at `spots` (contract, rung). Override it to reuse one solve."""
        return jax.lax.map(lambda s: self.price(option, replace(market, spot=s)), spots.T).T

    def boundary(self, option: Option, market: Market, times: Array) -> tuple[Array, Array]:
        """The exercise region's edges, nearest the strike and furthest, at times to expiry.

        `times` and both results are (contract, time). An edge that does not exist is 0 for a put
        and infinity for a call.
        """
        self.refuse("give an exercise boundary", "IntegralEquation or FiniteDifference")

    def refuse(self, what: str, instead: str = "FiniteDifference") -> NoReturn:
        raise UnsupportedError(f"{type(self).__name__} cannot {what}: use {instead}")
