"""A book of quotes as a chain to fit."""

import datetime as dt
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..books.book import Book
from ..books.contracts.clock_settings import recorded
from ..books.parsing.vocabulary import ticker
from ..calibration.chain import Quotes, Stock, SurfaceError
from ..calibration.fit import fit_quotes, zero_rates
from ..calibration.heston_search import at_bounds
from ..calibration.report import SurfaceFit
from ..market import CashDividends, RateCurve
from ..market.heston import Heston
from ..tables.messages import BookError, listed, log, quoted
from ..timekeeping.surface_clock import SurfaceClock
from .implied import with_quote


def _usable(book: Book, underlying: str | None) -> pl.DataFrame:
    """The rows that can be fitted, each with a bid and an ask."""
    rows = book.contracts()
    if underlying is not None:
        names = rows["underlying"].drop_nulls().unique().sort()
        if len(names) and ticker(underlying) not in names:
            raise BookError(f"the chain has no {quoted(underlying)}, only {listed(names)}")
        named = rows.filter(pl.col("underlying") == ticker(underlying)) if len(names) else rows
        rows = named.with_columns(underlying=pl.lit(ticker(underlying)))
    if {"bid", "ask"} <= set(rows.columns) and (rows["ask"] > 0).any():
        if "price" in rows:
            log.info("the fit is to bids and asks, not to the price")
        rows = rows.drop("price", strict=False)
    elif "price" in rows:
        log.info("the chain has prices and no spreads, so no share inside them can be reported")
        rows = rows.with_columns(bid="price", ask="price")

    fault: Any = pl
    for name in ("spot", "strike"):
        fault = fault.when(pl.col(name) <= 0).then(pl.lit(f"{name} must be positive"))
    for name in ("spot", "strike", "expiry", "rate", "dividend_yield", "bid", "ask"):
        fault = fault.when(~pl.col(name).is_finite()).then(pl.lit(f"{name} must be finite"))
    rows = with_quote(rows).with_columns(status=pl.coalesce("status", fault))
    faults = Counter(rows["status"].drop_nulls()).most_common()
    causes = ", ".join(f"{reason} ({count:,})" for reason, count in faults[:10])
    usable = rows.filter(pl.col("status").is_null())
    if usable.is_empty():
        raise BookError(f"the chain has no usable quote: {causes or 'it has no rows'}")
    if faults:
        log.info(f"left out {len(rows) - len(usable):,} of {len(rows):,} rows: {causes}")
    return usable


def _only(rows: pl.DataFrame, field: str, advice: str) -> Any:
    values = rows[field].drop_nulls().unique().sort()
    if len(values) > 1:
        shown = map(_moment, values) if field == "date" else values
        raise BookError(f"a chain has one {field}, and this has {listed(shown, 4)}: {advice}")
    return values[0] if len(values) else None


def _moment(days: float) -> dt.date:
    moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=round(days * 86400))
    return moment if days % 1 else moment.date()


def _dividends(rows: pl.DataFrame, model: Any) -> CashDividends | None:
    """Those of the last expiry, which every other row must share for as long as it lives."""
    if "dividend_times" not in rows or not rows["dividend_times"].count():
        return None
    if "dividend_fractions" in rows and rows["dividend_fractions"].list.sum().sum():
        raise BookError(
            "a surface cannot hold the column 'fraction' of --dividends: give those dividends as "
            "amounts, or leave them out, and the implied forwards take them in"
        )
    lists = rows.select("expiry", "dividend_times", "dividend_amounts").unique().sort("expiry")
    schedules = [(t, list(zip(x or (), y or (), strict=True))) for t, x, y in lists.rows()]
    longest = schedules[-1][1]
    if any(own != [x for x in longest if x[0] <= expiry] for expiry, own in schedules):
        raise BookError("the chain's rows list different dividends: they must share one schedule")
    times, amounts = np.array(longest).T
    return CashDividends(times, amounts, model)


def _clock(
    book: Book, name: str | None, day: float, rows: pl.DataFrame, dividends: CashDividends | None
) -> SurfaceClock | None:
    if (clock := book.clock) is None or not (clock.calendar or clock.events_of(name)):
        return None
    expiries, ex_dates = rows["expiry"].unique().to_numpy(), dividends.times if dividends else ()
    table = clock.table(name, day, expiries.max(), ex_dates, expiries, True)
    return SurfaceClock(
        **table._asdict(),
        calendar=clock.calendar,
        closed_weight=clock.closed_weight,
        events=recorded(clock.events_of(name)),
    )


def _remark(fit: SurfaceFit, book: Book, given_forwards: bool) -> None:
    if not given_forwards and fit.expiries[0].source == "given":
        log.warning(
            "no call and put on one strike imply a forward: using the given yield and dividends"
        )
    elif not given_forwards and (
        "dividend_yield" in book.schema.constants or "dividend_yield" in book.schema.reader.columns
    ):
        log.warning(
            "the quotes' implied yields replace the given one, which --given-forwards keeps"
        )
    if thin := [f"{x.expiry:.4g}" for x in fit.expiries if not x.fitted]:
        log.warning(f"too few quotes to fit the expiries in {', '.join(thin)} years")
    if isinstance(fit.surface.smiles, Heston) and (stuck := at_bounds(fit.surface.smiles)):
        log.warning(f"the search ended at its bound on {', '.join(stuck)}")
    if fit.inside < 0.5:
        log.warning("most quotes are repriced outside their spreads: check the report")


def fit_book(book: Book, model: str, given_forwards: bool, underlying: str | None) -> SurfaceFit:
    for name in ("method", "vol", "devices", "add"):
        if getattr(book.settings, name) is not None:
            raise BookError(f"a chain's fit takes no {name}")
    if book.settings.vol_model != "lognormal":
        raise BookError("a chain's fit takes no vol_model: a surface holds lognormal vols")
    asset = pl.when("future").then(pl.lit("future")).otherwise(pl.lit("stock"))
    rows = _usable(book, underlying).with_columns(asset=asset)
    name = _only(rows, "underlying", "choose with --underlying")
    day = _only(rows, "date", "keep the rows of one, or pass --date")
    if book.schema.coin_price and not given_forwards and rows["spot"].n_unique() > 1:
        log.info("each expiry has its own underlying price: the nearest one's is taken as the spot")
        rows = rows.with_columns(spot=pl.col("spot").sort_by("expiry").first())
    spot = _only(rows, "spot", "keep the rows of one, or pass --spot")
    if book.curve is not None:
        log.info("each contract takes the curve's zero rate to its expiry")
        rows = rows.with_columns(rate=zero_rates(RateCurve(*book.curve), rows["expiry"].to_numpy()))
    if future := _only(rows, "asset", "fit each on its own") == "future":
        rows, given_forwards = rows.with_columns(dividend_yield="rate"), True
    dividends = _dividends(rows, book.settings.dividend_model)
    stock = Stock(spot, dividends, _clock(book, name, day, rows, dividends), future)
    quotes = Quotes(**{name: rows[name].to_numpy() for name in Quotes.__annotations__})
    try:
        fit = fit_quotes(stock, quotes, model, given_forwards)
    except SurfaceError as error:
        raise BookError(str(error)) from None
    _remark(fit, book, given_forwards)
    date = None if day is None else _moment(day)
    return replace(fit, surface=replace(fit.surface, underlying=name, date=date))
