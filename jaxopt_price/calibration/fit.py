"""`fit_surface`, which fits one chain that is given as arrays."""

from dataclasses import replace

import numpy as np

from ..contracts import American, European, Option, is_exotic
from ..engine import prepare
from ..limits import finite, not_negative, positive, raise_first
from ..market import CashDividends, Market
from ..numerics.pytrees import Numbers
from ..runtime.batch import is_traced
from .carry import zero_rates
from .chain import Quotes, Stock
from .chains_fit import Model, fit_chains
from .contradictions import contradicted
from .errors import SurfaceError
from .report import SurfaceFit, only_fit


def _stock(market: Market) -> Stock:
    spots, dividends = np.unique(np.asarray(market.spot, float)), market.dividends
    if len(spots) != 1 or not 0 < spots[0] < np.inf:
        raise SurfaceError(f"a chain needs one positive spot, not {spots[:3].tolist()}")
    if dividends is not None:
        if dividends.fractions is not None and np.any(dividends.fractions):
            raise SurfaceError(
                "a surface cannot hold proportional dividends: give them as cash amounts, or leave "
                "them to the implied forwards"
            )
        times, amounts = (np.asarray(x, float) for x in (dividends.times, dividends.amounts))
        if times.ndim != 1 or times.shape != amounts.shape:
            raise SurfaceError("a chain needs one list of dividend times, and an amount for each")
        if not (np.isfinite(times + amounts) & (amounts >= 0)).all():
            raise SurfaceError("dividends must be finite, and their amounts not negative")
        due = (times > 0) & (amounts > 0)
        dividends = CashDividends(times[due], amounts[due], dividends.model) if due.any() else None
    return Stock(float(spots[0]), dividends)


def fit_surface(
    bid: Numbers,
    ask: Numbers,
    option: Option,
    market: Market,
    *,
    model: Model = "mixture",
    given_forwards: bool = False,
) -> SurfaceFit:
    """Fit forwards and a vol surface to the quotes of one underlying.

    Each expiry's yield is implied from its calls and puts. The market's own yield is kept if no
    strike has both, if `given_forwards` is set, or if the underlying is a future. Crossed and NaN
    quotes are left out, and so are those that contradict the rest of their expiry. The fit is
    always in float64.

    Args:
        bid: The bids, per unit of the underlying. They broadcast with `ask` and the option's
            fields, to any shape. If there is only one price, pass it as both `bid` and `ask`.
        ask: The asks, in the same units.
        option: The quoted contracts, American or European, with up to 100 expiries.
        market: One spot, with the rate, yield and cash dividends. Its vol and jumps are ignored.
        model: "mixture" is a mixture of lognormals, which is free of static arbitrage. "svi" fits
            raw SVI to each expiry on its own. "heston" and "bates" fit those models' five and
            eight parameters to all the expiries together.
        given_forwards: Whether to keep the market's yield instead of implying one for each expiry.

    Returns:
        A `SurfaceFit`, which holds the surface and says how well it reprices the quotes.

    Raises:
        ValueError: If the model is unknown, a value is out of range, or too few quotes are usable.
            Also if there are several spots, proportional dividends or Bermudan options.
        TypeError: If it is called under `jit`, `vmap` or `grad`. Use `calibrate` there.

    >>> import jaxopt_price as jp, numpy as np
    >>> option = jp.Option(
    ...     strike=np.arange(80.0, 125, 5), expiry=0.5, is_call=[[True], [False]]
    ... )
    >>> mid = jp.price(option, jp.Market(spot=100.0, rate=0.05, dividend_yield=0.02, vol=0.3))
    >>> fit = jp.fit_surface(mid - 0.02, mid + 0.02, option, jp.Market(spot=100.0, rate=0.05))
    >>> print(f"{fit.surface.dividend_yield(0.5):.4f} {fit.surface.vol(97.0, 0.5):.3f}")
    0.0200 0.300
    >>> fit.inside, fit.arbitrage.free
    (1.0, True)
    """
    if is_traced((bid, ask, option, market)):
        raise TypeError("fit_surface cannot be traced: under jit, vmap or grad use calibrate")
    if np.any(market.is_future) != np.all(market.is_future):
        raise SurfaceError("a chain has one underlying, so is_future must be the same for all")
    future = bool(np.any(market.is_future))
    if isinstance(option, Option) and is_exotic(option):
        raise SurfaceError("a chain's options must be plain calls and puts: use calibrate")
    _, option, market = prepare(option, replace(market, vol=0.2, jumps=None), None)
    if not isinstance(option.exercise, American | European):
        raise SurfaceError("a chain's options must be American or European")
    expiry = np.asarray(option.expiry, float)
    columns = np.broadcast_arrays(
        np.asarray(option.strike, float),
        expiry,
        np.asarray(option.is_call),
        np.asarray(isinstance(option.exercise, European)),
        *(zero_rates(x, expiry) for x in (market.rate, market.dividend_yield)),
        *(np.asarray(x, float) for x in (bid, ask)),
    )
    quotes = Quotes(np.zeros(columns[0].size, int), *(x.ravel() for x in columns))
    limits = [*positive("strike", quotes.strike), *not_negative("expiry", quotes.expiry)]
    limits += [finite("rate", quotes.rate), finite("dividend_yield", quotes.dividend_yield)]
    raise_first(limits, columns[0].shape)
    known = ~np.isnan(quotes.strike + quotes.rate + quotes.dividend_yield)
    stock = replace(_stock(market), is_future=future)
    quotes = quotes[known & (quotes.bid >= 0) & (quotes.ask > 0) & (quotes.bid <= quotes.ask)]
    amounts = (x / stock.spot for x in (quotes.strike, quotes.bid, quotes.ask))
    stale = contradicted(quotes.chain, quotes.expiry, quotes.is_call, *amounts)
    return only_fit(fit_chains([stock], quotes[~stale], model, given_forwards), stale.sum())
