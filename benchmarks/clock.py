"""American puts on a trading clock, against a finer grid with a variance pillar for each day."""

import exchange_calendars
import numpy as np
import polars as pl

import jaxopt_price as jp
from jaxopt_price.books.book import Book
from jaxopt_price.books.settings import Settings
from jaxopt_price.desk.batches.pricer import Pricer
from tests.data import errors

from .measure import ours

SIZE, CHECKED, LONGEST = 1024, 192, 730
# A Friday before a holiday, and a Wednesday.
DATES = "2026-01-16", "2026-03-11"


def daily_curve(date, vols):
    days = np.datetime64(date) + np.arange(1, LONGEST + 1)
    schedule = exchange_calendars.get_calendar("XNYS", str(days[0]), str(days[-1])).schedule
    hours = (schedule["close"] - schedule["open"]).dt.total_seconds() / 3600
    elapsed = np.cumsum(hours.reindex(days, fill_value=0).to_numpy()) / 6.5 / 252
    times = np.arange(1, LONGEST + 1) / 365
    return jp.VolCurve(times, vols[:, None] * np.sqrt(elapsed / times)[None])


def run():
    rng = np.random.default_rng(0)
    for date in DATES:
        days = np.round(np.exp(rng.uniform(np.log(4), np.log(LONGEST), SIZE)))
        vol, rate = rng.uniform(0.1, 0.6, SIZE), rng.uniform(0.01, 0.08, SIZE)
        # Mostly in the money and around the boundary, where the clock matters most.
        depth = np.minimum(rng.uniform(-0.5, 2.2, SIZE) * vol * np.sqrt(days / 365), 0.6)
        book = pl.DataFrame({"strike": 100 * np.exp(depth), "days": days, "vol": vol, "rate": rate})
        settings = Settings(spot=100, date=date, calendar="XNYS", night_weight=0)
        book = Book(book.with_columns(type=pl.lit("put")), settings, ["vol"])
        (batch,) = Pricer.of(book).batches(book.contracts())
        row = ours(f"From {date}", lambda batch=batch: jp.price(*batch[1:]), SIZE, repeats=3)
        first = batch.part(np.arange(CHECKED))
        daily = jp.Market(spot=100.0, rate=rate[:CHECKED], vol=daily_curve(date, vol[:CHECKED]))
        true = jp.price(first.option, daily, jp.AdaptiveGrid(3.0))
        row.errors = {"daily pillars": errors(jp.price(*first[1:]), np.asarray(true))}
        yield row
