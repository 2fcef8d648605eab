"""The base class of pricing methods."""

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

# The inputs that are passed to a method that defines `check` but not `takes`. This must never grow,
# since such a method would silently ignore inputs that its `check` does not know of.
_FOR_CHECK = Takes(
    vols=(float, VarianceCurve, LocalVarianceModel, NonlinearVol),
    rate_curves=True,
    dividends=("spot", "escrowed"),
)


@pytree(kw_only=True)
class Evaluation:
    """The result of `evaluate` and of `Method.solve`. A subclass adds a method's diagnostics.

    Attributes:
        price: the value of each option, in the currency of the spot.
    """

    price: Array


class Method(ABC):
    """The base class of pricing methods.

    A subclass is decorated with `pytree()`, declares what it `takes`, and defines `solve`. Every
    other member has a default.

    Except in `check`, `tile` and `specialised`, every array of the method, the option and the
    market arrives already broadcast, in the working precision, with one leading axis of contracts.
    Rows must not affect each other. A row may hold bad values or NaN. Its result is then replaced
    by NaN, so the method need only make sure that its loops end.

    Attributes:
        takes: a `Takes`, set on the class, which lists the inputs that the method can price.
    """

    takes: ClassVar[Takes] = Takes(vols=())

    # Whether gradients in many inputs are taken in reverse mode, which rules out `while_loop`.
    _reverse: ClassVar[bool] = False
    # Whether it solves contracts one at a time. The search for an implied vol then runs inside the
    # same per-contract kernel.
    _in_turn: ClassVar[bool] = False

    @classmethod
    def presets(cls) -> dict[str, "Method"]:
        """The instances that `--method` and `compare` offer, by name. By default, none."""
        return {}

    @classmethod
    def _lacks(cls, needs: Needs) -> str | None:
        """The first of the `needs` that its declaration does not cover, in words; or None."""
        lack = cls.takes._lacks(needs)
        deciding = next(x for x in cls.__mro__ if {"takes", "check"} & {*vars(x)})
        leaves_it_to_check = "takes" not in vars(deciding)
        return _FOR_CHECK._lacks(needs) if lack and leaves_it_to_check else lack

    def check(self, option: Option, market: Market) -> None:
        """Refuse inputs that `takes` does not list. Extend it to refuse more.

        Args:
            option: the contracts as the user gave them, not yet broadcast.
            market: the market, likewise.

        Raises:
            UnsupportedError: if the method cannot price this kind of input.
        """
        if self.takes.vols and (lack := self.takes._lacks(needs_of(option, market))):
            self.refuse(f"price {lack}", "the default method")

    def limits(self, option: Option, market: Market) -> Iterable[Limit]:
        """The rules on values that this method adds to the general ones. By default, none.

        Args:
            option: the contracts, as rows of NumPy or JAX arrays.
            market: the market, with the same rows.

        Returns:
            One `Limit` for each rule.
        """
        return ()

    @abstractmethod
    def solve(self, option: Option, market: Market) -> Evaluation:
        """Price rows of contracts, with correct first and second derivatives.

        Args:
            option: the contracts, one in each row.
            market: the market, with the same rows.

        Returns:
            An `Evaluation` whose price has shape (contract,).
        """

    def price(self, option: Option, market: Market) -> Array:
        """The price alone. Override it if the diagnostics of `solve` cost time inside a loop.

        Args:
            option: the contracts, one in each row.
            market: the market, with the same rows.

        Returns:
            The prices, with shape (contract,).
        """
        return self.solve(option, market).price

    def tile(self) -> int:
        """How many contracts to work on at once, so that a CPU's cache holds them."""
        return 128

    def specialised(self, option: Option, market: Market) -> "Method":
        """A method that gives the same numbers with less work. By default, this one.

        Args:
            option: the contracts as the user gave them, whose numbers may be traced.
            market: the market, likewise.

        Returns:
            The method to run. The choice may depend only on values that are not traced.
        """
        return self

    def rough(self) -> "Method | None":
        """A much cheaper method with nearly the same prices, to start an implied vol; or None."""
        return None

    def two_passes(self) -> "tuple[Method, Method] | None":
        """The method split in two, or None if it is not split.

        The first method leaves a few rows NaN, and the second prices those rows. A plain call runs
        them in turn, and so compiles the second only if it is needed.
        """
        return None

    def price_error(self, option: Option) -> Array | float:
        """The usual size of the method's own error, by which `implied_vol` judges a vol.

        Args:
            option: the contracts, one in each row.

        Returns:
            The error in currency, as one number or one for each contract. By default, zero.
        """
        return 0.0

    def workload(self, option: Option, market: Market) -> np.ndarray | None:
        """A sort key that puts contracts which need similar work in the same tile.

        Args:
            option: the contracts, as rows of NumPy arrays.
            market: the market, with the same rows.

        Returns:
            A number for each contract, or None, the default, to keep the order.
        """
        return None

    def greeks(self, option: Option, market: Market, higher: bool) -> Greeks:
        """The Greeks of rows of contracts. By default, by automatic differentiation of `price`.

        Args:
            option: the contracts, one in each row.
            market: the market, with the same rows.
            higher: whether to add vanna, volga and charm.

        Returns:
            A `Greeks` whose arrays have shape (contract,).
        """
        return differentiate(self.price, option, market, higher, self._reverse)

    def ladder(self, option: Option, market: Market, spots: Array) -> Array:
        """Price each contract at several spots. Override it to get them all from one solve.

        Args:
            option: the contracts, one in each row.
            market: the market, with the same rows.
            spots: the stock prices, with shape (contract, rung).

        Returns:
            The prices, in the shape of `spots`.
        """
        return jax.lax.map(lambda s: self.price(option, replace(market, spot=s)), spots.T).T

    def boundary(self, option: Option, market: Market, times: Array) -> tuple[Array, Array]:
        """The two edges of the exercise region.

        Args:
            option: the contracts, one in each row.
            market: the market, with the same rows.
            times: the years left to expiry, with shape (contract, time).

        Returns:
            The edge nearer to the strike and the further one, as spots in the shape of `times`. An
            edge that does not exist is 0 for a put and infinity for a call.

        Raises:
            UnsupportedError: unless a subclass overrides this.
        """
        self.refuse("give an exercise boundary", "IntegralEquation or FiniteDifference")

    def refuse(self, what: str, instead: str = "FiniteDifference") -> NoReturn:
        """Raise an error that says what this method cannot do, and what to use instead.

        Args:
            what: the words that follow "cannot", such as "price jumps".
            instead: the words that follow "use".

        Raises:
            UnsupportedError: always.
        """
        raise UnsupportedError(f"{type(self).__name__} cannot {what}: use {instead}")
