"""Made-up chains, laid out as a quote download is, with a curve and dividends for each."""

import datetime as dt
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from tests import quantlib

TODAY, RATE = dt.date(2025, 9, 26), 0.04


class Files(NamedTuple):
    chain: Path
    curve: Path
    dividends: Path


def chain(rows, expiries, spot):
    """American calls and puts on a smile, for up to about two years, quoted in cents."""
    index, each = np.arange(rows), -(-rows // (2 * expiries))
    days = np.round(np.geomspace(7, 840, expiries)).astype(int)[index // (2 * each)]
    years, side = days / 365, np.where(index % 2, "put", "call")
    k = np.linspace(-1, 0.8, each)[index // 2 % each] * (0.15 + 0.6 * np.sqrt(years))
    strike = np.round(spot * np.exp(k), 1)
    vol = np.sqrt(0.06 + (0.05 * np.hypot(k, 0.1) - 0.03 * k) / np.sqrt(years + 0.1))
    book = pl.DataFrame({"type": side, "strike": strike, "expiry": years, "vol": vol})
    book = book.with_columns(spot=spot, rate=RATE, dividend_yield=0.005)
    cents = 100 * quantlib.prices(
        {x.name: x.to_numpy() for x in book}, quantlib.fixed_point("fast")
    )
    half = 0.5 + 0.01 * cents
    dates = [TODAY + dt.timedelta(int(x)) for x in days]
    return pl.DataFrame(
        {
            "contractSymbol": [
                f"ACME{date:%y%m%d}{kind[0].upper()}{1000 * x:08.0f}"
                for date, kind, x in zip(dates, side, strike, strict=True)
            ],
            "strike": strike,
            "bid": np.maximum(np.floor(cents - half), 0) / 100,
            "ask": np.ceil(cents + half) / 100,
            "impliedVolatility": vol,
            "type": side,
            "expiration": dates,
            "stockPrice": spot,
            "date": TODAY,
        }
    )


def write(folder, rows, expiries, spot, dividends, tenors):
    folder.mkdir()
    files = Files(*(folder / f"{name}.csv" for name in Files._fields))
    chain(rows, expiries, spot).write_csv(files.chain)
    rates = np.linspace(0.042, 0.036, len(tenors))
    pl.DataFrame({"tenor": tenors, "rate": rates}).write_csv(files.curve)
    dates = [TODAY + dt.timedelta(45 + 91 * i) for i in range(dividends)]
    paid = {"underlying": "ACME", "ex_date": dates, "amount": round(spot / 1000, 2)}
    pl.DataFrame(paid).write_csv(files.dividends)
    return files


def usual(folder):
    return write(folder / "usual", 2122, 20, 255.46, 9, ["1M", "3M", "1Y", "2Y", "5Y"])


def another(folder):
    """With other counts of rows, strikes, expiries, dividends and pillars."""
    return write(folder / "another", 1990, 17, 94.48, 7, ["1M", "3M", "6M", "1Y", "2Y", "3Y", "5Y"])
