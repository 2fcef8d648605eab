"""What can be said of a quote before any solve, and the verdict on the vol that is then found."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..contracts import Option, with_snapped_expiry
from ..engine import bad_rows
from ..market import Market
from ..market.clock import is_on_clock
from ..market.state import with_flat_vol
from ..methods.analytic.black_scholes import BlackScholes
from ..methods.base import Method
from ..methods.bounds import may_dip, price_bounds, value_now
from ..numerics.pytrees import Numbers, flag, pytree
from ..numerics.secant import namespace
from .guess import Neighbour, european_vol, first_guess, scales
from .status import ImpliedVolStatus as Status


@pytree()
class Quote:
    """A price to match. See `implied_near` for the rest."""

    price: Numbers
    neighbour: Neighbour | None
    draft: Numbers = flag(default=False)
    extrapolate: Numbers = flag(default=False)


class Problem(NamedTuple):
    """What the search needs to know, with one entry for each row."""

    status: Array  # why there is no vol, or zero
    wanted: Array  # whether to search; otherwise the guess is the vol, if there is one
    lower: Array  # a price that no vol goes below
    target: Array  # the quote, less that
    vol: Array  # the first guess
    vega: Array
    close: Array  # whether the guess is so good that it needs no rough search
    short: Array  # whether one short step on the method may end the search
    draft: Array  # whether the caller will take the last step
    dips: Array | None  # whether the price may fall to the quote as vol rises; None if never
    size: Array  # the scale of the prices
    unit: Array  # the scale of the vol: 1, or for a normal vol that of the prices
    root_t: Array
    error: Array  # the method's own, in price


class Found(NamedTuple):
    vol: Array
    vega: Array  # in absolute value
    converged: Array
    below: Array  # whether every vol gives more than the quote
    ambiguous: Array


def first_true(*cases: tuple[Any, Status]) -> Array:
    xp = namespace(cases[0][0])
    status = xp.zeros(cases[0][0].shape, xp.int32)
    for case, code in reversed(cases):
        status = xp.where(case, int(code), status)
    return status


def pose(method: Method, option: Option, market: Market, given: Quote) -> Problem:
    option, quote = with_snapped_expiry(option), given.price
    eps, error = float(jnp.finfo(quote.dtype).eps), method.price_error(option) + 0 * option.strike
    at_zero_vol, upper = price_bounds(option, market)
    dips, lower = may_dip(option, market), at_zero_vol
    if dips is not None:
        dips &= quote <= at_zero_vol
        lower = jnp.where(dips, value_now(option, market), lower)
    size, unit = scales(option, market, quote)
    margin = jnp.where(lower > 0, 2 * eps * (abs(market.spot) + size) + error, 0)
    close = no = jnp.zeros(quote.shape, bool)
    if exact := isinstance(method, BlackScholes):
        (vol, vega), known = european_vol(option, market, quote), ~no
    else:
        vol, vega, close, known = first_guess(option, market, quote, given.neighbour, error)
        known &= given.extrapolate
        market = with_flat_vol(market, vol)
    status = first_true(
        (bad_rows(method, option, market) | (quote != quote), Status.BAD_INPUT),
        (quote < lower - margin, Status.BELOW_BOUND),
        (quote <= lower + margin, Status.NOT_IDENTIFIABLE),
        (quote >= upper, Status.ABOVE_BOUND),
        (abs(quote - at_zero_vol) <= error, Status.NOT_IDENTIFIABLE),
        (vol < 0 if exact and is_on_clock(market.vol) else no, Status.BELOW_BOUND),
    )
    return Problem(
        status=status,
        wanted=(status == 0) & ~known,
        lower=lower,
        target=quote - lower,
        vol=vol,
        vega=vega,
        close=close,
        short=close | given.draft | given.extrapolate,
        draft=given.draft,
        dips=dips,
        size=size,
        unit=unit,
        root_t=jnp.sqrt(option.expiry),
        error=error,
    )


def verdict(problem: Problem, found: Found | None) -> Array:
    """The status of each vol. Nothing was `found` for the closed form, whose guess is exact."""
    exact, eps = found is None, float(jnp.finfo(problem.vol.dtype).eps)
    no, xp = problem.wanted & False, namespace(problem.vol)
    found = found or Found(problem.vol, problem.vega, problem.vol == problem.vol, no, no)
    # The vol is not identifiable if rounding in the quote, or terms that the method drops, would
    # move it much, or if the method's own error would move it by a whole vol point.
    vega, quote = found.vega * problem.unit, problem.lower + problem.target
    flat = ~(vega >= xp.maximum(eps**0.6 * quote, eps * problem.size))
    flat |= 0.01 * vega < problem.error
    flat |= problem.target < (0 if exact else 1e-11) * problem.size
    status = first_true(
        (found.below, Status.BELOW_BOUND),
        (found.ambiguous, Status.NOT_IDENTIFIABLE),
        (~found.converged, Status.NOT_CONVERGED),
        (flat, Status.NOT_IDENTIFIABLE),
    )
    return xp.where(problem.status == 0, status, problem.status)
