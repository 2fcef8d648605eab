"""Turn the rows of a book into the inputs of `fit_chains`, and fit them."""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from ...books.book import Book
from ...books.contracts.clock_settings import recorded
from ...books.settings import DividendModel
from ...calibration.carry import zero_rates
from ...calibration.chain import Quotes, Stock
from ...calibration.chains_fit import ChainFits, check_model, fit_chains
from ...calibration.errors import SurfaceError
from ...market import CashDividends, RateCurve
from ...tables.dates import DAYS_A_YEAR
from ...tables.messages import BookError, listed, log
from ...timekeeping.ex_dates import AFTER_THE_CLOSE
from ...timekeeping.instants import as_moment
from ...timekeeping.surface_clock import SurfaceClock
from ...timekeeping.trading_clock import TradingClock
from ..chains import ROUNDING, at_one_moment
from ..surfaces.choice import SNAPSHOT

_LISTS = "dividend_times", "dividend_amounts"
# In years: the longest that an exchange is closed over a weekend.
_CLOSED = 4 / DAYS_A_YEAR
_FRACTIONS = (
    "a surface cannot hold the column 'fraction' of --dividends: give those dividends as "
    "amounts, or leave them out, and the implied forwards take them in"
)


class Chain(NamedTuple):
    """What the rows of one underlying and day have in common, or the `fault` if they disagree."""

    underlying: str | None
    date: float | None  # in days since 1970
    timed: bool
    spot: float | None
    recorded_spot: float | None  # the book's, if the options implied another
    fault: str | None

    @property
    def moment(self) -> dt.date | None:
        return None if self.date is None else as_moment(self.date, self.timed)


def _fault(own: dict[str, Any]) -> str | None:
    if not own["spots"] and own["cause"]:
        return f"no usable quote: {own['cause']}"
    if own["span"] and own["span"] > SNAPSHOT:
        return "a chain is one snapshot, and this has several in a day: keep the rows of one"
    if own["special"]:
        return "a surface cannot hold a special dividend: leave out the column 'special'"
    if len(own["spots"]) > 1:
        advice = "keep the rows of one, or pass --spot"
        return f"a chain has one spot, and this has {listed(own['spots'], 4)}: {advice}"
    if own["assets"] > 1:
        return "a chain has one asset, and this has 'future', 'stock': fit each on its own"
    return _FRACTIONS if own["fractions"] else None


def _chains(rows: pl.DataFrame) -> list[Chain]:
    usable, status = pl.col("status").is_null(), pl.col("status")
    dates, shares = pl.col("date").filter(usable), "dividend_fractions"
    common = rows.group_by("chain").agg(
        pl.col("underlying").first(),
        date=dates.max().fill_null(pl.col("date").max()),
        timed=pl.col("instant").filter(usable).is_not_null().any(),
        span=dates.max() - dates.min(),
        spots=pl.col("spot").filter(usable).unique().sort(),
        recorded=pl.col("recorded_spot").filter(usable).max(),
        assets=pl.col("future").fill_null(False).filter(usable).n_unique(),
        cause=status.drop_nulls().mode().sort().first(),
        special=pl.col("special").filter(usable).sum() if "special" in rows else 0,
        fractions=pl.col(shares).list.sum().filter(usable).sum() if shares in rows else 0,
    )
    return [
        Chain(
            x["underlying"],
            x["date"],
            x["timed"],
            x["spots"][0] if len(x["spots"]) == 1 else None,
            x["recorded"],
            _fault(x),
        )
        for x in common.sort("chain").iter_rows(named=True)
    ]


def _schedules(rows: pl.DataFrame) -> dict[int, np.ndarray | None]:
    """Return by chain the dividend times and amounts of its last expiry, if it has any.

    The value is None if some other row lists different dividends within its own life.
    """
    if _LISTS[0] not in rows or not rows[_LISTS[0]].count():
        return {}
    kind = pl.struct("chain", "expiry", *(pl.col(x).list.sum() for x in _LISTS))
    paying = pl.col(_LISTS[0]).is_not_null().any().over("chain")
    distinct = rows.filter(paying & kind.is_first_distinct()).sort("expiry", descending=True)
    schedules: dict[int, Any] = {}
    put_off = []
    for chain, expiry, *lists in distinct.select("chain", "expiry", *_LISTS).iter_rows():
        own = np.array([x or () for x in lists], float)
        if (longest := schedules.setdefault(chain, own)) is not None:
            due, kept = longest[:, longest[0] <= expiry + ROUNDING], own.shape[1]
            if (
                kept > due.shape[1]
                or (abs(due[:, :kept] - own) > ROUNDING).any()
                or (due[0, kept:] < expiry - _CLOSED).any()
            ):
                schedules[chain] = None
            elif kept < due.shape[1]:
                put_off.append((longest[0, kept : due.shape[1]], expiry))
    # An expiry on a closed day may lie between a drop and its ex-date, and so lack that dividend.
    for times, expiry in put_off:
        times[:] = np.maximum(times, expiry + AFTER_THE_CLOSE)
    return schedules


@dataclass(frozen=True)
class Fitter:
    """What a fit needs besides the rows. It is kept small, to be sent to cluster workers."""

    model: str
    given_forwards: bool
    curve: tuple[np.ndarray, np.ndarray] | None
    dividend_model: DividendModel
    clock: TradingClock | None
    spot_by_expiry: bool  # as on exchanges that give each expiry's forward as the spot

    @classmethod
    def of(cls, book: Book, model: str, given_forwards: bool) -> Self:
        """Make a book's fitter. Raises `BookError` for a model or setting that it cannot use."""
        for name in ("method", "vol", "devices", "add"):
            if getattr(book.settings, name) is not None:
                raise BookError(f"a chain's fit takes no {name}")
        if book.settings.vol_model != "lognormal":
            raise BookError("a chain's fit takes no vol_model: a surface holds lognormal vols")
        if given_forwards and book.implies_yields:
            raise BookError("give either --given-forwards or --dividend-yield implied, not both")
        given_forwards |= book.schema.has_yields or "dividend_yield" in book.schema.given.fields
        given_forwards &= not book.implies_yields
        clock = book.clock
        try:
            check_model(
                model,
                bool(
                    clock and (clock.calendar or clock.finds_events or any(clock.events.values()))
                ),
            )
        except SurfaceError as error:
            raise BookError(str(error)) from None
        if book.curve is not None:
            log.info("each contract takes the curve's zero rate to its expiry")
        by_expiry = bool(book.schema.coin_price) and not given_forwards
        return cls(
            model,
            given_forwards,
            book.curve,
            book.settings.dividend_model,
            clock,
            by_expiry,
        )

    def fit(self, rows: pl.DataFrame) -> tuple[list[Chain], ChainFits]:
        """Fit whole chains from `quoted_rows`, in the order of their numbers."""
        usable = pl.col("status").is_null()
        rows = rows.with_columns(chain=(pl.col("chain") - pl.col("chain").min()).cast(pl.Int64))
        rows = self._on_one_spot(rows)
        chains, rows = _chains(rows), at_one_moment(rows.filter(usable))
        schedules = _schedules(rows)
        for number in (number for number, x in schedules.items() if x is None):
            different = "the chain's rows list different dividends: they must share one schedule"
            chains[number] = chains[number]._replace(fault=chains[number].fault or different)
        rows = rows.filter(pl.Series([x.fault is None for x in chains]).gather(rows["chain"]))
        stocks = [Stock(1.0)] * len(chains)
        shared = rows.group_by("chain").agg(
            pl.col("future").any(), pl.col("expiry").unique().sort()
        )
        for number, future, expiries in shared.iter_rows():
            stocks[number] = self._stock(chains[number], schedules.get(number), future, expiries)
        fits = fit_chains(stocks, self._quotes(rows), self.model, self.given_forwards)
        surfaces = [
            surface
            and replace(
                surface,
                underlying=chain.underlying,
                date=chain.moment,
                recorded_spot=chain.recorded_spot,
            )
            for chain, surface in zip(chains, fits.surfaces, strict=True)
        ]
        faults = [x.fault or fault for x, fault in zip(chains, fits.faults, strict=True)]
        return chains, fits._replace(surfaces=surfaces, faults=faults)

    def with_zero_rates(self, rows: pl.DataFrame) -> pl.DataFrame:
        if self.curve is None:
            return rows
        return rows.with_columns(rate=zero_rates(RateCurve(*self.curve), rows["expiry"].to_numpy()))

    def _on_one_spot(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Turn a chain whose expiries follow several futures into one on the nearest, as a stock.

        The other futures then become yields. `carry` is the log of each over the nearest.
        """
        usable, spot = pl.col("status").is_null(), pl.col("spot")
        one_each = pl.col("one").all().over("chain")
        several = (spot.filter(usable).n_unique() > 1).over("chain") & pl.col("future")
        if not self.spot_by_expiry and not rows["future"].any():
            return rows.with_columns(carry=pl.lit(None, pl.Float64))
        rows = rows.with_columns(one=spot.filter(usable).n_unique().over("chain", "expiry") < 2)
        rows = rows.with_columns(
            several=(several & (one_each | self.spot_by_expiry)).fill_null(False)
        )

        def nearest(name: str) -> pl.Expr:
            order = "expiry", "strike"
            return pl.col(name).sort_by(order).filter(usable.sort_by(order)).first().over("chain")

        moved = pl.when(pl.col("several") | self.spot_by_expiry)
        return rows.with_columns(
            (moved.then(nearest(x)).otherwise(x).alias(x) for x in ("spot", "recorded_spot")),
            carry=pl.when("several").then(
                (spot.median().over("chain", "expiry") / nearest("spot")).log()
            ),
            future=pl.col("future") & ~pl.col("several"),
        )

    def _quotes(self, rows: pl.DataFrame) -> Quotes:
        rows, rate = self.with_zero_rates(rows), pl.col("rate")
        paid = pl.when("future").then(rate).otherwise(rate - pl.col("carry") / pl.col("expiry"))
        rows = rows.with_columns(dividend_yield=paid.fill_null(pl.col("dividend_yield")))
        return Quotes(**{name: rows[name].to_numpy() for name in Quotes.__annotations__})

    def _stock(self, chain: Chain, schedule: Any, future: bool, expiries: list[float]) -> Stock:
        dividends = None if schedule is None else CashDividends(*schedule, self.dividend_model)  # type: ignore[call-arg,misc]
        stock, name = Stock(chain.spot, dividends, None, future), chain.underlying  # type: ignore[arg-type]
        events = self.clock.events_of(name, chain.date or 0) if self.clock else ()
        if (clock := self.clock) is None or not (clock.calendar or events):
            return stock
        ex_dates = dividends.times if dividends else ()
        table = clock.table(name, chain.date, expiries[-1], ex_dates, expiries, True, chain.timed)  # type: ignore[arg-type]
        own = SurfaceClock(
            **table._asdict(),
            calendar=clock.calendar,
            closed_weight=clock.closed_weight,
            night_weight=clock.night_weight,
            events=recorded(events),
        )
        return replace(stock, clock=own)
