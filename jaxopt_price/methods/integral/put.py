"""Any American option in a flat market, as a put.

A call is the put with spot and strike exchanged, and rate and yield too (McDonald and Schroder).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...contracts import Option
from ...market import Market
from ...numerics import safe
from ..analytic.black_scholes import black
from .boundary import Boundary, Rates, log_boundary_now, solve_boundary
from .premium import premium
from .scheme import Scheme


class Put(NamedTuple):
    spot: Array
    strike: Array
    r: Array  # rT
    q: Array  # qT
    s: Array  # σ√T


def as_put(option: Option, market: Market) -> Put:
    def exchanged(a: Array, b: Array) -> tuple[Array, Array]:
        return jnp.where(option.is_call, b, a), jnp.where(option.is_call, a, b)

    r, q = exchanged(market.rate * option.expiry, market.dividend_yield * option.expiry)
    return Put(*exchanged(market.spot, option.strike), r, q, market.vol * safe.sqrt(option.expiry))


def is_random(put: Put) -> Array:
    """Whether the vol is large enough to show in this precision."""
    return put.s > (1e-7 if put.s.dtype == jnp.float64 else 1e-5)


def has_one_boundary(put: Put) -> Array:
    worthwhile = jnp.maximum(put.r, -put.q) > 0.01 * float(jnp.finfo(put.r.dtype).eps)
    return is_random(put) & (put.r >= 0) & worthwhile


def has_two_boundaries(put: Put) -> Array:
    return is_random(put) & (put.q < put.r) & (put.r < 0)


def boundary_of(scheme: Scheme, put: Put) -> tuple[Rates, Boundary]:
    """Solve for the boundary. Puts without exactly one get dummy rates, to keep slopes finite."""
    usable = has_one_boundary(put)
    rates = Rates(*(jnp.where(usable, x, y) for x, y in ((put.r, 0.05), (put.q, 0), (put.s, 0.2))))
    return rates, solve_boundary(scheme, rates)


def european(put: Put) -> Array:
    return black(-1, put.spot * jnp.exp(-put.q), put.strike * jnp.exp(-put.r), put.s * put.s)


def fixed_date_value(put: Put, at_expiry: Array) -> Array:
    """The best of exercising now, at expiry, or on the date that would be best at zero vol."""
    spot, strike, r, q, _ = lax.stop_gradient(put)
    turn = jnp.log(q * spot / (r * strike)) / (q - r)
    turn = jnp.where((turn > 0) & (turn < 1) & (r * (q - r) > 0), turn, 0)
    # The date is optimal, so its movement affects only second derivatives. One Newton step in the
    # date supplies those.
    cash, asset = put.strike * jnp.exp(-put.r * turn), put.spot * jnp.exp(-put.q * turn)
    bend = lax.stop_gradient(jnp.where(turn > 0, r * (q - r) * cash, 1))
    slope = jnp.where((turn > 0) & (bend > 1e-12 * strike), put.q * asset - put.r * cash, 0)
    between = cash - asset + 0.5 * slope * (slope / jnp.where(bend == 0, 1, bend))
    return safe.at_least(at_expiry, safe.at_least(between, 0))


def value(scheme: Scheme, put: Put, rates: Rates, boundary: Boundary) -> Array:
    """The price, or only a lower bound on it if there are two boundaries."""
    at_expiry = european(put)
    floor = fixed_date_value(put, at_expiry)
    tiny = float(jnp.finfo(put.spot.dtype).eps) ** 2
    usable = has_one_boundary(put) & (put.spot > tiny * put.strike) & (put.strike > tiny * put.spot)
    log_spot = jnp.log(jnp.where(usable, put.spot, 1) / jnp.where(usable, put.strike, 1))
    edge = log_boundary_now(boundary, rates.s)
    exercised = ~safe.is_positive(log_spot - edge) & (edge == edge)
    held = at_expiry + put.strike * premium(
        scheme, rates, boundary, jnp.where(exercised, edge, log_spot)
    )
    return jnp.where(usable & ~exercised, safe.floor_value_only(held, floor), floor)
