"""The vol of an option with a barrier or a payoff, whose price may fall as the vol rises."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..contracts import Option
from ..engine import bad_rows
from ..market import Market
from ..market.state import with_flat_vol
from ..methods.base import Method
from .guess import scales
from .problem import first_true
from .status import ImpliedVolStatus as Status

# The range of vols, the number that each round prices, and the rounds.
_LEAST, _MOST, _POINTS, _ROUNDS = 0.005, 5.0, 20, 3


def scanned_vols(
    method: Method, option: Option, market: Market, quote: Array
) -> tuple[Array, Array, Array]:
    """Each row's vol, its status and its vega.

    Each round looks more closely where the price crosses the quote, or else comes nearest to it.
    """
    size, unit = scales(option, market, quote)
    noise = method.price_error(option) + 64 * float(jnp.finfo(quote.dtype).eps) * abs(quote)
    shares = np.linspace(0, 1, _POINTS, dtype=quote.dtype)[:, None]

    def gap(log: Array) -> Array:
        at = with_flat_vol(market, unit * jnp.exp(log))
        return jnp.where(bad_rows(method, option, at), jnp.nan, method.price(option, at) - quote)

    def look(state: Any, _: None) -> tuple[Any, tuple[Array, Array, Array]]:
        low, high, found, twice = state
        logs = low[None] + shares * (high - low)[None]
        gaps = lax.map(gap, logs)
        crosses = ((gaps[:-1] > 0) != (gaps[1:] > 0)) & ~jnp.isnan(gaps[:-1] + gaps[1:])
        has = crosses.any(axis=0)
        nearest = jnp.argmin(jnp.nan_to_num(abs(gaps), nan=jnp.inf), axis=0)
        first = jnp.where(has, crosses.argmax(axis=0), nearest - 1)
        ends = jnp.clip(jnp.stack([first, first + 2 - has]), 0, _POINTS - 1)
        (low, high), (before, after) = (jnp.take_along_axis(x, ends, 0) for x in (logs, gaps))
        # Once there is one crossing, more inside its bracket are only the method's noise.
        twice |= ~found & (crosses.sum(axis=0) > 1)
        closest = jnp.take_along_axis(gaps, nearest[None], 0)[0]
        result = (
            low + (high - low) * before / (before - after),
            (after - before) / (high - low),
            closest,
        )
        return (low, high, found | has, twice), result

    no = jnp.zeros(quote.shape, bool)
    start = jnp.full_like(quote, np.log(_LEAST)), jnp.full_like(quote, np.log(_MOST)), no, no
    (_, _, found, twice), (logs, slopes, closest) = lax.scan(look, start, length=_ROUNDS)
    vol = unit * jnp.exp(logs[-1])
    vega = abs(slopes[-2]) / vol
    status = first_true(
        (jnp.isnan(closest[0]), Status.BAD_INPUT),
        (twice | (~found & (abs(closest[-1]) <= noise)), Status.NOT_IDENTIFIABLE),
        (~found & (closest[-1] > 0), Status.BELOW_BOUND),
        (~found, Status.ABOVE_BOUND),
        (~(0.01 * unit * vega > noise + 1e-13 * size), Status.NOT_IDENTIFIABLE),
    )
    return vol, status, vega
