"""How well a surface fits its chain."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from .arbitrage import Arbitrage
from .chains_fit import ChainFits
from .errors import SurfaceError
from .surface import VolSurface


class ExpiryFit(NamedTuple):
    """One expiry. The arrays hold its out-of-the-money quotes with a positive bid, by strike.

    `source` says whether the yield was "implied" by this expiry's calls and puts, "interpolated"
    from other expiries, or "given". An expiry with too few quotes is not `fitted`, and is
    priced from its neighbours. `vol` and `price` are the surface's. A quote's own vols are NaN
    where no vol gives it.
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
    """A `surface`, its fit to each of the `expiries`, and the check of it for `arbitrage`."""

    surface: VolSurface
    expiries: tuple[ExpiryFit, ...]
    arbitrage: Arbitrage

    @property
    def quotes(self) -> int:
        """How many quotes are out of the money and have a positive bid."""
        return sum(len(x.strike) for x in self.expiries)

    @property
    def inside(self) -> float:
        """The share of those with a spread that are repriced inside it."""
        return _inside(self.expiries)

    @property
    def vol_error(self) -> float:
        """The root mean square distance from their mid vols, in vol points."""
        return _vol_error(self.expiries)

    @property
    def report(self) -> dict[str, list]:
        """Columns with a row for each expiry, ready for a pandas or polars `DataFrame`."""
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
def only_fit(fits: ChainFits) -> SurfaceFit:
    """The report on the only chain of `fits`. Raises `SurfaceError` if it has no surface."""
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
    return SurfaceFit(surface, tuple(expiries), surface.arbitrage())
