"""The default method for American options in a flat market."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from ...contracts import American, Option
from ...limits import Limit
from ...market import Market
from ...market.state import is_flat
from ...numerics.pytrees import pytree, static
from ..base import Evaluation, Method
from .boundary import log_boundary_now
from .put import as_put, boundary_of, has_one_boundary, has_two_boundaries, value
from .scheme import SCHEMES


@pytree(kw_only=True)
class IntegralEvaluation(Evaluation):
    correction: Array


@pytree()
class IntegralEquation(Method):
    """The early-exercise boundary by spectral collocation, then the premium by quadrature.

    After Andersen, Lake and Offengenden (2016), "High-performance American option pricing".
    `evaluate` adds `correction`, the last Newton step on today's boundary in standard deviations;
    the error that remains is of the order of its square.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=10.0, expiry=1.0, is_call=False)
    >>> market = jp.Market(spot=10.0, rate=0.06, vol=0.3)
    >>> print(f"{jp.price(option, market, jp.IntegralEquation('high')):.6f}")
    0.953096
    """

    accuracy: Literal["fast", "standard", "high"] = static(default="standard")

    _reverse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.accuracy not in SCHEMES:
            raise ValueError(f"accuracy must be one of {list(SCHEMES)}, not {self.accuracy!r}")

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"fast": cls("fast"), "standard": cls("standard"), "high": cls("high")}

    def check(self, option: Option, market: Market) -> None:
        if not isinstance(option.exercise, American):
            self.refuse("price European or Bermudan exercise", "BlackScholes or FiniteDifference")
        if market.dividends is not None:
            self.refuse("price cash dividends")
        if not is_flat(market):
            self.refuse("price curves, or local or nonlinear vol")

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        two = has_two_boundaries(as_put(option, market))
        yield Limit("rate", market.rate, two, "gives two exercise boundaries")

    def solve(self, option: Option, market: Market) -> IntegralEvaluation:
        scheme, put = SCHEMES[self.accuracy], as_put(option, market)
        rates, boundary = boundary_of(scheme, put)
        return IntegralEvaluation(
            price=value(scheme, put, rates, boundary),
            correction=jnp.where(has_one_boundary(put), boundary.correction, 0),
        )
