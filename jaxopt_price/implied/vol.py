"""The implied vols of any method, on the host or in a trace."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..contracts import Option, is_exotic, with_snapped_expiry
from ..engine import by_route, prepare, with_padding
from ..market import Market
from ..market.state import with_flat_vol
from ..methods.adaptive.method import AdaptiveGrid
from ..methods.analytic.black_scholes import BlackScholes
from ..methods.base import Method
from ..methods.integral.on_curves import CurveIntegral
from ..models.interfaces import Jumps
from ..numerics.layout import lay_out
from ..numerics.pytrees import Numbers
from ..runtime.batch import is_on_host, map_rows, steered
from .guess import Neighbour
from .problem import Quote, pose, verdict
from .scan import scanned_vols
from .search import Contracts, find_vols, needs_own_program
from .status import ImpliedVol

# A rough method that is a program of its own is compiled only for more quotes than this.
_FEW_QUOTES = 256


def _price(contracts: Contracts, vol: Array) -> Array:
    method, option, market = contracts
    return method.price(option, with_flat_vol(market, vol))


@jax.custom_jvp
def _implicit(vol: Array, contracts: Contracts, quote: Array) -> Array:
    """Return `vol`, with the derivatives that the implicit function theorem gives it."""
    return vol


@_implicit.defjvp
def _implicit_slope(primals: Any, tangents: Any) -> Any:
    vol, contracts = _implicit(*primals), primals[1]
    _, moved = jax.jvp(lambda c: _price(c, vol), (contracts,), (tangents[1],))
    _, vega = jax.jvp(lambda v: _price(contracts, v), (vol,), (jnp.ones_like(vol),))
    return vol, (tangents[2] - moved) / jnp.where(vega == 0, 1, vega)


def _traced(method: Method, option: Option, market: Market, given: Quote) -> tuple[ImpliedVol, Any]:
    contracts = method, with_snapped_expiry(option), market
    fixed = lax.stop_gradient(contracts)
    if is_exotic(option):
        best, status, vega = scanned_vols(*fixed, lax.stop_gradient(given.price))
    else:
        problem = pose(*fixed, lax.stop_gradient(given))
        is_exact = isinstance(method, BlackScholes)
        found = None if is_exact else find_vols(fixed, problem, fixed[0]._rough())
        status, best, vega = (
            verdict(problem, found),
            (found or problem).vol,
            (found or problem).vega,
        )

    def if_found(x: Array) -> Array:
        """In reverse mode, a row without a vol would otherwise get 0 × NaN for its slopes."""
        return jnp.where(jnp.expand_dims(status == 0, range(1, x.ndim)), x, lax.stop_gradient(x))

    moving = jax.tree.map(if_found, (contracts, given.price))
    vol = _implicit(jnp.where(status == 0, best, 0.2), *moving)
    result = ImpliedVol(vol=jnp.where(status == 0, vol, jnp.nan), status=status)
    return result, lax.stop_gradient(vega)


def _on_host(are_few: bool, rows: Any) -> tuple[ImpliedVol, Any]:
    method, rough = rows[0], rows[0]._rough()
    if are_few and needs_own_program(rough, method):
        rough = None
    with np.errstate(all="ignore"):
        problem = map_rows(pose, rows, max(method.tile(), 128), is_minor=True)
        status = verdict(problem, found := find_vols(rows[:3], problem, rough))
    return ImpliedVol(vol=np.where(status == 0, found.vol, np.nan), status=status), found.vega  # type: ignore[arg-type]


def implied_vol(
    quote: Numbers, option: Option, market: Market, method: Method | None = None
) -> ImpliedVol:
    """The flat vol at which a method prices each option at its quote.

    The vol is differentiable in the quote and in every other input. Where it is NaN its derivatives
    are zero, so such rows can be masked in a loss.

    With a barrier or a payoff, vols from 0.5% to 500% are scanned, which takes 60 prices. If two of
    them fit, the status is `NOT_IDENTIFIABLE`.

    Args:
        quote: the option prices, in the currency of the spot. They broadcast against the option and
            the market.
        option: one contract, or an array of them.
        market: the market. Its `vol` may be left out. It is ignored, except that a `NormalVol`
            there asks for a normal vol. Any `jumps` are kept, and the vol is the one to go with
            them.
        method: how to price. By default, the fastest method that is accurate for the inputs.

    Returns:
        An `ImpliedVol`, with a vol and a status for each quote. A bad value gives a status and does
        not raise.

    Raises:
        ValueError: if shapes do not broadcast, if `is_call` is not true or false, or if a future
            has a yield or dividends.
        UnsupportedError: if the method cannot price this kind of contract or market.
        TypeError: if an argument is not of the expected class.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    >>> result = jp.implied_vol([6.0904, 101.0], option, jp.Market(spot=100.0, rate=0.05))
    >>> print(f"{result.vol[0]:.4f}", jp.ImpliedVolStatus(int(result.status[1])).name)
    0.2000 ABOVE_BOUND
    """
    return implied_near(quote, Neighbour(), option, market, method)[0]


def implied_near(
    quote: Numbers,
    neighbour: Neighbour,
    option: Option,
    market: Market,
    method: Method | None,
    draft: bool = False,
    extrapolate: bool = False,
) -> tuple[ImpliedVol, Array]:
    """Like `implied_vol`, but the search may start from the vol of a `neighbour`.

    The second result is an approximate vega. A `draft` vol may be off by a thousandth of its value,
    and skips the costliest solves. It suits a caller that wants the Greeks too, and can take the
    last Newton step from those. With `extrapolate`, a vol that its neighbour determines well enough
    takes no solve at all, and the others end after one short step.
    """
    # Jumps that were given as the vol stay there, for `prepare` to refuse.
    if isinstance(market, Market) and not isinstance(market.vol, Jumps):
        market = with_flat_vol(market, 0.2)
    contracts = prepare(option, market, method)
    # A single step from a neighbour's vol leaves an error that only a grid's own error hides.
    gains = isinstance(contracts[0], AdaptiveGrid | CurveIntegral)
    args = *contracts, Quote(quote, neighbour if gains else None, draft and gains, extrapolate)
    layout, on_host = lay_out(args)[1], is_on_host(args)

    def call(args: Any) -> Any:
        is_exact, tile = isinstance(args[0], BlackScholes), args[0].tile()
        if is_exotic(option):
            return map_rows(_traced, args, tile, args[0]._reverse)
        # For one contract, steering would cost ten times the search itself.
        if on_host and layout.batch and layout.size and not is_exact:
            return steered(functools.partial(_on_host, layout.size <= _FEW_QUOTES), args)
        # A search pools the unfinished rows of several tiles.
        return map_rows(_traced, args, tile if is_exact else 8 * tile, args[0]._reverse)

    return by_route(call, with_padding(args) if on_host else args, lambda x: x[0].status != 0)
