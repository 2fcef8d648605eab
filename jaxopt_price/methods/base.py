"""The base class of pricing methods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, NoReturn

import numpy as np
from jax import Array

from ..contracts import Option
from ..limits import Limit, UnsupportedError
from ..market import Market
from ..numerics.loops import map_rungs
from ..numerics.pytrees import pytree
from .derivatives import Greeks, differentiate
from .takes import Takes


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

    Except in `check` and `tile`, every array of the method, the option and the market arrives
    already broadcast, in the working precision, with one leading axis of contracts.
    Rows must not affect each other. A row may hold bad values or NaN. Its result is then replaced
    by NaN, so the method need only make sure that its loops end.

    Attributes:
        takes: a `Takes`, set on the class, which lists the inputs that the method can price.
    """

    takes: ClassVar[Takes]

    # The private members are how the package's own methods save time. None changes a result.
    # Whether gradients in many inputs are taken in reverse mode, which rules out `while_loop`.
    _reverse: ClassVar[bool] = False
    # The most rows for which a plain call pads its lists, to spare compiling for each length.
    _most_padded: ClassVar[float] = math.inf
    # For NumPy rows, pairs of a mask and the `(method, option, market)` that prices those rows more
    # cheaply, or gives NaN. The last pair takes the rest. See `engine.by_route`.
    _routes: ClassVar[Any] = None

    @classmethod
    def presets(cls) -> dict[str, "Method"]:
        """The instances that `--method` and `compare` offer, by name. By default, none."""
        return {}

    def check(self, option: Option, market: Market) -> None:
        """Refuse kinds of input that `takes` lets through. By default, none.

        Args:
            option: the contracts as the user gave them, not yet broadcast.
            market: the market, likewise.

        Raises:
            UnsupportedError: if the method cannot price this kind of input.
        """
        return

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

    def price_error(self, option: Option) -> Array | float:
        """The usual size of the method's own error, by which `implied_vol` judges a vol.

        Args:
            option: the contracts, one in each row.

        Returns:
            The error in currency, as one number or one for each contract. By default, zero.
        """
        return 0.0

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
        return map_rungs(lambda s: self.price(option, replace(market, spot=s)), spots.T).T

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

    def _specialised(self, option: Option, market: Market) -> "Method":
        """A method that gives the same numbers with less work, for inputs as the user gave them."""
        return self

    def _rough(self) -> "Method | None":
        """A much cheaper method with nearly the same prices, to start an implied vol."""
        return None

    def _workload(self, option: Option, market: Market) -> np.ndarray | None:
        """A key for NumPy rows, which puts contracts that need similar work in the same tile."""
        return None
