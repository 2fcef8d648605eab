"""A fitted surface: forwards and vols for any strike and expiry."""

import datetime
import os
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..contracts import Option
from ..limits import not_negative, positive, raise_first
from ..market import CashDividends, Market
from ..models.heston import Heston
from ..models.merton import MertonJumps
from ..numerics.pytrees import Numbers, pytree, static
from ..runtime.batch import is_traced
from ..timekeeping.surface_clock import SurfaceClock, smile_time
from . import surface_file
from .arbitrage import Arbitrage, check_arbitrage
from .carry import forward, to_expiry
from .dupire import local_market
from .dynamics import Dynamics
from .heston_smile import heston_vols
from .lookup import traced_vols
from .many_surfaces import calendar_vols, smile_vols
from .smiles import Mixture, Svi


def _array(x: Any) -> Array:
    """`jnp.asarray` would compile a program for each shape."""
    return x if isinstance(x, Array) else jax.device_put(x)


@pytree(kw_only=True)
class VolSurface:
    """The result of `fit_surface`, `fit_chain` or `VolSurface.load`.

    `rates` and `yields` run from now to each of `times`; the yields come on top of any cash
    `dividends`. The methods work under `jit`, `vmap` and `grad`.

    After a fit of Heston's model `smiles` is that `Heston`, and `market` prices under it. Bates's
    model has `jumps` too. The vols are then those of European options.

    A surface that was fitted with a calendar or events has a `clock`. Its vols are then per root
    of a trading year and leave out the events, and `market` puts both back.

    If `is_future`, the yields equal the rates, and its markets hold the future still for rho.
    """

    spot: Numbers
    times: Numbers
    rates: Numbers
    yields: Numbers
    smiles: Mixture | Svi | Heston
    dividends: CashDividends | None = None
    underlying: str | None = static(default=None)
    date: datetime.date | None = static(default=None)
    clock: SurfaceClock | None = None
    is_future: bool = static(default=False)
    jumps: MertonJumps | None = None

    def rate(self, expiry: Numbers) -> Array:
        return _array(self._to(self.rates, expiry))

    def dividend_yield(self, expiry: Numbers) -> Array:
        return _array(self._to(self.yields, expiry))

    def forward(self, expiry: Numbers) -> Array:
        xp, carry = self._library(expiry), self._to(self.rates - self.yields, expiry)
        return _array(forward(self.spot, self.dividends, carry, xp.asarray(expiry, float)))

    def vol(self, strike: Numbers, expiry: Numbers) -> Array:
        """The flat vol that prices this strike and expiry, with its rate and yield."""
        xp = self._library(strike, expiry)
        strike, expiry = xp.broadcast_arrays(xp.asarray(strike, float), xp.asarray(expiry, float))
        if xp is np:
            limits = *positive("strike", strike.ravel()), *not_negative("expiry", expiry.ravel())
            raise_first(limits, strike.shape)
        with np.errstate(invalid="ignore"):
            return self.smile(xp.log(strike / xp.asarray(self.forward(expiry))), expiry)

    def smile(self, log_moneyness: Numbers, expiry: Numbers) -> Array:
        """The vol by the log of strike over forward."""
        xp = self._library(log_moneyness, expiry)
        k, t = xp.broadcast_arrays(xp.asarray(log_moneyness, float), xp.asarray(expiry, float))
        shape, k, t = k.shape, k.ravel(), t.ravel()
        if dynamics := Dynamics.of(self):
            vols = heston_vols(dynamics, k, t, xp)
        elif xp is np:
            vols = smile_vols([self], np.zeros(len(k), int), k, t)
        else:
            assert isinstance(self.smiles, Mixture | Svi)
            vols = traced_vols(self.smiles, self._smile_time(self.times), k, self._smile_time(t))
        return _array(vols.reshape(shape))

    def _smile_time(self, expiry: Any) -> Any:
        return smile_time(self.clock.readings(expiry, jnp)[0], expiry) if self.clock else expiry

    def _calendar_smile(self, k: Any, expiry: Any) -> np.ndarray:
        k, expiry = np.broadcast_arrays(np.asarray(k, float), expiry)
        return calendar_vols([self], np.zeros(k.size, int), k.ravel(), expiry.ravel()).reshape(
            k.shape
        )

    def market(self, option: Option) -> Market:
        """The market in which `price` and `greeks` value these options on the surface."""
        vol = self.smiles if Dynamics.of(self) else self.vol(option.strike, option.expiry)
        market = Market(
            spot=self.spot,
            rate=self.rate(option.expiry),
            dividend_yield=self.dividend_yield(option.expiry),
            vol=self.clock.vol(vol, self._library()) if self.clock else vol,
            dividends=self.dividends,
            jumps=self.jumps,
        )
        return self._of_its_asset(market)

    def local_market(self) -> Market:
        """One market for all contracts, with Dupire's local vol and the surface's forwards.

        An SVI surface that has arbitrage raises a ValueError that says where; traced, it gives NaN.
        """
        return self._of_its_asset(local_market(self))

    def _of_its_asset(self, market: Market) -> Market:
        return replace(market, dividend_yield=0.0, is_future=True) if self.is_future else market

    def arbitrage(self) -> Arbitrage:
        """Look for butterfly and calendar arbitrage on a dense grid. A fitted model has none."""
        if Dynamics.of(self):
            return Arbitrage(points=0, butterfly=0, calendar=0)
        with jax.enable_x64(True):
            return check_arbitrage(self._calendar_smile, np.asarray(self.times))

    def save(self, path: str | os.PathLike) -> None:
        """Write a JSON file that every later release opens. It appears whole or not at all."""
        surface_file.save(self, path)

    @staticmethod
    def load(path: str | os.PathLike) -> "VolSurface":
        """Open a saved surface. A damaged file or an unknown version raises a ValueError."""
        return surface_file.load(path, VolSurface)

    def _library(self, *given: Numbers) -> Any:
        """NumPy where it will do: JAX would compile each small operation anew for each shape."""
        return jnp if is_traced((self, given)) else np

    def _to(self, values: Numbers, expiry: Numbers) -> Any:
        xp = self._library(expiry)
        times, values, expiry = (xp.asarray(x, float) for x in (self.times, values, expiry))
        return to_expiry(times, values, expiry, xp)
