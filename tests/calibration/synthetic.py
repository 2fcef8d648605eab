"""A chain from a known surface, priced by QuantLib.

`python -m tests.calibration.synthetic > examples/chain.csv` writes the example.
"""

import datetime as dt

import numpy as np
import polars as pl

from .. import quantlib
from ..formulas import black_scholes

SPOT, RATE, DATE = 100.0, 0.04, dt.date(2026, 1, 2)
DAYS, YIELDS = np.array([28, 91, 182, 364]), np.array([0.0, 0.02, 0.015, 0.025])
TIMES = DAYS / 365


def true_yield(expiry):
    return np.interp(expiry, TIMES, YIELDS * TIMES) / expiry


def true_forward(expiry):
    return SPOT * np.exp((RATE - true_yield(expiry)) * expiry)


def true_vol(strike, expiry):
    """Gatheral and Jacquier's SSVI, with a power law that is free of arbitrage."""
    theta, rho = 0.05 * expiry + 0.01 * expiry**2, -0.55
    x = 0.9 / np.sqrt(theta * (1 + theta)) * np.log(strike / true_forward(expiry))
    return np.sqrt(theta / 2 * (1 + rho * x + np.sqrt((x + rho) ** 2 + 1 - rho**2)) / expiry)


def contracts():
    """Calls and puts with their true market, in the plain columns of a book."""
    rows = [
        (side, SPOT + step * i, t)
        for t, step in zip(TIMES, (2, 4, 5, 7.5), strict=True)
        for i in range(-7, 8)
        for side in ("call", "put")
    ]
    book = pl.DataFrame(rows, schema=["type", "strike", "expiry"], orient="row")
    strike, expiry = book["strike"].to_numpy(), book["expiry"].to_numpy()
    return book.with_columns(
        spot=SPOT, rate=RATE, dividend_yield=true_yield(expiry), vol=true_vol(strike, expiry)
    )


def columns(book):
    return {x.name: x.to_numpy() for x in book}


def american(book):
    return quantlib.prices(columns(book), quantlib.fixed_point("accurate"))


def european(book):
    return black_scholes(**columns(book))


def chain():
    """Quotes in whole cents around the true prices."""
    book = contracts()
    cents = 100 * american(book)
    half = 0.5 + 0.004 * cents
    return book.select(
        underlying=pl.lit("ACME"),
        date=DATE,
        spot="spot",
        expiry=pl.lit(DATE) + pl.duration(days=(pl.col("expiry") * 365).round()),
        type="type",
        strike="strike",
        bid=np.maximum(np.floor(cents - half), 0) / 100,
        ask=np.ceil(cents + half) / 100,
    )


def quoted(book, name="ACME", date=DATE, half=0.005, exercise="european"):
    """A book with its true market, as a file of quotes."""
    prices = european(book) if exercise == "european" else american(book)
    return book.select(
        "spot",
        "type",
        "strike",
        underlying=pl.lit(name),
        date=date,
        expiry=pl.lit(date) + pl.duration(days=(pl.col("expiry") * 365).round()),
        exercise=pl.lit(exercise),
        bid=np.maximum(prices - half, 0),
        ask=prices + half,
    )


LATER = dt.date(2026, 1, 5)


def market():
    """ACME on two dates, the second with vols a tenth higher, and BOLT at half the spot, flat."""
    book = contracts()
    small = book.filter(pl.col("expiry") < 0.6).with_columns(pl.col("spot", "strike") / 2, vol=0.4)
    later = book.with_columns(pl.col("vol") * 1.1, pl.col("spot", "strike") * 1.02)
    return pl.concat([quoted(book), quoted(later, date=LATER), quoted(small, "BOLT")])


if __name__ == "__main__":
    print(chain().write_csv(float_precision=2), end="")
