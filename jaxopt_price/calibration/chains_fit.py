"""Fit a surface to each of many chains. Each step works on all the chains in one batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np

from ..runtime.threads import ahead
from .batching import Groups
from .carry import tail_slope
from .chain import Quotes, Stock, Stocks
from .dynamics import PARAMETERS, Dynamics
from .errors import SurfaceError
from .forwards import Parity, filled_yields, nearest_pairs
from .many_surfaces import rates_and_yields, smile_vols
from .mixture_fit import fit_mixtures, fit_stand_in
from .surface import VolSurface
from .svi_fit import fit_svis
from .targets import (
    FEWEST_STRIKES,
    band_vols,
    fitted_rows,
    out_of_the_money,
    targets_of,
    vol_widths,
)

Model = Literal["mixture", "svi", "heston", "bates"]

_MOST_EXPIRIES = 100
NO_BID = "too few quotes: no quote has a positive bid, an ask at or above it, and time left"
TOO_FEW = (
    f"too few quotes: no expiry has {FEWEST_STRIKES} strikes with a positive bid and an implied "
    "vol, nor has the whole chain; check the quotes, the spot and the rate"
)


class Repriced(NamedTuple):
    """Sorted `quotes` at their surfaces' rates and yields, with the fitted `price` and `vol`."""

    quotes: Quotes
    price: np.ndarray
    vol: np.ndarray
    mid_vol: np.ndarray


class ChainFits(NamedTuple):
    """The fits of many chains. Each has a surface, or else None and the cause in `faults`."""

    stocks: Stocks
    surfaces: list[Any]
    faults: list[str | None]
    listed: Quotes  # one for each expiry
    sources: np.ndarray  # where each expiry's yield came from
    scored: Repriced  # the quotes that are out of the money and have a bid
    spreads: np.ndarray  # for each chain, the median of ask vol less bid vol, over the mid vol
    others: Repriced  # those in the money that have a bid, without their mid vols
    # By expiry, half of the range that the spreads allow its yield and its vol at the money, or
    # NaN.
    yield_widths: np.ndarray
    vol_widths: np.ndarray


def _screened(stocks: Stocks, quotes: Quotes) -> tuple[Quotes, list[str | None]]:
    """Return the valid quotes of the chains that can be fitted, and why the others cannot."""
    sound = (quotes.bid >= 0) & (quotes.bid <= quotes.ask) & (quotes.ask < np.inf)
    quotes = quotes[sound & (quotes.ask > 0) & (quotes.expiry > 0)].sorted()
    expiries, chains = quotes.by_expiry(), Groups(quotes.chain, len(stocks.each))

    def uneven(values: np.ndarray) -> np.ndarray:
        return chains.any(abs(values - values[expiries.starts][expiries.ids]) > 1e-12)

    each = "differs between quotes of one expiry: a chain has one for each expiry"
    checks = {
        NO_BID: ~chains.any(quotes.bid > 0),
        f"a chain may have {_MOST_EXPIRIES} expiries, and this has more": (
            chains.sum(expiries.places == 0) > _MOST_EXPIRIES
        ),
        "the dividends are worth more than the stock": chains.any(~(stocks.forwards(quotes) > 0)),
        f"rate {each}": uneven(quotes.rate),
        f"dividend_yield {each}": uneven(quotes.dividend_yield),
    }
    failed: Any = np.array([*checks.values()])
    faults = [[*checks][own.argmax()] if own.any() else None for own in failed.T]
    return quotes[~failed.any(axis=0)[quotes.chain]], faults


def _yields(stocks: Stocks, quotes: Quotes, imply: bool) -> tuple[np.ndarray, ...]:
    """Return the yield to each expiry, its source, and how far off the spreads allow it to be."""

    def adding(rows: np.ndarray, extra: np.ndarray) -> Quotes:
        return replace(quotes[rows], dividend_yield=quotes.dividend_yield[rows] + extra)

    def total_stds(rows: np.ndarray, extra: np.ndarray) -> np.ndarray:
        trial = adding(rows, extra)
        years, added = stocks.readings(trial)
        return np.sqrt(stocks.near_vols(trial, trial.mid) ** 2 * years + added)

    spots, listed = stocks.spot[quotes.chain], quotes[quotes.by_expiry().starts]
    free = np.array([imply and not x.is_future for x in stocks.each])[quotes.chain]
    parity = Parity(quotes, spots, lambda *x: stocks.forwards(adding(*x)), total_stds)
    extra = parity.implied_yields(pairs := nearest_pairs(quotes, spots, free))
    widths = (
        pairs.expiries.min(parity.widths(pairs))
        * (spots / stocks.forwards(quotes))[quotes.by_expiry().starts]
    )
    widths = np.where(np.isnan(extra), np.nan, widths / listed.expiry)
    extra, sources = filled_yields(Groups.of_runs(listed.chain), listed.expiry, extra)
    return listed.dividend_yield + extra, sources, widths


def _dynamics(
    stocks: Stocks,
    quotes: Quotes,
    vols: np.ndarray,
    usable: np.ndarray,
    implied: np.ndarray,
    name: str,
) -> tuple[dict[int, Any], np.ndarray]:
    """Fit Heston's or Bates's model to each chain.

    Returns each chain's model, or the reason why it has none, and the yield that the models add to
    each expiry.
    """
    from .heston_fit import fit_heston

    slots, extra = quotes.by_expiry().ids, np.zeros(len(implied))
    models: dict[int, Any] = {}
    for rows in Groups.of_runs(quotes.chain).split(np.arange(len(slots))):
        chain, own = quotes.chain[rows[0]], np.unique(slots[rows])
        try:
            models[chain], extra[own] = fit_heston(
                stocks,
                quotes[rows],
                np.flatnonzero(usable[rows]),
                vols[:, rows],
                implied[own],
                name,
            )
        except SurfaceError as error:
            models[chain] = str(error)
    return models, extra


def _repriced(
    stocks: Stocks,
    surfaces: list[Any],
    quotes: Quotes,
    mid_vol: np.ndarray,
    out: np.ndarray,
    model: str,
) -> Repriced:
    """Reprice the quotes from the finished surfaces alone, with early exercise.

    Only those that are `out` of the money are sure to get their vols.
    """
    rates, yields = rates_and_yields(surfaces, quotes.chain, quotes.expiry)
    # The mid vols of the fit are reused, unless their rates or yields have changed.
    stale = abs(rates - quotes.rate) + abs(yields - quotes.dividend_yield) > 1e-12
    quotes, stale = replace(quotes, rate=rates, dividend_yield=yields), stale & out
    mid_vol[stale] = stocks.vols(quotes[stale], quotes.mid[stale])
    if model not in PARAMETERS:
        k = np.log(quotes.strike / stocks.forwards(quotes))
        strikes = Groups.of_runs(quotes.chain, quotes.expiry, quotes.strike)
        vol = smile_vols(surfaces, *(x[strikes.starts] for x in (quotes.chain, k, quotes.expiry)))[
            strikes.ids
        ]
        return Repriced(quotes, stocks.prices(quotes, vol), vol, mid_vol)
    prices = np.empty(len(rates))
    for rows in Groups.of_runs(quotes.chain).split(np.arange(len(rates))):
        surface = surfaces[quotes.chain[rows[0]]]
        prices[rows] = stocks.model_prices(quotes[rows], Dynamics(surface.smiles, surface.jumps))
    vol = np.full(len(prices), np.nan)
    vol[out] = stocks.vols(quotes[out], prices[out])
    # A price too small to imply a vol counts as a vol of zero, so that its error is reported.
    return Repriced(
        quotes, prices, np.where(np.isnan(vol) & (prices < quotes.bid), 0, vol), mid_vol
    )


def check_model(model: str, has_clock: bool) -> None:
    if model not in get_args(Model):
        raise SurfaceError(f"model must be mixture, svi, heston or bates, not {model!r}")
    if model in PARAMETERS and has_clock:
        raise SurfaceError(
            f"{model.title()}'s model is on calendar time: leave out --calendar and --events"
        )


@jax.enable_x64(True)
def fit_chains(
    each: Sequence[Stock], quotes: Quotes, model: str, given_forwards: bool
) -> ChainFits:
    """Fit one chain for `each` stock. No result depends on other chains or on the rows' order.

    Raises `SurfaceError` only for a `model` that cannot be used.
    """
    check_model(model, any(x.clock for x in each))
    stocks = Stocks(each)
    if model == "mixture":
        ahead(fit_stand_in)
    quotes, faults = _screened(stocks, quotes)
    expiries = quotes.by_expiry()
    yields, sources, yield_widths = _yields(stocks, quotes, not given_forwards)
    given = quotes.dividend_yield[expiries.starts]
    quotes = replace(quotes, dividend_yield=yields[expiries.ids])
    vols, usable = band_vols(stocks, quotes)
    smiles: dict[int, Any] = {}
    if model in PARAMETERS:
        rows = np.flatnonzero(usable)
        smiles, extra = _dynamics(stocks, quotes, vols, usable, sources == "implied", model)
        yields = yields + extra
    elif len(rows := fitted_rows(quotes, usable, len(each))):
        fit = fit_mixtures if model == "mixture" else fit_svis
        found = fit(targets_of(stocks, quotes[rows], vols[:, rows]))
        smiles = dict(zip(np.unique(quotes.chain[rows]), found, strict=True))

    listed, fitted = quotes[expiries.starts], np.unique(expiries.ids[rows])
    surfaces: list[Any] = [None] * len(each)
    american = Groups(quotes.chain[rows], len(each)).any(~quotes.european[rows])
    for chain, own in enumerate(Groups(listed.chain[fitted], len(each)).split(fitted)):
        if isinstance(smile := smiles.get(chain, TOO_FEW), str):
            faults[chain] = faults[chain] or smile
        elif not all(np.isfinite(x).all() for x in jax.tree.leaves(smile)):
            faults[chain] = "the search for the smiles broke down: check the quotes and the spot"
        else:
            stock, rates = each[chain], listed.rate[own]
            tail = None
            if (sources[own] != "given").any():
                carry = tail_slope(
                    listed.expiry[own], rates - yields[own], rates[-1] - given[own[-1]]
                )
                tail = float(rates[-1] - carry)
            smile, jumps = smile if isinstance(smile, Dynamics) else (smile, None)
            surfaces[chain] = VolSurface(
                spot=stock.spot,
                times=listed.expiry[own],
                rates=rates,
                yields=rates if stock.is_future else yields[own],
                smiles=smile,
                dividends=stock.dividends,
                clock=stock.clock,
                is_future=stock.is_future,
                jumps=jumps,
                tail_yield=tail,
                american=bool(american[chain]),
            )
    good = np.array([x is not None for x in surfaces])
    scored = good[quotes.chain] & (quotes.bid > 0)
    out = out_of_the_money(stocks, quotes)[scored]
    bid, mid, ask = vols[:, rows]
    spreads = Groups(quotes.chain[rows], len(each)).median((ask - np.fmax(bid, 0)) / mid)
    repriced = _repriced(stocks, surfaces, quotes[scored], vols[1, scored], out, model)
    outside, inside = (Repriced._make(x[y] for x in repriced) for y in (out, ~out))
    widths = yield_widths, vol_widths(stocks, quotes, vols, rows)
    return ChainFits(stocks, surfaces, faults, listed, sources, outside, spreads, inside, *widths)
