"""Greeks of any pricing function, by automatic differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..contracts import Option, aged_option
from ..market.state import Market, moved_market
from ..numerics.pytrees import pytree


@pytree(kw_only=True)
class Greeks:
    """The price and its plain derivatives.

    Vega and the rhos are per 1.00 (a parallel shift, for curves and models). Theta and charm are
    per year of calendar time passing. The last three are None unless `higher=True`.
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

    def moved(by: Array) -> Array:
        spot, vol, years, rate, dividend_yield = by
        later = moved_market(
            market, spot=spot, vol=vol, rate=rate, dividend_yield=dividend_yield, years=years
        )
        return price(aged_option(option, years), later)

    origin = jnp.zeros((5, *market.spot.shape), market.spot.dtype)
    axes = jnp.broadcast_to(jnp.eye(5, dtype=origin.dtype)[:, :, None], (5, *origin.shape))

    def along(fn: Callable[[Array], object], at: Array, directions: Array) -> tuple:
        return jax.vmap(lambda d: jax.jvp(fn, (at,), (d,)), out_axes=(None, 0))(directions)

    def first_order(at: Array) -> tuple[Array, Array]:
        if reverse:
            value, pull = jax.vjp(moved, at)
            return value, pull(jnp.ones_like(value))[0]
        return along(moved, at, axes)

    (value, first), (_, second) = along(first_order, origin, axes[: 2 if higher else 1])
    delta, vega, theta, rho, dividend_rho = first
    extra = {"vanna": second[0, 1], "volga": second[1, 1], "charm": second[0, 2]} if higher else {}
    return Greeks(
        price=value,
        delta=delta,
        gamma=second[0, 0],
        vega=vega,
        theta=theta,
        rho=rho,
        dividend_rho=dividend_rho,
        **extra,
    )
