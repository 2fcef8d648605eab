"""Imply the moves of a chain's events from its variances at the money."""

import numpy as np
import polars as pl

from ...calibration.batching import Groups
from ...calibration.events import Term, found_events, implied_moves
from ...tables.dates import DAYS_A_YEAR
from ...timekeeping.trading_clock import Event, TradingClock
from .gaps import Chains

# The quotes of each expiry that give its variance, and the pairs that give its forward.
_QUOTES, _PAIRS = 4, 2
# Expiries further off than this many years are used only to make up so many.
_LONGEST, _ENOUGH = 1.1, 6
# Without a calendar, a weekend day may have all of a weekday's variance, or this share.
_WEEKEND = 0.15
COLUMNS = ("event_day", "event_move", "event_move_low", "event_move_high")


def _at_the_money(
    trial: Chains, wanted: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each expiry's total variance at its forward, and half of its spread, or NaN."""
    quotes, expiries, pairs = trial.quotes, trial.expiries, trial.pairs
    apart = abs(quotes.mid[pairs.calls] - quotes.mid[pairs.puts])
    pairs = pairs.only((pairs.expiries.ranks(apart) < _PAIRS) & (wanted & free)[pairs.expiries.ids])
    extra = np.nan_to_num(trial.parity.implied_yields(pairs))
    forwards = trial.forwards(expiries.starts, extra)[expiries.ids]
    k = np.log(quotes.strike / forwards)
    usable = (quotes.bid > 0) & (quotes.is_call == (k > 0)) & wanted[expiries.ids]
    rows = np.flatnonzero(usable & (expiries.ranks(np.where(usable, abs(k), np.inf)) < _QUOTES))
    stds, k = trial.total_stds(rows, extra[expiries.ids[rows]]), k[rows]
    rows, stds, k = (x[stds > 0] for x in (rows, stds, k))
    own, z = Groups(expiries.ids[rows], expiries.count), k / stds
    vega = (
        (forwards * np.exp(-quotes.rate * quotes.expiry))[rows]
        * np.exp(-((z - stds / 2) ** 2) / 2)
        * 0.4
    )
    # A straight smile, which is less to be trusted further from the money.
    halves = np.hypot((quotes.ask - quotes.bid)[rows] / (2 * vega), stds * (0.002 + 0.03 * z**2))
    count, centre, spread, level, tilt = (
        own.sum(x / halves**2) for x in (1, z, z**2, stds, z * stds)
    )
    with np.errstate(all="ignore"):
        spread += (0.15 * level / count) ** -2
        std = (level * spread - tilt * centre) / (count * spread - centre**2)
        return std**2, 2 * std * np.sqrt(spread / (count * spread - centre**2))


def _weekday_years(dates: np.ndarray, years: np.ndarray) -> np.ndarray:
    first, last = (
        np.floor(x).astype("datetime64[D]") + 1 for x in (dates, dates + years * DAYS_A_YEAR + 0.1)
    )
    closed = ((last - first).astype(int) - np.busday_count(first, last)) / DAYS_A_YEAR
    return np.maximum(years - (1 - _WEEKEND) * closed, _WEEKEND * years) / (
        1 - (1 - _WEEKEND) * 2 / 7
    )


def implied_events(
    clock: TradingClock, trial: Chains, listed: pl.DataFrame, free: np.ndarray
) -> pl.DataFrame:
    """Return the `COLUMNS` for each expiry, which has a row in `listed` and a yield that is `free`.

    They are null where nothing is implied. `event_day` is that of an event that was found.
    """
    chains, years, dates = (
        Groups.of_runs(trial.listed.chain),
        trial.listed.expiry,
        listed["date"].to_numpy(),
    )
    elapsed, known, counts = np.zeros((3, len(years)))
    heads = listed.select("underlying", "date", pl.col("instant").is_not_null())[chains.starts]
    for (name, date, timed), rows in zip(
        heads.rows(), chains.split(np.arange(len(years))), strict=True
    ):
        events = clock.events_of(name, date)
        elapsed[rows], known[rows] = clock.readings(name, date, timed, years[rows], events)
        if unknown := tuple(Event(x.day, 1, x.late) for x in events if np.isnan(x.move)):
            counts[rows] = clock.readings(name, date, timed, years[rows], unknown)[1]
    wanted = (chains.any(counts > 0)[chains.ids] | clock.finds_events) & (elapsed > 0)
    wanted &= (years < _LONGEST) | (chains.places < _ENOUGH)
    variance, width = _at_the_money(trial, wanted, free)
    kept = np.flatnonzero(variance > 0)
    found = np.full((len(COLUMNS), chains.count), np.nan)
    if len(kept):
        own, clocks = Groups(chains.ids[kept], chains.count), [elapsed]
        clocks += [] if clock.calendar else [_weekday_years(dates, years)]
        days = np.floor(dates + years * DAYS_A_YEAR + 0.1) - np.floor(dates)
        days, variance, width, counts, *clocks = (
            own.table(x[kept]) for x in (days, variance - known, width, counts, *clocks)
        )
        term = Term(days, np.stack(clocks), variance, width)
        moves = (
            found_events(term) if clock.finds_events else implied_moves(term, np.nan_to_num(counts))
        )
        found[1:] = moves[:3]
        if clock.finds_events:
            found[0] = (
                np.floor(dates[chains.starts])
                + days[np.arange(len(days)), moves.first]
                + 0 * moves.move
            )
    return pl.DataFrame(dict(zip(COLUMNS, found[:, chains.ids], strict=True)), nan_to_null=True)
