"""A book's vols and forwards from a fitted surface."""

import datetime as dt
import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import polars as pl

from ..calibration.chain import SurfaceError, forward
from ..calibration.fit import zero_rates
from ..calibration.surface import VolSurface
from ..market import CashDividends, RateCurve
from ..market.heston import Heston
from ..tables.dates import DAYS_A_YEAR
from ..tables.messages import BookError, listed, log, quoted
from ..timekeeping.surface_clock import smile_time
from .columns.schema import Schema
from .parsing.vocabulary import ticker
from .settings import Settings, flag_for


def open_surface(given: object) -> VolSurface:
    if isinstance(given, VolSurface):
        return given
    if not isinstance(given, str | os.PathLike):
        raise BookError(f"surface must be a path or a VolSurface, not a {type(given).__name__}")
    try:
        return VolSurface.load(given)
    except SurfaceError as error:
        raise BookError(str(error)) from None


class SurfaceVols:
    """The `surface` setting. `defaults` serve a book that lacks those fields."""

    def __init__(self, settings: Settings, needs: Collection[str]) -> None:
        if "vol" not in needs:
            raise BookError("a surface prices a book, and has no part in fitting its quotes")
        for name in ("vol", "dividend_yield", "dividends"):
            if getattr(settings, name) is not None:
                raise BookError(
                    f"give either --surface or {flag_for(name)}: a surface has its own vols "
                    "and forwards"
                )
        self.surface = surface = open_surface(settings.surface)
        # With Heston's model the rows are priced under it, and their vols are only for show.
        self.heston = surface.smiles if isinstance(surface.smiles, Heston) else None
        self.dividend_model = (surface.dividends or CashDividends([], [])).model
        if surface.dividends and settings.dividend_model not in ("spot", self.dividend_model):
            raise BookError("the surface was fitted with --dividend-model spot, and needs it")
        self.defaults = {"spot": float(surface.spot)}
        if settings.curve is None:
            self.defaults["rate"] = np.nan  # it depends on the expiry
        self.curve: tuple[np.ndarray, np.ndarray] | None = None
        if surface.date is not None:
            moment = dt.datetime.fromisoformat(surface.date.isoformat())
            self.defaults["date"] = (moment - dt.datetime(1970, 1, 1)) / dt.timedelta(days=1)
        self._with_slopes = "smile" in settings.additions
        self._said: set[str] = set()
        log.info("vols and forwards are the surface's, in place of any that the book has")

    def with_asset(self, settings: Settings) -> Settings:
        if not self.surface.is_future:
            return settings
        if settings.asset == "stock":
            raise BookError("the surface was fitted on a future: leave out --asset stock")
        log.info("the surface was fitted on a future, and so implies --asset future")
        return replace(settings, asset="future")

    def complete(self, schema: Schema) -> None:
        """Give the schema the surface's values for what the book lacks."""
        have = {*schema.reader.columns, *schema.constants}
        if lacking := [field for field in self.defaults if field not in have]:
            schema.constants |= {field: self.defaults[field] for field in lacking}
            schema.remarks.append(f"{', '.join(lacking)} from the surface")

    def _warn(self, where: np.ndarray | bool, message: str) -> None:
        if np.any(where) and message not in self._said:
            self._said.add(message)
            log.warning(message)

    def _status(self, contracts: pl.DataFrame) -> pl.Series:
        names, own = contracts["underlying"], self.surface.underlying
        if own is None and names.drop_nulls().n_unique() > 1:
            several = listed(names.drop_nulls().unique().sort(), 5)
            raise BookError(
                f"the surface names no underlying, and the book has {several}: calibrate it "
                "with --underlying"
            )
        other = pl.col("underlying") != ticker(own) if own else pl.lit(False)
        fault: Any = pl.when(other).then(pl.lit(f"the surface is for {quoted(own)}"))
        for name in ("spot", "strike"):
            sound = pl.col(name).is_finite() & (pl.col(name) > 0)
            fault = fault.when(~sound).then(pl.lit(f"{name} must be positive and finite"))
        return contracts.select(pl.coalesce("status", fault)).to_series()

    @staticmethod
    def labelled(result: tuple[Any, pl.DataFrame]) -> tuple[Any, pl.DataFrame]:
        """A chunk's results, after the vol and the forward that gave them."""
        chunk, added = result
        priced = pl.when(added["status"] == "ok")
        used = (
            priced.then(name).fill_nan(None).alias(f"model_{name}") for name in ("vol", "forward")
        )
        return chunk, chunk.contracts.select(used).hstack(added)

    def apply(self, contracts: pl.DataFrame, schema: Schema) -> pl.DataFrame:
        """Add `vol` and `forward`, and set the yield and the dividends to match."""
        surface, status = self.surface, self._status(contracts)
        rated = not np.isnan(schema.constants.get("rate", 0))
        good = (status.is_null() & ~contracts["share"]).to_numpy()
        spot, strike, expiry, rate, own_yield = (
            np.where(good, contracts[name].to_numpy(), np.nan)
            for name in ("spot", "strike", "expiry", "rate", "dividend_yield")
        )
        passed, future = np.zeros(len(contracts)), contracts["future"].fill_null(False).to_numpy()
        if "date" in self.defaults:
            days = contracts["date"].fill_null(self.defaults["date"]).to_numpy()
            passed = np.where(good, days - self.defaults["date"], 0)
            # A date with no time of day stands for the whole day.
            timeless = (days % 1 == 0) | (self.defaults["date"] % 1 == 0)
            same = timeless & (np.floor(days) == np.floor(self.defaults["date"]))
            self._warn(
                (abs(passed) > 1e-6) & ~same,
                f"the surface is dated {surface.date}: it is read by time to expiry",
            )

        with jax.enable_x64(True), np.errstate(all="ignore"):
            fitted = np.asarray(surface.rate(expiry))
            carry = np.where(future, 0, fitted - np.asarray(surface.dividend_yield(expiry)))
            if self.curve is not None:
                rate = zero_rates(RateCurve(*self.curve), expiry)
            elif not rated:
                rate = fitted
            contracts, forwards = self._with_dividends(contracts, spot, carry, expiry, passed)
            vol = self._vols(contracts, np.log(strike / forwards), expiry)
            if self._with_slopes:
                slopes = self._slopes(contracts, vol, forwards, np.exp(carry * expiry), expiry)
                contracts = contracts.with_columns(**slopes)

        self._warn(
            abs(spot / surface.spot - 1) > 1e-6,
            f"the surface was fitted at a spot of {surface.spot:.7g}: its forwards and smiles "
            "move with the book's spot",
        )
        self._warn(
            abs(rate - fitted) > 1e-6,
            "the surface was fitted at another rate: the book's discounts, and the forwards stay",
        )
        self._warn(
            (expiry > surface.times[-1] + 1e-9)
            | ((expiry > 0) & (expiry < surface.times[0] - 1e-9)),
            f"expiries outside the fitted {surface.times[0]:.4g} to {surface.times[-1]:.4g} years "
            "are extrapolated",
        )
        self._warn(abs(own_yield) > 0, "the surface's forwards replace the book's dividend yield")
        lacking = pl.when(pl.Series(good & ~np.isfinite(vol) & (self.heston is None))).then(
            pl.lit("the surface gives no vol")
        )
        return contracts.with_columns(
            rate=rate,
            dividend_yield=np.where(future, 0, rate - carry),
            vol=vol,
            forward=forwards,
            status=pl.coalesce(status, lacking),
        )

    def _vols(self, contracts: pl.DataFrame, k: np.ndarray, expiry: np.ndarray) -> np.ndarray:
        if self.surface.clock is None:
            return np.asarray(self.surface.smile(k, expiry))
        # By the book's own trading time, since its date may not be the surface's.
        years = smile_time(contracts["trading_years"].to_numpy(), expiry)
        return np.asarray(self.surface._smile(k, years, np))

    def _slopes(
        self,
        contracts: pl.DataFrame,
        vol: np.ndarray,
        forwards: np.ndarray,
        growth: np.ndarray,
        expiry: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """The vol's derivatives in the spot, as the smile moves with the forward."""
        if self.heston:  # its own Greeks already move the smile
            return dict.fromkeys(("vol_slope", "vol_bend"), np.zeros(len(vol)))
        step = forwards * np.maximum(0.01 * vol * np.sqrt(expiry), 1e-5)
        strike = contracts["strike"].to_numpy()
        up, down = (
            self._vols(contracts, np.log(strike / (forwards + h)), expiry) for h in (step, -step)
        )
        step /= growth
        return {"vol_slope": (up - down) / (2 * step), "vol_bend": (up - 2 * vol + down) / step**2}

    def _with_dividends(
        self,
        contracts: pl.DataFrame,
        spot: np.ndarray,
        carry: np.ndarray,
        expiry: np.ndarray,
        passed: np.ndarray,
    ) -> tuple[pl.DataFrame, np.ndarray]:
        """The surface's cash dividends, which keep their dates as days pass, and the forwards."""
        names = "dividend_times", "dividend_amounts"
        if names[0] in contracts:
            listing = contracts[names[0]].count() > 0
            self._warn(listing, "the surface's forwards replace the book's cash dividends")
        contracts, dividends = contracts.drop(names, strict=False), self.surface.dividends
        if dividends is None:
            return contracts, forward(spot, None, carry, expiry, np)
        # Rounded, so that an ex-date on an expiry stays on it.
        times = np.asarray(dividends.times)[:, None] - passed / DAYS_A_YEAR
        times = np.where(abs(times - expiry) < 1e-12, expiry, np.where(times < 1e-12, 0, times))
        amounts = np.broadcast_to(np.asarray(dividends.amounts)[:, None], times.shape)
        due = (times > 0) & (times <= expiry) & ~contracts["future"].fill_null(False).to_numpy()
        worth = np.where(due, amounts * np.exp(-carry * times), 0).sum(axis=0)
        lists = (
            pl.Series(name, np.where(due, x, np.nan).T)
            .arr.to_list()
            .list.eval(pl.element().drop_nans())
            for name, x in zip(names, (times, amounts), strict=True)
        )
        return contracts.with_columns(*lists), forward(spot - worth, None, carry, expiry, np)
