"""Prices, Greeks, sensitivities and exercise boundaries."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .booleans import with_booleans
from .contracts import American, European, Option, is_exotic, snapped_to_zero
from .engine import price_rows, run
from .limits import UnsupportedError, not_negative, raise_first
from .market import Market
from .market.futures import as_stock, broadcast_where
from .market.padding import unpadded
from .market.state import coordinate, without_empty_dividends
from .methods.base import Evaluation, Method
from .methods.derivatives import Greeks, market_slopes
from .methods.pde.finite_difference import FiniteDifference
from .methods.pde.grid_method import GridMethod, ValueSurface
from .numerics.pytrees import Numbers, as_leaf, pytree, series
from .runtime.batch import is_traced


@pytree()
class Points:
    """Several times or spots for each contract."""

    values: Numbers = series()


def evaluation_rows(method: Method, option: Option, market: Market) -> Evaluation:
    return method.solve(option, market)


def greek_rows(method: Method, option: Option, market: Market) -> Greeks:
    return method.greeks(option, market, False)


def higher_greek_rows(method: Method, option: Option, market: Market) -> Greeks:
    return method.greeks(option, market, True)


def slope_rows(method: Method, option: Option, market: Market) -> Market:
    return market_slopes(lambda x: method.price(option, x), market, method._reverse)


def future_slope_rows(method: Method, option: Option, _: Market, given: Market) -> Market:
    """Differentiate in the market as `given`, so that a future's yield moves with the rate."""
    slopes = market_slopes(lambda x: method.price(option, as_stock(x)), given, method._reverse)
    unpaid = jax.tree.map(
        lambda x: broadcast_where(jnp.asarray(given.is_future)[..., None], 0, x), slopes.dividends
    )
    return replace(slopes, dividends=unpaid)


def ladder_rows(method: Method, option: Option, market: Market, spots: Points) -> Array:
    prices = method.ladder(option, market, spots.values)
    return jnp.where(spots.values >= coordinate(market).lowest, prices, jnp.nan)


def boundary_rows(method: Method, option: Option, market: Market, times: Points) -> list[Array]:
    left = snapped_to_zero(times.values)
    return [jnp.where(left >= 0, edge, jnp.nan) for edge in method.boundary(option, market, left)]


def surface_rows(method: GridMethod, option: Option, market: Market) -> ValueSurface:
    return method.surface(option, market)


def price(option: Option, market: Market, method: Method | None = None) -> Array:
    """The value of each option.

    Args:
        option: one contract, or an array of them.
        market: the market. Its numbers broadcast against those of the option.
        method: how to price. By default, the fastest method that is accurate for the inputs.

    Returns:
        The price of an option on one unit of the underlying, in the currency of the spot. It has
        the broadcast shape of the inputs, and is differentiable in their numbers.

    Raises:
        ValueError: for a bad value, such as a negative vol. Under `jit` or `vmap`, the result for
            that contract is NaN instead.
        UnsupportedError: if the method cannot price this kind of contract or market.
        TypeError: if an argument is not of the expected class.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    >>> print(f"{jp.price(option, jp.Market(spot=100.0, rate=0.05, vol=0.2)):.4f}")
    6.0904
    """
    return run(price_rows, option, market, method, scalar=True)


def evaluate(option: Option, market: Market, method: Method | None = None) -> Any:
    """The value of each option, with the method's diagnostics.

    Args:
        option: one contract, or an array of them.
        market: the market. Its numbers broadcast against those of the option.
        method: how to price. By default, the fastest method that is accurate for the inputs.

    Returns:
        An `Evaluation`. It has `.price`, and the diagnostics that the method's docstring lists,
        each in the broadcast shape of the inputs.

    Raises:
        ValueError: for a bad value, such as a negative vol. Under `jit` or `vmap`, the result for
            that contract is NaN instead.
        UnsupportedError: if the method cannot price this kind of contract or market.
        TypeError: if an argument is not of the expected class.
    """
    return run(evaluation_rows, option, market, method)


def greeks(
    option: Option, market: Market, method: Method | None = None, *, higher: bool = False
) -> Greeks:
    """The price of each option, and its Greeks.

    Args:
        option: one contract, or an array of them.
        market: the market. Its numbers broadcast against those of the option.
        method: how to price. By default, the fastest method that is accurate for the inputs.
        higher: whether to add vanna, volga and charm.

    Returns:
        A `Greeks`, whose arrays have the broadcast shape of the inputs. Vega and the rhos are per
        1.00, not per point, and theta is per year.

    Raises:
        ValueError: for a bad value, such as a negative vol. Under `jit` or `vmap`, the result for
            that contract is NaN instead.
        UnsupportedError: if the method cannot price this kind of contract or market.
        TypeError: if an argument is not of the expected class.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    >>> result = jp.greeks(option, jp.Market(spot=100.0, rate=0.05, vol=0.2))
    >>> print(f"{result.delta:.3f} {result.gamma:.4f} {result.vega:.2f}")
    -0.411 0.0230 37.49
    """
    return find_greeks(option, market, method, higher)


def find_greeks(
    option: Option, market: Market, method: Method | None, higher: bool = False, strict: bool = True
) -> Greeks:
    """Like `greeks`, but bad values give NaN and do not raise if `strict` is False."""
    found = run(higher_greek_rows if higher else greek_rows, option, market, method, strict=strict)
    if market.is_future is False:
        return found
    # A future's yield is the rate, and moves with it.
    tied = broadcast_where(market.is_future, found.dividend_rho, 0)
    return replace(found, rho=found.rho + tied, dividend_rho=found.dividend_rho - tied)


def sensitivities(option: Option, market: Market, method: Method | None = None) -> Market:
    """Each contract's slope in every number of the market, for the cost of a few prices.

    Args:
        option: one contract, or an array of them.
        market: its numbers broadcast against the option's, as in `price`.
        method: how to price. By default, the best method for the inputs.

    Returns:
        A `Market` of the same structure, in which each number is replaced by the derivative of
        the price in it, per 1.00. The contracts' axes come first: for 1,000 contracts and 12
        pillars, `.rate.rates` has shape (1000, 12). The slopes in a curve's pillars add up to the
        vega or rho of `greeks`.

    Raises:
        ValueError: for a bad value. Under `jit` or `vmap` that contract's slopes are NaN instead.
        UnsupportedError: if the method cannot price this kind of contract or market.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=0.75, is_call=True, exercise=jp.European())
    >>> market = jp.Market(spot=100.0, rate=0.05, vol=jp.VolCurve([0.5, 1.0], [0.2, 0.22]))
    >>> print(jp.sensitivities(option, market).vol.vols.round(2))
    [10.33 22.72]
    """
    return find_sensitivities(option, market, method)


def find_sensitivities(
    option: Option, market: Market, method: Method | None, strict: bool = True
) -> Market:
    """Like `sensitivities`, but bad values give NaN and do not raise if `strict` is False."""
    if not isinstance(market, Market) or market.is_future is False:
        slopes = run(slope_rows, option, market, method, strict=strict)
    else:
        given = with_booleans(without_empty_dividends(market), "is_future", "spot")
        slopes = run(future_slope_rows, option, market, method, given, strict=strict)
    if slopes.dividends is None and market.dividends is not None:
        empty = jnp.zeros((*slopes.spot.shape, 0), slopes.spot.dtype)
        slopes = replace(slopes, dividends=jax.tree.map(lambda _: empty, market.dividends))
    return unpadded(slopes, market)


def _refuse_exotic(option: Option, what: str) -> None:
    if isinstance(option, Option) and is_exotic(option):
        raise UnsupportedError(f"only a plain call or put has {what}: use price at several spots")


def exercise_boundary(
    option: Option,
    market: Market,
    times_to_expiry: Numbers,
    method: Method | None = None,
    *,
    far: bool = False,
) -> Array:
    """The spot at which early exercise becomes optimal.

    A put is exercised below the boundary and a call above it. On an ex-date, a call's boundary is
    the one just before the dividend.

    Args:
        option: one American or Bermudan contract, or an array of them.
        market: the market. Its numbers broadcast against those of the option.
        times_to_expiry: the years left to expiry, as one number or with shape (..., time).
        method: how to solve. By default, the method that `price` would use.
        far: whether to give the second boundary, further from the strike, at which the exercise
            region can end when rates are negative.

    Returns:
        Spots with shape (..., time), or without the last axis if one number was given. Where there
        is no such boundary, the result is infinity for a call, and 0 for a put (minus infinity
        under `NormalVol`).

    Raises:
        ValueError: for a bad value or a negative time. Under `jit` or `vmap`, the result is NaN
            instead.
        UnsupportedError: for a European option, or if the method gives no boundary.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    >>> market = jp.Market(spot=100.0, rate=0.05, vol=0.2)
    >>> [round(float(b), 1) for b in jp.exercise_boundary(option, market, [0.0, 1.0])]
    [100.0, 80.9]
    """
    if isinstance(getattr(option, "exercise", American()), European):
        raise UnsupportedError("a European option has no exercise boundary: use American()")
    _refuse_exotic(option, "an exercise boundary")
    times = as_leaf(times_to_expiry)
    if not is_traced(times):
        left = snapped_to_zero(np.ravel(np.asarray(times) * 1.0))
        raise_first(not_negative("times_to_expiry", left), np.shape(times))
    edge = run(boundary_rows, option, market, method, Points(times))[far]
    return edge if np.ndim(times) else edge[..., 0]


def value_surface(option: Option, market: Market, method: Method | None = None) -> ValueSurface:
    """The option's value V(S, t) at every node of a finite-difference grid.

    Args:
        option: one contract, or an array of them.
        market: the market. Its numbers broadcast against those of the option.
        method: a `FiniteDifference`, which is the default, or a `MethodOfLines`.

    Returns:
        A `ValueSurface`. Its values are those of the fine grid, without Richardson extrapolation.

    Raises:
        ValueError: for a bad value. Under `jit` or `vmap`, the result for that contract is NaN
            instead.
        UnsupportedError: for any other method, or inputs that the method cannot price.
    """
    _refuse_exotic(option, "a value surface")
    method = FiniteDifference() if method is None else method
    if isinstance(method, Method) and not isinstance(method, GridMethod):
        method.refuse("give a value surface")
    return run(surface_rows, option, market, method, pad=False)
