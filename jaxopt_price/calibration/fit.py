"""From a chain of quotes to a surface."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, get_args

import jax
import numpy as np

from ..contracts import American, European, Option
from ..engine import prepare
from ..limits import finite, not_negative, positive, raise_first
from ..market import CashDividends, Market, RateCurve
from ..market.heston import Heston
from ..numerics.pytrees import Numbers
from ..runtime.batch import is_traced
from ..runtime.programs import compile_ahead
from .black import log_time_values
from .chain import Quotes, Stock, SurfaceError
from .forwards import implied_yields
from .heston_fit import fit_heston
from .lookup import plain_vols
from .mixture_fit import NODES, fit_mixture
from .report import ExpiryFit, SurfaceFit
from .smiles import Mixture
from .surface import VolSurface, to_expiry
from .svi_fit import fit_svi
from .targets import Targets

Model = Literal["mixture", "svi", "heston"]
_SMILES: dict[str, Callable[[Targets], Any]] = {"mixture": fit_mixture, "svi": fit_svi}

_FEWEST_QUOTES, _MOST_EXPIRIES = 3, 100
# No band is narrower than twice this share of its vol, so a locked quote cannot rule the fit.
_NARROWEST = 5e-4


def zero_rates(rate: Any, expiry: np.ndarray) -> np.ndarray:
    """A number, an array or a `RateCurve` as the flat rate to each expiry."""
    if not isinstance(rate, RateCurve):
        return np.asarray(rate, float)
    times, rates = np.asarray(rate.times, float), np.asarray(rate.rates, float)
    if times.ndim != 1 or times.shape != rates.shape or (np.diff(times, prepend=0) <= 0).any():
        raise SurfaceError("a chain's curve needs one rate at each of its times, which must rise")
    knots, totals = np.append(0, times), np.append(0, times * rates)
    last = np.diff(totals)[-1] / np.diff(knots)[-1]

    def accrued(t: Any) -> np.ndarray:
        return np.interp(t, knots, totals) + last * np.maximum(t - times[-1], 0)

    expiry = np.maximum(expiry, 1e-9)
    return (accrued(rate.start + expiry) - accrued(rate.start)) / expiry


def _one_each(quotes: Quotes, name: str) -> np.ndarray:
    """A field's value at each expiry."""
    times, first, slot = np.unique(quotes.expiry, return_index=True, return_inverse=True)
    values = getattr(quotes, name)
    if (apart := abs(values - values[first][slot]) > 1e-12).any():
        raise SurfaceError(
            f"{name} differs between quotes that expire in {times[slot[apart]][0]:.4g} years: "
            "a chain has one for each expiry"
        )
    return values[first]


def _yields(stock: Stock, quotes: Quotes, imply: bool) -> tuple[np.ndarray, np.ndarray]:
    """The yield to each expiry, and where it comes from."""
    times, given = np.unique(quotes.expiry), _one_each(quotes, "dividend_yield")
    extra = implied_yields(stock, quotes, times) if imply else np.full(len(times), np.nan)
    if not (known := np.isfinite(extra)).any():
        return given, np.full(len(times), "given")
    extra = to_expiry(times[known], extra[known], times, np)
    return given + extra, np.where(known, "implied", "interpolated")


def _tick(prices: np.ndarray) -> float:
    """The decimal place that prices are rounded to, which is all that a lone price is known to."""
    ticks = (10.0**-places for places in range(2, 7))
    return next((x for x in ticks if np.allclose(prices / x, np.round(prices / x), 0, 1e-3)), 0)


def _side_vols(stock: Stock, quotes: Quotes, doubt: np.ndarray | float = 0) -> np.ndarray:
    """The vols at bid, mid and ask, from one search."""
    sides = np.concatenate([quotes.bid - doubt, quotes.mid, quotes.ask + doubt])
    return stock.vols(quotes[np.tile(np.arange(len(quotes.bid)), 3)], sides).reshape(3, -1)


def _band_vols(stock: Stock, quotes: Quotes, out: np.ndarray) -> np.ndarray:
    """Quotes in the money are left as NaN, unless their expiry lacks one side of the others."""
    doubt = np.where(quotes.bid == quotes.ask, _tick(quotes.ask) / 2, 0)
    vols, rows = np.full((3, len(out)), np.nan), out & (quotes.bid > 0)
    vols[:, rows] = _side_vols(stock, quotes[rows], doubt[rows])
    usable = np.isfinite(vols[1:]).all(axis=0)
    calls, puts = (quotes.expiry[usable & (quotes.is_call == side)] for side in (True, False))
    rows = ~out & (quotes.bid > 0) & ~np.isin(quotes.expiry, np.intersect1d(calls, puts))
    vols[:, rows] = _side_vols(stock, quotes[rows], doubt[rows])
    return vols


def _targets(
    quotes: Quotes, years: np.ndarray, k: np.ndarray, vols: np.ndarray, out: np.ndarray
) -> Any:
    """The expiries that can be fitted, and their bands. `out` marks quotes out of the money."""
    bid, mid, ask = vols
    usable = (quotes.bid > 0) & np.isfinite(mid) & np.isfinite(ask)
    groups = {}
    for expiry in np.unique(quotes.expiry):
        own = usable & (quotes.expiry == expiry)
        chosen = own & out
        for side in (True, False):
            # With no puts below the spot the calls there must serve, and the other way round.
            if not (chosen & (quotes.is_call == side)).any():
                chosen |= own & ~out & (quotes.is_call != side)
        if len(np.unique(k[chosen])) >= _FEWEST_QUOTES:
            groups[expiry] = np.flatnonzero(chosen)
    if not groups:
        raise SurfaceError(
            f"no expiry has {_FEWEST_QUOTES} strikes with a positive bid and an implied vol: "
            "check the quotes, the spot and the rate"
        )
    width = max(map(len, groups.values()))
    rows = np.stack([np.resize(group, width) for group in groups.values()])
    used = np.stack([np.arange(width) < len(group) for group in groups.values()])
    # A bid at intrinsic value has no vol, and bounds it only weakly.
    low = np.minimum(np.where(np.isnan(bid), mid / 2, bid), mid * (1 - _NARROWEST))
    high, root_t = np.maximum(ask, mid * (1 + _NARROWEST)), np.sqrt(years)
    low, mid, high = ((x * root_t)[rows] for x in (low, mid, high))
    return list(groups), Targets(k[rows], low, mid, high, used)


def _compile_ahead(stock: Stock, quotes: Quotes, model: str) -> None:
    """The fit's later programs, while it compiles its first."""
    ones = np.ones(2)
    compile_ahead(log_time_values, ones, ones)
    if model == "mixture":
        weights = np.ones((1, NODES))
        smiles = Mixture(nodes=weights[0], weights=weights, variances=ones[:1])
        compile_ahead(plain_vols, smiles, ones[:1], ones, ones)
    stock.compile_ahead(quotes)


def fit_quotes(stock: Stock, quotes: Quotes, model: str, given_forwards: bool) -> SurfaceFit:
    """`fit_surface`, on valid contracts of either exercise style."""
    if model not in get_args(Model):
        raise SurfaceError(f"model must be mixture, svi or heston, not {model!r}")
    if model == "heston" and stock.clock:
        raise SurfaceError("Heston's model is on calendar time: leave out --calendar and --events")
    sound = (quotes.bid >= 0) & (quotes.bid <= quotes.ask) & (quotes.ask < np.inf)
    quotes = quotes[sound & (quotes.ask > 0) & (quotes.expiry > 0)]
    quotes = quotes[np.lexsort((quotes.ask, quotes.bid, quotes.is_call, quotes.strike))]
    times, slot = np.unique(quotes.expiry, return_inverse=True)
    if not (quotes.bid > 0).any():
        raise SurfaceError("no quote has a positive bid, an ask at or above it, and time left")
    if len(times) > _MOST_EXPIRIES:
        raise SurfaceError(f"a chain may have {_MOST_EXPIRIES} expiries, not {len(times):,}")
    if not (stock.forwards(quotes) > 0).all():
        raise SurfaceError("the dividends are worth more than the stock")

    with jax.enable_x64(True):
        _compile_ahead(stock, quotes, model)
        rates = _one_each(quotes, "rate")
        yields, sources = _yields(stock, quotes, not given_forwards)
        quotes = replace(quotes, dividend_yield=yields[slot])
        out = np.where(quotes.is_call, quotes.strike >= stock.spot, quotes.strike <= stock.spot)
        k, vols = np.log(quotes.strike / stock.forwards(quotes)), _band_vols(stock, quotes, out)
        if model == "heston":
            rows = np.flatnonzero(np.isfinite(vols[1:]).all(axis=0))
            smiles, extra = fit_heston(stock, quotes, rows, vols, sources == "implied")
            expiries, yields = quotes.expiry[rows], yields + extra
        else:
            expiries, targets = _targets(quotes, stock.readings(quotes)[0], k, vols, out)
            smiles, extra = _SMILES[model](targets), np.zeros(len(times))
        fitted = np.isin(times, expiries)
        surface = VolSurface(
            spot=stock.spot,
            times=times[fitted],
            rates=rates[fitted],
            yields=(rates if stock.is_future else yields)[fitted],
            smiles=smiles,
            dividends=stock.dividends,
            clock=stock.clock,
            is_future=stock.is_future,
        )
        if not fitted.all():
            sources = np.where(fitted, sources, "interpolated")
        scored = out & (quotes.bid > 0)
        # The vols that were fitted serve the report too, unless their quotes or yields changed.
        stale = ~np.isin(quotes.expiry, expiries) | (quotes.bid == quotes.ask) | (extra[slot] != 0)
        return _assess(
            stock, surface, quotes[scored], vols[:, scored], stale[scored], times, sources
        )


def _assess(
    stock: Stock,
    surface: VolSurface,
    quotes: Quotes,
    vols: np.ndarray,
    stale: np.ndarray,
    times: np.ndarray,
    sources: np.ndarray,
) -> SurfaceFit:
    """Reprice the quotes from the surface alone, early exercise included."""
    quotes = replace(
        quotes,
        rate=np.asarray(surface.rate(quotes.expiry)),
        dividend_yield=np.asarray(surface.dividend_yield(quotes.expiry)),
    )
    if isinstance(surface.smiles, Heston):
        prices = stock.model_prices(quotes, surface.smiles)
        vol = stock.vols(quotes, prices)
        # A price too small to imply a vol counts as a vol of zero, so that the miss is reported.
        vol = np.where(np.isnan(vol) & (prices < quotes.bid), 0, vol)
    else:
        vol = np.asarray(surface.vol(quotes.strike, quotes.expiry))
        prices = stock.prices(quotes, vol)
    columns = [quotes.strike, quotes.is_call, quotes.bid, quotes.ask, prices]
    vols[:, stale] = _side_vols(stock, quotes[stale])
    columns += [*vols, vol]
    levels = times, surface.forward(times), surface.dividend_yield(times), surface.smile(0, times)
    heads = zip(
        *(x.tolist() for x in (*levels, sources, np.isin(times, surface.times))), strict=True
    )
    fits = (
        ExpiryFit._make([*head, *(x[quotes.expiry == head[0]] for x in columns)]) for head in heads
    )
    return SurfaceFit(surface, tuple(fits), surface.arbitrage())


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
    """Forwards and a vol surface from quotes on one underlying; `market.vol` is not used.

    Each expiry's yield is implied from its calls and puts; the market's own serves if there are
    no such pairs, with `given_forwards` or for a future. The "mixture" model is free of arbitrage,
    "svi" fits each expiry on its own, and "heston" five parameters to them all.
    Crossed and NaN quotes are left out. For single prices,
    give them as both bid and ask. The fit is in float64, and cannot be traced.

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
    _, option, market = prepare(option, replace(market, vol=0.2), None)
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
    quotes = Quotes(*(x.ravel() for x in columns))
    limits = [*positive("strike", quotes.strike), *not_negative("expiry", quotes.expiry)]
    limits += [finite("rate", quotes.rate), finite("dividend_yield", quotes.dividend_yield)]
    raise_first(limits, columns[0].shape)
    known = ~np.isnan(quotes.strike + quotes.rate + quotes.dividend_yield)
    stock = replace(_stock(market), is_future=future)
    return fit_quotes(stock, quotes[known], model, given_forwards or future)
