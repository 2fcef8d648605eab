"""Greeks and other slopes of any pricing function, by automatic differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..contracts import Option, aged_option
from ..market.state import Market, moved_market
from ..numerics.pytrees import pytree


@pytree(kw_only=True)
class Greeks:
    """The result of `greeks`. Each array has the broadcast shape of the inputs.

    The Greeks are plain derivatives: divide vega and the rhos by 100 for one point, and theta by
    365 for one day. For a curve or a model, vega and the rhos are the slopes in a parallel shift.

    Attributes:
        price: the value of the option.
        delta: the slope of the price in the spot.
        gamma: the slope of delta in the spot.
        vega: the slope of the price in the vol, per 1.00.
        theta: the change in the price as calendar time passes, per year.
        rho: the slope of the price in the rate, per 1.00. For a future, it is taken at a fixed
            futures price.
        dividend_rho: the slope of the price in the yield, per 1.00. It is zero for a future.
        vanna: the slope of vega in the spot. It is None unless `higher=True`, as are the next two.
        volga: the slope of vega in the vol, per 1.00.
        charm: the change in delta as calendar time passes, per year.
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    dividend_rho: Array
    vanna: Array | None = None
    volga: Array | None = None
    charm: Array | None = None


def differentiate(
    price: Callable[[Option, Market], Array],
    option: Option,
    market: Market,
    higher: bool,
    reverse: bool,
) -> Greeks:
    """The Greeks of `price`, a function of rows of contracts."""

    def moved(spot: Array, vol: Array, years: Array, rate: Array, dividend_yield: Array) -> Array:
        later = moved_market(
            market, spot=spot, vol=vol, rate=rate, dividend_yield=dividend_yield, years=years
        )
        return price(aged_option(option, years), later)

    zero, one = jnp.zeros_like(market.spot), jnp.ones_like(market.spot)

    def first_order(spot: Array, vol: Array = zero) -> tuple[Array, list[Array]]:
        at = (spot, vol, zero, zero, zero)
        if reverse:
            value, pull = jax.vjp(moved, *at)
            return value, list(pull(one))
        axes = tuple(jnp.eye(5, dtype=one.dtype)[:, :, None] * one[None, None])
        value, slopes = jax.vmap(lambda d: jax.jvp(moved, at, d), out_axes=(None, 0))(axes)
        return value, list(slopes)

    # Spot is moved on its own, so that work which does not depend on it is differentiated once.
    (value, first), (_, by_spot) = jax.jvp(first_order, (zero,), (one,))
    delta, vega, theta, rho, dividend_rho = first
    extra = {}
    if higher:
        _, (_, by_vol) = jax.jvp(lambda vol: first_order(zero, vol), (zero,), (one,))
        extra = {"vanna": by_spot[1], "volga": by_vol[1], "charm": by_spot[2]}
    return Greeks(
        price=value,
        delta=delta,
        gamma=by_spot[0],
        vega=vega,
        theta=theta,
        rho=rho,
        dividend_rho=dividend_rho,
        **extra,
    )


def market_slopes(price: Callable[[Market], Array], market: Market, reverse: bool) -> Market:
    """Each row's slope in each of its numbers. Integers and flags come back as they are."""
    leaves, treedef = jax.tree.flatten(market)
    numbers = {i: x for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.floating)}

    def with_numbers(given: dict[int, Array]) -> Market:
        return jax.tree.unflatten(treedef, [given.get(i, x) for i, x in enumerate(leaves)])

    if reverse:
        return with_numbers(jax.grad(lambda x: price(with_numbers(x)).sum())(numbers))

    def moved(shifts: dict[int, Array]) -> Array:
        return price(with_numbers({i: x + shifts[i][None] for i, x in numbers.items()}))

    return with_numbers(jax.jacfwd(moved)({i: jnp.zeros_like(x[0]) for i, x in numbers.items()}))
