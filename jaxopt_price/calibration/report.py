"""How well a surface fits its chain."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .arbitrage import Arbitrage
from .chains_fit import ChainFits
from .errors import SurfaceError
from .fit_status import share_inside
from .surface import VolSurface


class ExpiryFit(NamedTuple):
    """The fit of one expiry.

    Each array has an entry for each out-of-the-money quote with a positive bid, in order of strike.
    Vols are annualised decimals. A quote's own vols are NaN where no vol gives that price.

    Attributes:
        expiry: The time to expiry, in years.
        forward: The surface's forward.
        dividend_yield: The continuous yield to this expiry, on top of any cash dividends.
        atm_vol: The surface's vol at the forward.
        source: Whether the yield was "implied" by this expiry's calls and puts, "interpolated"
            from other expiries, or "given".
        fitted: False if the expiry has too few quotes, and is priced from its neighbours.
        strike: The strikes.
        is_call: True for calls and false for puts.
        bid: The bids.
        ask: The asks.
        price: The surface's prices, with early exercise where the options allow it.
        bid_vol: The implied vols of the bids.
        mid_vol: The implied vols of the mids.
        ask_vol: The implied vols of the asks.
        vol: The surface's vols.
    """

    expiry: float
    forward: float
    dividend_yield: float
    atm_vol: float
    source: str
    fitted: bool
    strike: np.ndarray
    is_call: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    price: np.ndarray
    bid_vol: np.ndarray
    mid_vol: np.ndarray
    ask_vol: np.ndarray
    vol: np.ndarray


def _inside(fits: tuple[ExpiryFit, ...]) -> float:
    hits = np.concatenate([((x.bid <= x.price) & (x.price <= x.ask))[x.bid < x.ask] for x in fits])
    return float(hits.mean()) if len(hits) else np.nan


def _errors(fits: tuple[ExpiryFit, ...]) -> np.ndarray:
    errors = np.concatenate([abs(x.vol - x.mid_vol)[~np.isnan(x.mid_vol)] for x in fits])
    return 100 * errors if len(errors) else np.array([np.nan])


def _vol_error(fits: tuple[ExpiryFit, ...]) -> float:
    return float(np.sqrt(np.mean(_errors(fits) ** 2)))


@dataclass(frozen=True, repr=False)
class SurfaceFit:
    """The result of `fit_surface` or `fit_chain`: a surface, and how well it fits the quotes.

    Attributes:
        surface: The fitted surface.
        expiries: The quotes and the fit of each expiry, in order.
        arbitrage: The result of `surface.arbitrage()`.
        inside_all: As `inside`, with the quotes in the money too.
        left_out: The number of quotes that contradict the rest of their expiry, and are not used.
    """

    surface: VolSurface
    expiries: tuple[ExpiryFit, ...]
    arbitrage: Arbitrage
    inside_all: float = np.nan
    left_out: int = 0

    @property
    def quotes(self) -> int:
        """The number of quotes that are scored: those out of the money with a positive bid."""
        return sum(len(x.strike) for x in self.expiries)

    @property
    def inside(self) -> float:
        """The share of the scored quotes that the surface reprices between bid and ask.

        Quotes whose bid equals their ask are not counted. It is NaN if there are no others.
        """
        return _inside(self.expiries)

    @property
    def vol_error(self) -> float:
        """The root mean square of the surface's vol less the mid vol, in vol points (0.01)."""
        return _vol_error(self.expiries)

    @property
    def report(self) -> dict[str, list]:
        """A dict of columns with a row for each expiry, for a pandas or polars `DataFrame`.

        `expiry`, `forward`, `dividend_yield`, `source`, `fitted` and `atm_vol` are the fields of
        `expiries`. `quotes`, `vol_error` and `inside` are as for the whole fit, and `median_error`
        is the median absolute error in vol points.
        """
        names = ("expiry", "forward", "dividend_yield", "source", "fitted", "atm_vol")
        return {name: [getattr(x, name) for x in self.expiries] for name in names} | {
            "quotes": [len(x.strike) for x in self.expiries],
            "vol_error": [_vol_error((x,)) for x in self.expiries],
            "median_error": [float(np.median(_errors((x,)))) for x in self.expiries],
            "inside": [_inside((x,)) for x in self.expiries],
        }

    def __repr__(self) -> str:
        return (
            f"SurfaceFit({len(self.expiries)} expiries, {self.quotes} quotes, "
            f"inside={self.inside:.3f}, vol_error={self.vol_error:.3f}, {self.arbitrage})"
        )


@jax.enable_x64(True)
def only_fit(fits: ChainFits, left_out: Any) -> SurfaceFit:
    """Report on the only chain of `fits`. Raises `SurfaceError` if it has no surface."""
    (surface,), (quotes, price, vol, mid_vol) = fits.surfaces, fits.scored
    if surface is None:
        raise SurfaceError(fits.faults[0])
    twice, times = quotes[np.tile(np.arange(len(price)), 2)], fits.listed.expiry
    bid_vol, ask_vol = fits.stocks.vols(twice, np.append(quotes.bid, quotes.ask)).reshape(2, -1)
    columns = quotes.strike, quotes.is_call, quotes.bid, quotes.ask, price
    vols, fitted = (bid_vol, mid_vol, ask_vol, vol), np.isin(times, surface.times)
    sources = np.where(fitted, fits.sources, "interpolated")
    levels = times, surface.forward(times), surface.dividend_yield(times), surface.smile(0, times)
    expiries = (
        ExpiryFit._make([*head, *(x[quotes.expiry == head[0]] for x in (*columns, *vols))])
        for head in zip(*(x.tolist() for x in (*levels, sources, fitted)), strict=True)
    )
    everywhere = share_inside(1, fits.scored, fits.others)[0]
    return SurfaceFit(
        surface, tuple(expiries), surface.arbitrage(), float(everywhere), int(left_out)
    )
