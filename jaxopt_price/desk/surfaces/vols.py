"""Take a book's vols and forwards from fitted surfaces."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import polars as pl

from ...books.columns.schema import Schema
from ...books.contracts.exotics import are_exotic
from ...books.settings import DividendModel, Settings, flag_for
from ...calibration.carry import forward, stacked_dividends, zero_rates
from ...calibration.dynamics import PARAMETERS, Dynamics
from ...calibration.many_surfaces import rates_and_yields, smile_vols
from ...market import CashDividends, RateCurve
from ...tables.dates import DAYS_A_YEAR
from ...tables.messages import BookError, log, quoted
from ...timekeeping.ex_dates import ex_dates_of, years_to_drops
from ...timekeeping.instants import Moments, instants_of
from ..batches.local_markets import LocalMarkets
from .choice import SNAPSHOT, SurfaceChoice

OTHER_DAY = "spot is missing, and the surface's is that of another day: pass --spot or --spots"
_SAME_SPOT = 1e-6
_RULES = {
    None: "a shock keeps each strike's vol, and a new spot keeps the moneyness (see --sticky)",
    "strike": "sticky strike: each strike keeps its vol, under a shock and at a new spot",
    "moneyness": "sticky moneyness: the smile moves with the spot, under a shock and at a new spot",
}


class SurfaceVols:
    """Applies the `surface` setting to a book.

    `defaults` fill the fields that the book lacks. NaN there means the value of each row's surface.
    """

    def __init__(self, settings: Settings, needs: Collection[str]) -> None:
        if "vol" not in needs:
            raise BookError("a surface is for pricing a book, and cannot be used to fit its quotes")
        for name in ("vol", "dividend_yield", "dividends"):
            if getattr(settings, name) is not None:
                raise BookError(
                    f"give either --surface or {flag_for(name)}: a surface has its own vols "
                    "and forwards"
                )
        self._choice = choice = SurfaceChoice(settings.surface)
        self.surfaces = each = choice.surfaces
        # Rows are priced under a fitted model itself, and their vols are only reported.
        self.local_markets = LocalMarkets(each)
        self._models = [Dynamics.of(x) for x in each]
        self.dynamics = choice.common(
            "whether they are Heston's or Bates's",
            lambda x: ((y := Dynamics.of(x)) and y.name) or "",
        )
        model = choice.common("their dividend model", lambda x: x.dividends and x.dividends.model)
        if model and settings.dividend_model not in ("spot", model):
            raise BookError(
                "the surface was fitted with --dividend-model spot, and needs it here too"
            )
        self.dividend_model: DividendModel = model or "spot"
        self._dividends = stacked_dividends([x.dividends for x in each])
        self._spots, self._futures, self._first, self._last, self._timed = np.array(
            [(x.spot, x.is_future, x.times[0], x.times[-1], hasattr(x.date, "hour")) for x in each]
        ).T
        self._recorded = np.array([x.recorded_spot or x.spot for x in each], float)
        self.defaults = {"spot": np.nan}
        if settings.curve is None:
            self.defaults["rate"] = np.nan
        self.curve: tuple[np.ndarray, np.ndarray] | None = None
        if not np.isnan(choice.dates).all():
            self.defaults["date"] = float(np.nanmax(choice.dates))
        if self.dynamics and settings.sticky == "strike":
            raise BookError("a fitted model moves its own smile with the spot: leave out --sticky")
        self._sticky = settings.sticky
        self.shocks: Any = ()
        self.rule = _RULES["moneyness" if self.dynamics else settings.sticky]
        self._with_slopes = "smile" in settings.additions
        self._said: set[str] = set()
        log.info("vols and forwards are the surface's, in place of any that the book has")

    def with_asset(self, settings: Settings) -> Settings:
        if self._futures.any() and settings.asset == "stock":
            raise BookError("the surface was fitted on a future: leave out --asset stock")
        if not self._futures.all():
            return settings
        log.info("the surface was fitted on a future, and so implies --asset future")
        return replace(settings, asset="future")

    def complete(self, schema: Schema) -> None:
        """Give the schema the surfaces' values for what the book lacks."""
        have = {*schema.reader.columns, *schema.constants}
        if lacking := [field for field in self.defaults if field not in have]:
            schema.constants |= {field: self.defaults[field] for field in lacking}
            schema.remarks.append(f"{', '.join(lacking)} from the surface")
        if "date" in lacking and self._timed[np.nanargmax(self._choice.dates)]:
            zone = schema.reader.calendar.timezone
            schema.constants["instant"] = float(instants_of(self.defaults["date"], zone))

    def _warn(self, where: Any, kind: str, message: Callable[[int], str] | None = None) -> None:
        """Warn once for each `kind`, with that text or with `message` of the first bad row."""
        if np.any(where) and kind not in self._said:
            self._said.add(kind)
            log.warning(message(int(np.argmax(where))) if message else kind)

    def labelled(self, result: tuple[Any, pl.DataFrame]) -> tuple[Any, pl.DataFrame]:
        """Put the vol and the forward that were used in front of a chunk's results."""
        chunk, added = result
        priced = pl.when(added["status"] == "ok")
        used = (
            priced.then(name).fill_nan(None).alias(f"model_{name}") for name in ("vol", "forward")
        )
        columns, exotic = chunk.contracts.select(used), are_exotic(chunk.contracts)
        if "knock" in chunk.contracts:
            model = pl.when(exotic).then(pl.lit("local vol")).otherwise(pl.lit("implied vol"))
            columns = columns.with_columns(
                pl.when(~exotic).then("model_vol").alias("model_vol"),
                model_dynamics=priced.then(pl.lit(self.dynamics) if self.dynamics else model),
            )
        return chunk, columns.hstack(added)

    def spots_on(self, contracts: pl.DataFrame) -> pl.Series:
        """Return the spot that was recorded with each row's surface, if that is of its own day."""
        own, absent = self._choice.choose(contracts)
        same_day = contracts["date"].floor().to_numpy() == np.floor(self._choice.dates[own])
        return pl.Series(self._recorded[own]).set(pl.Series(~same_day) | absent.is_not_null(), None)

    def dividends_of(self, contracts: pl.DataFrame, schema: Schema) -> pl.DataFrame:
        own, absent = self._choice.choose(contracts)
        expiry = contracts["expiry"].set(absent.is_not_null(), 0).to_numpy()
        passed = self._days_passed(contracts, own, schema)
        return self._with_dividends(contracts, self._due(contracts, own, expiry, passed, schema))

    def _matched(self, contracts: pl.DataFrame, schema: Schema) -> tuple[pl.DataFrame, np.ndarray]:
        """Return the contracts, with a status if no surface fits, and each one's surface number."""
        own, absent = self._choice.choose(contracts)
        spot, status, share = pl.col("spot"), pl.col("status"), pl.col("share")
        recorded, days = (
            pl.Series(self._recorded[own]),
            pl.Series(self._choice.dates[own]).fill_nan(None),
        )
        same_day = (pl.col("date").floor() == days.floor()).fill_null(True) & absent.is_null()
        if np.isnan(schema.constants.get("spot", 0)):
            # A share with no price failed on the NaN that stands for its surface's spot.
            status = pl.when(~(share & spot.is_nan())).then(status)
            spot = spot.fill_nan(pl.when(same_day).then(recorded))
        as_fitted = ~share & same_day & ((spot / recorded - 1).abs() < _SAME_SPOT)
        spot = pl.when(as_fitted).then(pl.Series(self._spots[own])).otherwise(spot)
        fault: Any = pl.when((~share | spot.is_null()) & absent.is_not_null()).then(absent)
        fault = fault.when(spot.is_null()).then(pl.lit(OTHER_DAY))
        for name, values in (("spot", spot), ("strike", pl.col("strike"))):
            sound = values.is_finite() & (values > 0)
            fault = fault.when(~sound).then(pl.lit(f"{name} must be positive and finite"))
        # Several futures are fitted as one stock, whose spot is the first one's price.
        future = pl.col("future") & (~as_fitted | (schema.reader.settings.asset == "future"))
        future |= pl.Series(self._futures[own] > 0)
        return contracts.with_columns(
            spot=spot, future=future, status=pl.coalesce(status, fault)
        ), own

    def _days_passed(self, contracts: pl.DataFrame, own: np.ndarray, schema: Schema) -> np.ndarray:
        """Return the days from each row's surface to its valuation, or zero without dates."""
        then, zone = self._choice.dates[own], schema.reader.calendar.timezone
        passed, instants = contracts["date"].to_numpy() - then, contracts["instant"].to_numpy()
        # A date with no time of day stands for the whole day.
        timed = (self._timed[own] > 0) & ~np.isnan(instants)
        if timed.any():
            passed[timed] = instants[timed] - instants_of(then[timed], zone)
        other_day = abs(np.floor(contracts["date"].to_numpy()) - np.floor(then)) > 0
        self._warn(
            np.where(timed, abs(passed) > SNAPSHOT, other_day)
            & (contracts["status"].is_null() & ~contracts["share"]).to_numpy(),
            "date",
            lambda row: (
                f"{self._name(own[row])} is dated {self.surfaces[own[row]].date}: "
                "it is read by time to expiry"
            ),
        )
        return np.where(np.isnan(passed), 0, passed)

    def _name(self, number: int) -> str:
        name = self.surfaces[number].underlying
        return "the surface" + f" of {quoted(name)} (and perhaps others)" * (len(self.surfaces) > 1)

    def apply(self, contracts: pl.DataFrame, schema: Schema) -> pl.DataFrame:
        """Add `vol` and `forward`, and set the yield and the dividends to match."""
        contracts, own = self._matched(contracts, schema)
        good = (contracts["status"].is_null() & ~contracts["share"]).to_numpy()
        spot, strike, expiry, rate, own_yield = (
            np.where(good, contracts[name].to_numpy(), np.nan)
            for name in ("spot", "strike", "expiry", "rate", "dividend_yield")
        )
        future = contracts["future"].fill_null(False).to_numpy()
        passed = self._days_passed(contracts, own, schema)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            fitted, yields = rates_and_yields(self.surfaces, own, expiry)
            carry = np.where(future, 0, fitted - yields)
            if self.curve is not None:
                rate = zero_rates(RateCurve(*self.curve), expiry)
            elif np.isnan(schema.constants.get("rate", 0)):
                rate = fitted
            paid = self._due(contracts, own, expiry, passed, schema)
            forwards = forward(spot, paid, carry, expiry)

            def vols(forwards: np.ndarray) -> np.ndarray:
                return self._vols(contracts, own, np.log(strike / forwards), expiry)

            growth = np.exp(carry * expiry)
            centre = forwards - (self._sticky == "strike") * (spot - self._spots[own]) * growth
            vol = vols(centre)
            added = self._slopes(vols, vol, centre, carry, expiry) if self._with_slopes else {}
            if self._sticky == "moneyness" and len(self.shocks) and not self.dynamics:
                moved = (np.maximum(centre + x * spot * growth, 1e-3 * centre) for x in self.shocks)
                added["shocked_vols"] = np.stack([*map(vols, moved)], axis=1)
        if self.dynamics:
            models = np.array([jax.tree.leaves(x) for x in self._models], float)
            names = PARAMETERS[self.dynamics]
            added |= {f"parameter_{name}": models[own, i] for i, name in enumerate(names)}
        if "knock" in contracts:
            contracts, added = self._for_exotics(contracts, own, vol, added)
        self._warn_of_differences(own, spot, expiry)
        self._warn(
            abs(rate - fitted) > 1e-6,
            "the surface was fitted at another rate: the book's rate is used for discounting, "
            "and the forwards stay as fitted",
        )
        self._warn(abs(own_yield) > 0, "the surface's forwards replace the book's dividend yield")
        lacking = pl.Series(good & ~np.isfinite(vol) & (not self.dynamics))
        return self._with_dividends(contracts, paid).with_columns(
            rate=rate,
            dividend_yield=np.where(future, 0, rate - carry),
            vol=vol,
            forward=forwards,
            status=pl.coalesce("status", pl.when(lacking).then(pl.lit("the surface gives no vol"))),
            **added,
        )

    def _for_exotics(
        self, contracts: pl.DataFrame, own: np.ndarray, vol: np.ndarray, added: dict[str, Any]
    ) -> tuple[pl.DataFrame, dict[str, Any]]:
        """Put the barriers and digitals under a local vol, unless the surface has a model."""
        exotic = are_exotic(contracts).to_numpy()
        if exotic.any() and "exotic" not in self._said:
            self._said.add("exotic")
            model = f"{self.dynamics.title()} model" if self.dynamics else "local vol"
            log.info(f"barriers and digitals are priced under the surface's {model}")
        if self.dynamics:
            return contracts, added
        status = contracts["status"].clone()
        for number in np.unique(own[exotic & status.is_null().to_numpy()]):
            try:
                self.local_markets.of(number)
            except ValueError as error:
                rows = np.flatnonzero(exotic & (own == number) & status.is_null().to_numpy())
                status.scatter(rows, f"the surface has no local vol: {error}")
        # A local vol moves the smile by itself.
        added = {k: np.where(exotic, vol if x.ndim > 1 else 0, x.T).T for k, x in added.items()}
        centre = self._spots[own] if self._sticky == "strike" else contracts["spot"].to_numpy()
        for name, values in (("parameter_surface", own), ("parameter_spot", centre)):
            added[name] = pl.Series(np.where(exotic, values, np.nan)).fill_nan(None)
        return contracts.with_columns(status=status), added

    def _warn_of_differences(self, own: np.ndarray, spot: np.ndarray, expiry: np.ndarray) -> None:
        spots, first, last = self._spots[own], self._first[own], self._last[own]
        self._warn(
            abs(spot / spots - 1) > _SAME_SPOT,
            "spot",
            lambda row: (
                f"{self._name(own[row])} was fitted at a spot of {spots[row]:.7g}: its "
                f"forwards{' and smiles' * (self._sticky != 'strike')} move with the book's spot"
            ),
        )
        self._warn(
            (expiry > last + 1e-9) | ((expiry > 0) & (expiry < first - 1e-9)),
            "expiry",
            lambda row: (
                f"expiries outside the fitted {first[row]:.4g} to {last[row]:.4g} years "
                + f"of {self._name(own[row])} " * (len(self.surfaces) > 1)
                + "are extrapolated"
            ),
        )

    def _vols(
        self, contracts: pl.DataFrame, own: np.ndarray, k: np.ndarray, expiry: np.ndarray
    ) -> np.ndarray:
        vols, rows = np.full(len(k), np.nan), np.isfinite(k + expiry)
        # Use the book's own trading time, since its date may differ from the surface's.
        years = (
            contracts["trading_years"].to_numpy()[rows] if "trading_years" in contracts else None
        )
        vols[rows] = smile_vols(self.surfaces, own[rows], k[rows], expiry[rows], years)
        return vols

    def _slopes(
        self,
        vols: Callable[[np.ndarray], np.ndarray],
        vol: np.ndarray,
        forwards: np.ndarray,
        carry: np.ndarray,
        expiry: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """Return the vol's first two spot derivatives, as the smile moves with the forward."""
        if self.dynamics:  # its own Greeks already move the smile
            return dict.fromkeys(("vol_slope", "vol_curvature"), np.zeros(len(vol)))
        # Central differences over a hundredth of a standard deviation, which is short beside the
        # width of the smile at any expiry.
        step = forwards * np.maximum(0.01 * vol * np.sqrt(expiry), 1e-5)
        up, down = vols(forwards + step), vols(forwards - step)
        step /= np.exp(carry * expiry)
        return {
            "vol_slope": (up - down) / (2 * step),
            "vol_curvature": (up - 2 * vol + down) / step**2,
        }

    def _ex_dates(self, schema: Schema) -> np.ndarray:
        """Return the ex-date of each dividend of each surface, or NaN if it was given in years."""
        times, zone = self._dividends.times, schema.reader.calendar.timezone
        dates, timed = (
            pl.Series(np.repeat(x, times.shape[1])) for x in (self._choice.dates, self._timed > 0)
        )
        drops = pl.Series(
            np.where(self._dividends.amounts > 0, times, np.nan).ravel(), nan_to_null=True
        )
        found = ex_dates_of(Moments.of(dates.fill_nan(None), zone, timed), drops, schema.close)
        return found.to_numpy().reshape(times.shape)

    def _due(
        self,
        contracts: pl.DataFrame,
        own: np.ndarray,
        expiry: np.ndarray,
        passed: np.ndarray,
        schema: Schema,
    ) -> CashDividends:
        """Return the surfaces' cash dividends in each row's life. Their dates stay fixed."""
        times, end = self._dividends.times[own] - passed[:, None] / DAYS_A_YEAR, expiry[:, None]
        # Rounded, so that an ex-date on an expiry stays on it.
        times = np.where(abs(times - end) < 1e-12, end, np.where(times < 1e-12, 0, times))
        if self._dividends.amounts.any():
            days = self._ex_dates(schema)[own]
            rows, columns = np.nonzero(
                ~np.isnan(days + (contracts["date"].to_numpy() + expiry)[:, None])
            )
            at = contracts.select("date", "instant", "expiry")[rows]
            valuation, ex_dates = Moments(at["date"], at["instant"]), pl.Series(days[rows, columns])
            times[rows, columns] = years_to_drops(valuation, ex_dates, at["expiry"], schema.close)
        due = (
            (times > 0) & (times <= end) & ~contracts["future"].fill_null(False).to_numpy()[:, None]
        )
        return CashDividends(times, np.where(due, self._dividends.amounts[own], 0))

    def _with_dividends(self, contracts: pl.DataFrame, paid: CashDividends) -> pl.DataFrame:
        names = "dividend_times", "dividend_amounts"
        if names[0] in contracts:
            listing = contracts[names[0]].count() > 0
            self._warn(listing, "the surface's forwards replace the book's cash dividends")
        contracts = contracts.drop(*names, "dividend_fractions", strict=False)
        if not self._dividends.amounts.any():
            return contracts
        lists = (
            pl.Series(name, np.where(paid.amounts > 0, x, np.nan))
            .arr.to_list()
            .list.eval(pl.element().drop_nans())
            for name, x in zip(names, (paid.times, paid.amounts), strict=True)
        )
        return contracts.with_columns(*lists)
