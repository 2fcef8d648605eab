"""A day of a made-up options market, shaped like that of the US, with the truth beside each quote.

The true prices are this package's own, so this tests fits and speed, and not the pricer.
"""

import datetime as dt
import itertools
from pathlib import Path
from typing import NamedTuple

import exchange_calendars
import numpy as np
import polars as pl

import jaxopt_price as jp

DAY = dt.date(2026, 1, 5)
TENORS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3])
RATES = np.array([0.0425, 0.0415, 0.04, 0.0375, 0.0355, 0.0352])
HARD_TO_BORROW = 0.03
QUARTERS = 91 * np.arange(9)


class Tier(NamedTuple):
    share: float  # of the underlyings
    days: list[int]  # to each expiry
    strikes: int  # an expiry
    half_spread: float  # in vol


_WEEKS = [4, 11, 18, 25, 32]
TIERS = [
    Tier(0.02, [*_WEEKS, 39, 46, 74, 102, 130, 164, 228, 256, 347, 375, 529, 711, 746], 70, 0.003),
    Tier(0.10, [*_WEEKS, 46, 74, 102, 164, 256, 375, 746], 32, 0.008),
    Tier(0.38, [11, 46, 74, 102, 193, 375], 18, 0.02),
    Tier(0.50, [11, 46, 102, 193], 11, 0.05),
]


class Files(NamedTuple):
    quotes: Path
    truth: Path  # in the order of the quotes
    curve: Path
    dividends: Path


def _underlying(random, name):
    """Its strikes with their true vols. Half pay dividends, and one in 16 is hard to borrow."""
    tier = TIERS[random.choice(len(TIERS), p=[x.share for x in TIERS])]
    spot = round(random.lognormal(np.log(45 + 2 * tier.strikes), 0.8), 2)
    level = np.clip(random.lognormal(np.log(0.38), 0.4), 0.12, 1.5)
    borrow = random.uniform(*((HARD_TO_BORROW, 0.4) if random.random() < 0.06 else (0, 0.004)))
    ex_day = random.integers(1, 92)
    amount = round(spot * random.uniform(0.002, 0.012), 2) * (random.random() < 0.5)
    move, report = level * random.uniform(0.08, 0.2), random.integers(5, 60)
    rho, eta = random.uniform(-0.7, -0.1), random.uniform(0.5, 1.05)
    parts = []
    for days in tier.days:
        years, paid = days / 365, (ex_day + QUARTERS)[ex_day + QUARTERS <= days] / 365
        variance = level**2 * years + move**2 * len(range(report, days + 1, 91))
        carry = np.interp(years, [0, *TENORS], [0, *TENORS * RATES]) / years - borrow
        forward = (spot - amount * np.exp(-carry * paid).sum()) * np.exp(carry * years)
        reach = min((2.2 + tier.strikes / 25) * variance**0.5, 1.1)
        wanted = spot * np.exp(np.linspace(-1, 0.8, tier.strikes) * reach)
        step = next((x for x in (0.5, 1, 2.5, 5) if x >= np.diff(wanted).mean() / 2), 10)
        strike = np.unique(np.maximum(np.round(wanted / step), 1) * step)
        # Gatheral and Jacquier's SSVI, which is free of arbitrage.
        x = np.log(strike / forward) * eta / np.sqrt(variance * (1 + variance))
        vol = np.sqrt(variance / 2 * (1 + rho * x + np.hypot(x + rho, (1 - rho**2) ** 0.5)) / years)
        parts.append(np.broadcast_arrays(days, strike, forward, vol))
    shared = {"spot": spot, "borrow": borrow, "half_spread": tier.half_spread}
    shared |= {"level": level, "move": move, "report": report}
    return pl.DataFrame(np.hstack(parts).T, ["days", "strike", "forward", "vol"]).with_columns(
        underlying=pl.lit(name),
        **{k: pl.lit(float(x)) for k, x in (shared | {"ex_day": ex_day, "amount": amount}).items()},
    )


def _prices(rows):
    c = {x.name: x.to_numpy() for x in rows.drop("underlying", "type")}
    # The stock drops just after the last close before each ex-date in the option's life.
    ex_days, today = c["ex_day"][:, None].astype(int) + QUARTERS[None], np.datetime64(DAY)
    holidays = exchange_calendars.get_calendar("XNYS").regular_holidays.holidays(DAY, "2029")
    eves = np.busday_offset(today + ex_days - 1, 0, "backward", holidays=holidays.date.tolist())
    times = np.where(ex_days <= c["days"][:, None], (eves - today).astype(int) / 365 + 1e-6, 0)
    market = jp.Market(
        spot=c["spot"],
        rate=jp.RateCurve(TENORS, RATES),
        vol=c["vol"],
        dividend_yield=c["borrow"],
        dividends=jp.CashDividends(times, c["amount"][:, None]),
    )
    is_call = (rows["type"] == "call").to_numpy()
    option = jp.Option(strike=c["strike"], expiry=c["days"] / 365, is_call=is_call)
    return np.asarray(jp.price(option, market))


def _quoted(rows, random):
    """Bids and asks in whole ticks, leaning to either side of the true price."""
    price = np.concatenate([_prices(part) for part in rows.iter_slices(200_000)])
    root_t, spread = np.sqrt(rows["days"].to_numpy() / 365), rows["half_spread"].to_numpy()
    std = rows["vol"].to_numpy() * root_t
    d1 = np.log((rows["forward"] / rows["strike"]).to_numpy()) / std + std / 2
    vega = 0.4 * rows["spot"].to_numpy() * root_t * np.exp(-(d1**2) / 2)
    half, tick = spread * (vega + price), np.where(spread < 0.01, 0.01, 0.05)
    lean = random.uniform(-0.6, 0.6, len(rows))
    bid = np.floor(np.maximum(price - half * (1 + lean), 0) / tick) * tick
    ask = np.maximum(np.ceil((price + half * (1 - lean)) / tick), 1) * tick
    return rows.with_columns(bid=bid.round(2), ask=ask.round(2))


def write(folder, underlyings, seed=1):
    """There are about 223 contracts for each of the `underlyings`."""
    random, letters = np.random.default_rng(seed), "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
    names = itertools.islice(itertools.product(letters, repeat=4), underlyings)
    rows = pl.concat(_underlying(random, "Z" + "".join(name)) for name in names)
    rows = _quoted(rows.join(pl.DataFrame({"type": ["call", "put"]}), how="cross"), random)
    folder.mkdir()
    files = Files(
        *(folder / x for x in ("quotes.parquet", "truth.parquet", "curve.csv", "paid.csv"))
    )

    def date(days):
        return pl.lit(DAY) + pl.duration(days=days)

    terms = "underlying", "spot", "type", "strike", "bid", "ask"
    rows.select(*terms, date=DAY, expiry=date(pl.col("days"))).write_parquet(files.quotes)
    rows.write_parquet(files.truth)
    pl.DataFrame({"tenor": TENORS, "rate": RATES}).write_csv(files.curve)
    paid = rows.filter(pl.col("amount") > 0).unique("underlying", maintain_order=True)
    paid = paid.join(pl.DataFrame({"later": QUARTERS}), how="cross")
    ex_date = date(pl.col("ex_day") + pl.col("later"))
    paid.select("underlying", "amount", ex_date=ex_date).write_csv(files.dividends)
    return files
