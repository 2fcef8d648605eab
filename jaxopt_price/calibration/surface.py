"""A fitted surface: forwards and vols for any strike and expiry."""

import datetime
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..contracts import Option, is_exotic
from ..limits import Limit, not_negative, positive, raise_first
from ..market import CashDividends, Market
from ..models.heston import Heston
from ..models.merton import MertonJumps
from ..numerics.closures import is_tracing
from ..numerics.pytrees import Numbers, as_leaf, pytree, static
from ..runtime.batch import is_traced
from ..timekeeping.surface_clock import SurfaceClock, smile_time
from . import queries, surface_file
from .arbitrage import Arbitrage, check_arbitrage
from .carry import forward, to_expiry
from .dupire import local_market
from .dynamics import Dynamics
from .heston_smile import heston_vols
from .lookup import traced_vols
from .many_surfaces import calendar_vols, smile_vols
from .smiles import Mixture, Svi
from .summary import TABLE_DAYS, delta_table


def _array(x: Any) -> Array:
    """Convert to a JAX array, without the program that `jnp.asarray` compiles for each shape."""
    return x if isinstance(x, Array) else jax.device_put(x)


@pytree(kw_only=True)
class VolSurface:
    """Forwards and implied vols for any strike and expiry.

    Get one from `fit_surface`, `fit_chain`, `fit_market` or `VolSurface.load`. It is a pytree, and
    the methods that return numbers or markets work under `jit`, `vmap` and `grad`.

    Attributes:
        spot: The spot at which the surface was fitted.
        times: The fitted expiries in years, in increasing order, of shape `(expiries,)`.
        rates: The continuously compounded zero rate to each of `times`.
        yields: The continuous yield to each of `times`, on top of any cash dividends.
        smiles: The parameters of the mixture or of SVI at each expiry. After a fit of Heston's or
            Bates's model it is a `Heston`, and the surface's vols are those of European options.
        dividends: The cash dividends, or None.
        underlying: The name of the underlying, or None.
        date: The valuation date, with its time of day if it had one, or None.
        clock: The trading clock, if the surface was fitted with a calendar or events. Its vols
            are then annualised on that clock and exclude the events, and `market` allows for both.
        is_future: Whether the underlying is a future. The yields then equal the rates, and in the
            surface's markets rho is taken at a fixed futures price.
        jumps: The jumps of Bates's model, or None.
        tail_yield: The yield that accrues after the last expiry, which extends the slope between
            the last forwards. If it is None, the last of `yields` goes on.
        recorded_spot: The spot that came with the quotes, if they implied another. A book with
            this spot on the surface's date is priced at `spot`.
        american: Whether it was fitted to American quotes, which `local_market` then reprices.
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
    tail_yield: Numbers | None = None
    recorded_spot: Numbers | None = None
    american: bool = static(default=False)

    def rate(self, expiry: Numbers) -> Array:
        """Return the zero rate to an expiry.

        Rate times time is linear between the fitted expiries. Outside them the rate is constant.

        Args:
            expiry: Times in years, of any shape.

        Returns:
            Continuously compounded rates, in the shape of `expiry`.
        """
        return _array(self._to(self.rates, expiry))

    def dividend_yield(self, expiry: Numbers) -> Array:
        """Return the yield to an expiry, which is interpolated as `rate` is.

        After the last fitted expiry, the `tail_yield` accrues.

        Args:
            expiry: Times in years, of any shape.

        Returns:
            Continuous yields on top of any cash dividends, in the shape of `expiry`.
        """
        return _array(self._to(self.yields, expiry, self.tail_yield))

    def forward(self, expiry: Numbers) -> Array:
        """Return the forward to an expiry, net of the yield and any cash dividends.

        Args:
            expiry: Times in years, of any shape.

        Returns:
            Forward prices, in the shape of `expiry`.
        """
        xp = self._library(expiry)
        carry = self._to(self.rates, expiry) - self._to(self.yields, expiry, self.tail_yield)
        return _array(forward(self.spot, self.dividends, carry, xp.asarray(expiry, float)))

    def vol(self, strike: Numbers, expiry: Numbers) -> Array:
        """Return the implied vol at a strike and expiry.

        This is the flat vol that prices the option with the surface's rate and yield to its expiry.

        Args:
            strike: Strikes, of any shape.
            expiry: Times in years, which broadcast with `strike`.

        Returns:
            Annualised vols as decimals, in the broadcast shape.

        Raises:
            ValueError: If a strike is not positive or an expiry is negative. Traced values are not
                checked.
        """
        xp = self._library(strike, expiry)
        strike, expiry = xp.broadcast_arrays(xp.asarray(strike, float), xp.asarray(expiry, float))
        if xp is np:
            limits = *positive("strike", strike.ravel()), *not_negative("expiry", expiry.ravel())
            raise_first(limits, strike.shape)
        with np.errstate(invalid="ignore"):
            return self.smile(xp.log(strike / xp.asarray(self.forward(expiry))), expiry)

    def smile(self, log_moneyness: Numbers, expiry: Numbers) -> Array:
        """Return the implied vol at a log-moneyness and expiry.

        Args:
            log_moneyness: Values of log(strike / forward), of any shape.
            expiry: Times in years, which broadcast with `log_moneyness`.

        Returns:
            Annualised vols as decimals, in the broadcast shape.
        """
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

    def density(self, strike: Numbers, expiry: Numbers) -> Array:
        """Return the risk-neutral density of the stock at expiry, with any events.

        Args:
            strike: Prices of the stock, of any shape.
            expiry: Positive times in years, which broadcast with `strike`.

        Returns:
            Probabilities per unit of price, in the broadcast shape. Where SVI has butterfly
            arbitrage, they are negative.

        Raises:
            ValueError: If a strike or an expiry is not positive. Traced ones give NaN.
        """

        def density(strike: Any, expiry: Any, xp: Any) -> Any:
            found = queries.distribution(self, strike, expiry, xp)[0]
            # Only rounding can make the others' negative.
            return found if isinstance(self.smiles, Svi) or self.clock else xp.maximum(found, 0)

        return self._asked(density, strike, expiry, partial(positive, "strike"))

    def probability(self, strike: Numbers, expiry: Numbers) -> Array:
        """Return the risk-neutral probability that the stock finishes above a strike.

        Args:
            strike: Strikes, of any shape.
            expiry: Positive times in years, which broadcast with `strike`.

        Returns:
            Probabilities, in the broadcast shape.

        Raises:
            ValueError: If a strike or an expiry is not positive. Traced ones give NaN.
        """
        return self._asked(
            lambda *x: queries.distribution(self, *x)[1],
            strike,
            expiry,
            partial(positive, "strike"),
        )

    def strike(self, delta: Numbers, expiry: Numbers) -> Array:
        """Return the strike that has a given Black delta to the forward, at its own vol.

        Args:
            delta: Deltas between -1 and 1, of any shape. A put's is negative.
            expiry: Positive times in years, which broadcast with `delta`.

        Returns:
            Strikes, in the broadcast shape.

        Raises:
            ValueError: If a delta or an expiry is out of range. Traced ones give NaN.
        """

        def strike(delta: Any, expiry: Any, xp: Any) -> Any:
            k = queries.log_strike(self, delta, expiry, xp)
            return xp.asarray(self.forward(expiry)) * xp.exp(k)

        def limits(x: Any) -> list[Limit]:
            return [
                Limit(
                    "delta", x, (x == 0) | (abs(x) >= 1), "must lie between -1 and 1, and not be 0"
                )
            ]

        return self._asked(strike, delta, expiry, limits)

    def forward_vol(self, start: Numbers, end: Numbers) -> Array:
        """Return the vol between two times, at the forward, in calendar time and with any events.

        Args:
            start: Times in years, from zero, of any shape.
            end: Later times, which broadcast with `start`.

        Returns:
            Annualised vols, in the broadcast shape. They are NaN where SVI has calendar arbitrage.

        Raises:
            ValueError: If a start is negative, or not before its end. Traced ones give NaN.
        """

        def vol(start: Any, end: Any, xp: Any) -> Any:
            before, after = queries.total_variance(self, 0.0, xp.stack([start, end]), xp)
            return xp.sqrt((after - before) / (end - start))

        def limits(x: Any) -> list[Limit]:
            ends = self._library(start, end).broadcast_arrays(start, end)[1].ravel()
            return [*not_negative("start", x), Limit("start", x, x >= ends, "must be before end")]

        start, end = map(as_leaf, (start, end))
        return self._asked(vol, start, end, limits)

    def delta_table(self, days: Sequence[float] = TABLE_DAYS) -> dict[str, np.ndarray]:
        """Return the vols by delta and term, in calendar time and with any events.

        Args:
            days: The terms, in calendar days. Those beyond the last expiry are left out.

        Returns:
            A dict of columns, for a pandas or polars `DataFrame`: `days`, `put_10`, `put_25`, `atm`
            (at the forward), `call_25` and `call_10`.
        """
        return delta_table([self], days)[1]

    def _asked(self, query: Any, first: Numbers, expiry: Numbers, limits: Any) -> Array:
        """Broadcast and check a query's two arguments. A plain call is computed in float64."""
        xp = jnp if is_tracing() else self._library(first, expiry)
        first, expiry = xp.broadcast_arrays(xp.asarray(first, float), xp.asarray(expiry, float))
        rules = [*limits(first.ravel()), *positive("expiry", expiry.ravel())]
        if xp is jnp:
            broken = jnp.any(jnp.stack([x.broken for x in rules]), axis=0).reshape(first.shape)
            return query(first, expiry, jnp) * jnp.where(broken, jnp.nan, 1)
        raise_first(rules, first.shape)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            found = query(first, expiry, np)
        return _array(np.asarray(found))

    def _smile_time(self, expiry: Any) -> Any:
        return smile_time(self.clock.readings(expiry, jnp)[0], expiry) if self.clock else expiry

    def _calendar_smile(self, k: Any, expiry: Any) -> np.ndarray:
        k, expiry = np.broadcast_arrays(np.asarray(k, float), expiry)
        return calendar_vols([self], np.zeros(k.size, int), k.ravel(), expiry.ravel()).reshape(
            k.shape
        )

    def market(self, option: Option) -> Market:
        """Return the market in which `price` and `greeks` value these options on the surface.

        Args:
            option: The contracts, of any batch shape.

        Returns:
            A `Market` with each contract's own rate, yield and vol, so it suits only these
            contracts. For a Heston or Bates surface it holds that model in place of the vols. For
            any other, options with a barrier or a payoff get `local_market()`.

        Raises:
            ValueError: If a vol must be looked up for a strike or expiry that `vol` refuses.
        """
        if is_exotic(option) and not Dynamics.of(self):
            return self.local_market()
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
        """Return one market for all contracts, with Dupire's local vol and the surface's forwards.

        If the surface is `american`, both are adjusted so that American options get the surface's
        prices. That takes a few seconds, so keep the result.

        Returns:
            A `Market` with a local vol, curves of rates and yields, and the cash dividends.

        Raises:
            ValueError: If the surface is of Heston's or Bates's model, has a clock, or is an SVI
                surface with arbitrage. The message says where the arbitrage is. Under tracing,
                arbitrage gives NaN instead.
        """
        return self._of_its_asset(local_market(self))

    def _of_its_asset(self, market: Market) -> Market:
        return replace(market, dividend_yield=0.0, is_future=True) if self.is_future else market

    def arbitrage(self) -> Arbitrage:
        """Check for butterfly and calendar arbitrage on a dense grid of strikes and times.

        Returns:
            The counts `points`, `butterfly` and `calendar`, and `free`, which is true if no point
            shows arbitrage. A Heston or Bates surface has none, so no points are checked.
        """
        if Dynamics.of(self):
            return Arbitrage(points=0, butterfly=0, calendar=0)
        with jax.enable_x64(True):
            return check_arbitrage(self._calendar_smile, np.asarray(self.times))

    def save(self, path: str | os.PathLike) -> None:
        """Write the surface to a JSON file that every later release can open.

        Args:
            path: The file to write. It is replaced only once the new one is complete.

        Raises:
            ValueError: If the surface holds numbers that could not be loaded again.
            OSError: If the file cannot be written.
        """
        surface_file.save(self, path)

    @staticmethod
    def load(path: str | os.PathLike) -> "VolSurface":
        """Read a surface from a JSON file.

        Args:
            path: A file from `save` or from `jaxopt-price calibrate -o FILE.json`.

        Returns:
            The surface.

        Raises:
            ValueError: If the file cannot be read, is damaged, or has an unknown format or version.
        """
        return surface_file.load(path, VolSurface)

    def _library(self, *given: Numbers) -> Any:
        """Return NumPy unless a value is traced: JAX would compile each operation per shape."""
        return jnp if is_traced((self, given)) else np

    def _to(self, values: Numbers, expiry: Numbers, tail: Numbers | None = None) -> Any:
        xp = self._library(expiry)
        times, values, expiry = (xp.asarray(x, float) for x in (self.times, values, expiry))
        return to_expiry(times, values, expiry, xp, tail)
