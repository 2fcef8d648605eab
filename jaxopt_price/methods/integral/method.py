"""The default method for American options in a flat market."""

import functools
from dataclasses import replace
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import American, Option
from ...market import Market
from ...numerics.loops import as_one_kernel, map_rungs
from ...numerics.pytrees import pytree, static
from ...runtime.memo import cached
from ...runtime.tiling import Kernel
from ...runtime.transforms import map_batch
from ..base import Evaluation, Method
from ..takes import Takes
from . import two_boundaries
from .boundary import log_boundary_now
from .put import as_put, boundary_of, has_one_boundary, value
from .scheme import SCHEMES


@pytree(kw_only=True)
class IntegralEvaluation(Evaluation):
    correction: Array


@pytree()
class IntegralEquation(Method):
    """American options in a flat market, from the integral equation of the exercise boundary.

    It finds the boundary by spectral collocation and the early-exercise premium by quadrature,
    after Andersen, Lake and Offengenden (2016), "High-performance American option pricing". A
    contract with two boundaries (a put with q < r < 0, a call with r < q < 0) is priced on a grid.

    `evaluate` adds `.correction`, the last Newton step on today's boundary in standard deviations.
    The error that remains is of the order of its square.

    Attributes:
        accuracy: "fast", "standard" or "high", which use 5, 9 and 20 collocation times. "fast" is
            meant for listed options, and can be far off over decades.

    Raises:
        ValueError: for any other accuracy.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=10.0, expiry=1.0, is_call=False)
    >>> market = jp.Market(spot=10.0, rate=0.06, vol=0.3)
    >>> print(f"{jp.price(option, market, jp.IntegralEquation('high')):.6f}")
    0.953096
    """

    accuracy: Literal["fast", "standard", "high"] = static(default="standard")

    takes: ClassVar[Takes] = Takes(exercise=(American,))
    _reverse: ClassVar[bool] = True
    _grid_fallback: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.accuracy not in SCHEMES:
            raise ValueError(f"accuracy must be one of {list(SCHEMES)}, not {self.accuracy!r}")

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"fast": cls("fast"), "standard": cls("standard"), "high": cls("high")}

    def _rough(self) -> Method | None:
        # Ignoring a second boundary costs those rows a step or two, and avoids compiling a grid.
        return None if self.accuracy == "fast" else _OneBoundary("fast")

    def _specialised(self, option: Option, market: Market) -> Method:
        # A tracer has a value under `grad`, and none under `jit` or `vmap`.
        rates = [
            x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
            for x in (market.rate, market.dividend_yield)
        ]
        if all(type(x) is float for x in rates):
            negative = max(rates) < 0
        else:
            signs = [np.True_ if x is None else np.asarray(x) < 0 for x in rates]
            negative = (signs[0] & signs[1]).any()
        return self if negative else _OneBoundary(self.accuracy)

    def _prices(self, option: Option, market: Market, spots: Array) -> tuple[Array, Array]:
        """Prices at `spots` (rung, contract) from one boundary, and its last correction."""
        scheme, put = SCHEMES[self.accuracy], as_put(option, market)
        rates, boundary = boundary_of(scheme, put)

        def at(spot: Array) -> Array:
            return value(scheme, as_put(option, replace(market, spot=spot)), rates, boundary)

        prices = at(spots[0])[None] if len(spots) == 1 else map_rungs(at, spots)
        prices = self._with_fallback(prices, option, market, spots)
        return prices, jnp.where(has_one_boundary(put), boundary.correction, 0)

    def solve(self, option: Option, market: Market) -> IntegralEvaluation:
        prices, correction = self._prices(option, market, market.spot[None])
        return IntegralEvaluation(price=prices[0], correction=correction)

    def price(self, option: Option, market: Market) -> Array:
        if len(market.spot) > 1 or self.accuracy == "high":
            return super().price(option, market)
        # For one contract, scheduling the operations would cost many times their arithmetic.
        leaves, treedef = jax.tree.flatten((option, market))
        prices = map_batch(_lone_contract(self.accuracy, treedef), leaves)[None]
        return self._with_fallback(prices, option, market, market.spot[None])[0]

    def _with_fallback(self, prices: Array, option: Option, market: Market, spots: Array) -> Array:
        if not self._grid_fallback:
            return prices
        return two_boundaries.with_grid_prices(prices, option, market, spots)

    def ladder(self, option: Option, market: Market, spots: Array) -> Array:
        return self._prices(option, market, spots.T)[0].T

    def boundary(self, option: Option, market: Market, times: Array) -> tuple[Array, Array]:
        """Solve separately for each time, since the last node of a solve is the most accurate."""

        def at(tau: Array) -> Array:
            then = replace(option, expiry=tau)
            put = as_put(then, market)
            rates, boundary = boundary_of(SCHEMES[self.accuracy], put)
            # Without vol or time left, exercise pays exactly where r K > q S.
            _, _, r, q, _ = as_put(replace(option, expiry=jnp.ones_like(tau)), market)
            ratio = r / jnp.where(q == 0, 1, q)
            near = jnp.where(q < r, 1, jnp.where(r > 0, ratio, 0))
            near = jnp.where(
                has_one_boundary(put), jnp.exp(log_boundary_now(boundary, rates.s)), near
            )
            edges = jnp.stack([near, jnp.where((q < r) & (r < 0), ratio, 0)])
            strike, absent = option.strike[None], edges == 0
            mirrored = jnp.where(absent, jnp.inf, strike / jnp.where(absent, 1, edges))
            edges = jnp.where(option.is_call[None], mirrored, strike * edges)
            return (
                two_boundaries.with_grid_edges(edges, then, market)
                if self._grid_fallback
                else edges
            )

        near, far = lax.map(at, times.T).transpose(1, 2, 0)
        return near, far


@pytree()
class _OneBoundary(IntegralEquation):
    """The method for inputs that are known to have one boundary, so that no grid is compiled."""

    _grid_fallback: ClassVar[bool] = False


@cached
def _lone_contract(accuracy: Any, treedef: Any) -> Kernel:
    def price(*leaves: Array) -> Array:
        return _OneBoundary(accuracy).solve(*treedef.unflatten(leaves)).price

    # With more than five tangents, a sum would exceed the 4,096 terms that `as_one_kernel` allows.
    return Kernel(functools.partial(as_one_kernel, price), 1, reverse=True, fused=(5, 5))
