"""A made chain: ACME at 100 on 2026-01-15, expiring on 2026-02-20, at a rate of 4%."""

import math
from statistics import NormalDist

import polars as pl

from ..formulas import black_scholes


def made_chain(strikes=(90, 95, 100, 105, 110), rate=0.04, days=36):
    """European prices, with vols that fall by a point for each five of strike."""
    rows, years = [], days / 365
    for strike in strikes:
        vol = round(0.3 - (strike - 100) / 500, 4)
        d1 = (math.log(100 / strike) + (rate + vol**2 / 2) * years) / (vol * math.sqrt(years))
        for side in ("call", "put"):
            price = round(black_scholes(side, 100, strike, years, rate, vol), 2)
            rows.append(
                {
                    "symbol": f"ACME260220{side[0].upper()}{strike * 1000:08}",
                    "type": side,
                    "strike": strike,
                    "bid": round(price - 0.03, 2),
                    "ask": round(price + 0.03, 2),
                    "mark": price,
                    "iv": vol,
                    "delta": round(NormalDist().cdf(d1) - (side == "put"), 4),
                }
            )
    return pl.DataFrame(rows)
