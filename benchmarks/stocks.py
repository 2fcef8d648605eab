"""Stock options, with cash dividends and curves, beside QuantLib's 800×800 grid."""

from dataclasses import replace

import numpy as np
import polars as pl

import jaxopt_price as jp
from tests.data import contracts, errors, select, table

from .books import random_book, with_dividends
from .grids import row, theirs
from .measure import ours

PEER = "QuantLib FD 800×800, cash dividends"
TENORS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3])


def in_prices(timed, price, unit="prices"):
    timed.note = f"{timed.seconds / price.seconds:.1f} {unit}"
    return timed


def quoted(book):
    """The book as a frame, with a market a point of vol wide."""
    option, market = contracts(book)
    sides = {"bid": -0.005, "ask": 0.005}
    quotes = {
        k: np.asarray(jp.price(option, replace(market, vol=market.vol + h)))
        for k, h in sides.items()
    }
    return pl.DataFrame(book | quotes).drop("vol")


def by_count(size=512):
    """Two-year options with more and more dividends, in lists of the greatest length."""
    option, market = contracts(with_dividends(size))
    option, places = replace(option, expiry=2.0), np.arange(256)
    for count in (2, 16, 64, 256):
        paid = jp.CashDividends(2 * (places + 0.5) / count, 4 / count * (places < count))
        inputs = option, replace(market, dividends=paid)
        yield ours(
            f"{count} dividends in a list of 256", lambda x=inputs: jp.price(*x), size, repeats=3
        )
    inputs = (
        option,
        replace(market, dividends=jp.CashDividends([0.5, 1.5, *[0] * 6], [2, 2, *[0] * 6])),
    )
    yield ours("2 dividends in a list of 8", lambda: jp.price(*inputs), size, repeats=3)


def run():
    book = with_dividends(16_384)
    inputs, size, truth = contracts(book), len(book["vol"]), table("stock_options")
    yield theirs(PEER, 800, book, "cash_dividends")
    price = row("AdaptiveGrid, cash dividends", None, book, "cash_dividends", PEER)
    price.errors["stock_options"] = errors(jp.price(*contracts(truth)), truth["price"])
    yield price
    yield in_prices(ours("With Greeks", lambda: jp.greeks(*inputs), size, repeats=3), price)
    quotes = np.asarray(jp.price(*inputs))
    yield in_prices(
        ours("Implied vol", lambda: jp.implied_vol(quotes, *inputs), size, repeats=3), price
    )
    frame = quoted(book)
    name = "A book's vols at bid, mid and ask, with Greeks"
    yield in_prices(ours(name, lambda: jp.implied_vol_book(frame), size, repeats=2), price)
    few = select(book, slice(2048))
    yield row(
        "FiniteDifference, cash dividends", jp.FiniteDifference(), few, "cash_dividends", PEER
    )
    yield from by_count()

    option, market = contracts(random_book(size))
    flat = ours("Flat market", lambda: jp.price(option, market), size)
    rates = market.rate[:, None] * (0.75 + 0.25 * -np.expm1(-TENORS) / TENORS)[None]
    sloped = replace(market, rate=jp.RateCurve(TENORS, rates))
    yield flat
    on_curve = ours("The same on a rate curve", lambda: jp.price(option, sloped), size, repeats=3)
    yield in_prices(on_curve, flat, "flat prices")
