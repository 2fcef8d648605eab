"""Implied volatility."""

import enum
import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .contracts import Option
from .engine import bad_rows, map_method, mask_rows, prepare
from .market import Market
from .methods.analytic.black_scholes import BlackScholes, implied_deviation, present_values
from .methods.base import Method
from .methods.bounds import price_bounds
from .numerics.pytrees import Numbers, pytree
from .numerics.secant import find_roots

Contracts = tuple[Method, Option, Market]


class ImpliedVolStatus(enum.IntEnum):
    OK = 0
    BELOW_BOUND = 1
    ABOVE_BOUND = 2
    NOT_IDENTIFIABLE = 3
    BAD_INPUT = 4
    NOT_CONVERGED = 5

    @property
    def message(self) -> str:
        return (
            "ok",
            "below the no-arbitrage bound: check the rate, the dividends and the quote's age",
            "above the no-arbitrage bound: check the spot, the strike and the units",
            "not identifiable: the quote is at intrinsic value, or vega is nil",
            "bad input",
            "not converged: try a finer method",
        )[self]


@pytree(kw_only=True)
class ImpliedVol:
    """`vol` is NaN unless `status` is 0, `ImpliedVolStatus.OK`."""

    vol: Array
    status: Array


@pytree()
class _Quote:
    quote: Numbers


def _price(contracts: Contracts, vol: Array) -> Array:
    method, option, market = contracts
    return method.price(option, replace(market, vol=vol))


def _search(contracts: Contracts, quote: Array) -> tuple[Array, Array]:
    method, option, market = contracts
    eps = float(jnp.finfo(quote.dtype).eps)
    lower, upper = price_bounds(option, market)
    rounding = jnp.where(lower > 0, 2 * eps * (market.spot + option.strike), 0)
    root_t = jnp.sqrt(option.expiry)

    # The European vol of the quote is the answer, or too high by the early-exercise premium.
    deviation, vega = implied_deviation(option, *present_values(option, market), quote)
    vol, vega = deviation / root_t, vega * root_t
    exact = isinstance(method, BlackScholes)
    least, most = 1e-6 / root_t, 30 / root_t
    if not exact:
        usable = (vol > least) & (vol < most) & (vega > 0)
        vol = jnp.where(usable, vol, jnp.where(option.expiry > 0, 0.5, 0.2))
        vega = jnp.where(usable, vega, 0.2 * option.strike * root_t)
    trial = replace(market, vol=jnp.where(exact, market.vol, vol))
    known = [
        (bad_rows(method, option, trial) | (quote != quote), ImpliedVolStatus.BAD_INPUT),
        (quote < lower - rounding, ImpliedVolStatus.BELOW_BOUND),
        (quote <= lower + rounding, ImpliedVolStatus.NOT_IDENTIFIABLE),
        (quote >= upper, ImpliedVolStatus.ABOVE_BOUND),
    ]
    found = vol == vol
    if not exact:
        wanted = ~functools.reduce(jnp.logical_or, (case for case, _ in known))
        target = quote - lower

        def gap(rows: Any, vol: Array) -> Array:
            # The time value is quadratic in vol where exercise stops being optimal, so its root
            # is nearly linear there as well as at the money.
            (method, option, market), lower, target = rows
            refused = bad_rows(method, option, replace(market, vol=vol))
            excess = mask_rows(refused, _price(rows[0], vol)) - lower
            return jnp.sign(excess) * jnp.sqrt(abs(excess) / target) - 1

        guess = vol, vega / (2 * target)
        tolerance = max(2e-6, 500 * eps)
        rough = method.rough()
        for stage, tol in ((rough, 50 * tolerance), (method, tolerance)):
            if stage is not None:
                rows = (stage, option, market), lower, target
                search = find_roots(gap, rows, guess, (least, most), wanted, tol, stage.tile())
                guess = search.x, search.slope
        vol, vega, found = search.x, search.slope * 2 * target, search.found
        known += [
            (found & (vol < 1.01 * least), ImpliedVolStatus.BELOW_BOUND),
            (found & (vol > 0.99 * most), ImpliedVolStatus.NOT_IDENTIFIABLE),
        ]
    # Neither the quote's last digit nor the terms that a method drops may be worth much vol.
    flat = vega < jnp.maximum(eps**0.6 * quote, eps * option.strike)
    flat |= quote - lower < (0 if exact else 1e-11) * option.strike
    known += [(~found, ImpliedVolStatus.NOT_CONVERGED), (flat, ImpliedVolStatus.NOT_IDENTIFIABLE)]
    status = jnp.zeros(quote.shape, jnp.int32)
    for case, code in reversed(known):
        status = jnp.where(case, int(code), status)
    return vol, status


@jax.custom_jvp
def _implicit(vol: Array, contracts: Contracts, quote: Array) -> Array:
    """`vol`, with the derivative that keeps the price equal to the quote."""
    return vol


@_implicit.defjvp
def _implicit_slope(primals: Any, tangents: Any) -> Any:
    vol, contracts = _implicit(*primals), primals[1]
    _, moved = jax.jvp(lambda c: _price(c, vol), (contracts,), (tangents[1],))
    _, vega = jax.jvp(lambda v: _price(contracts, v), (vol,), (jnp.ones_like(vol),))
    return vol, (tangents[2] - moved) / jnp.where(vega == 0, 1, vega)


def _implied_rows(method: Method, option: Option, market: Market, given: _Quote) -> ImpliedVol:
    contracts = method, option, market
    vol, status = _search(*lax.stop_gradient((contracts, given.quote)))
    vol = _implicit(jnp.where(status == 0, vol, 0.2), contracts, given.quote)
    return ImpliedVol(vol=jnp.where(status == 0, vol, jnp.nan), status=status)


def implied_vol(
    quote: Numbers, option: Option, market: Market, method: Method | None = None
) -> ImpliedVol:
    """The flat vol at which `method` prices each option at `quote`; `market.vol` is not used.

    Bad values get a status and do not raise. The vol is differentiable in the quote and in every
    other input; where it is NaN its derivatives are zero, so such rows can be masked in a loss.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    >>> result = jp.implied_vol([6.0904, 101.0], option, jp.Market(spot=100.0, rate=0.05))
    >>> print(f"{result.vol[0]:.4f}", jp.ImpliedVolStatus(int(result.status[1])).name)
    0.2000 ABOVE_BOUND
    """
    if isinstance(market, Market):
        market = replace(market, vol=0.2)
    method, option, market = prepare(option, market, method)
    # A search pools the unfinished rows of several tiles.
    pooled = 1 if isinstance(method, BlackScholes) else 8
    return map_method(_implied_rows, (method, option, market, _Quote(quote)), True, pooled)
