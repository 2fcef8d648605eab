"""The vols of a batch of contracts on a trading clock."""

import numpy as np
import polars as pl

from ..market.clock import PILLARS, ClockVol
from .trading_clock import ClockTable, TradingClock

# A European option needs pillars only at its own dates, so a much shorter table will do.
_FEW_PILLARS = 16


def clock_vols(
    clock: TradingClock, contracts: pl.DataFrame, european: bool, horizons: tuple[float, ...]
) -> ClockVol:
    """Return the contracts' vols on the clock.

    The tables stay exact when time moves to the next session, or by any of `horizons` (in years).
    """
    if "dividend_times" not in contracts:
        contracts = contracts.with_columns(dividend_times=pl.lit(None, pl.List(pl.Float64)))
    groups = (
        contracts.with_columns(row=pl.int_range(pl.len()))
        .with_columns(next=clock.to_next_session(contracts["date"].to_numpy()))
        .group_by(*clock.alike(), "expiry", "dividend_times", "next")
        .agg("row")
    )
    which = np.empty(len(contracts), int)
    tables: list[ClockTable] = []
    for name, date, timed, expiry, ex_dates, following, rows in groups.rows():
        which[rows] = len(tables)
        others = following, *horizons
        tables.append(clock.table(name, date, expiry, ex_dates or (), others, not european, timed))
    most = max(len(table.times) for table in tables)
    step = _FEW_PILLARS if european and most < _FEW_PILLARS else PILLARS
    padded = np.array([ClockVol.padded(*x, np, (most // step + 1) * step) for x in tables])
    # If the vol is being implied, any number will do.
    vols = contracts["vol"].to_numpy() if "vol" in contracts else np.ones(len(contracts))
    times, elapsed, added = (padded[which, i] for i in range(3))
    return ClockVol(vols, times, elapsed, added, np.zeros(len(contracts)))
