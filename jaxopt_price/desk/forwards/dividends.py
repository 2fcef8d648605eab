"""Imply the dividends whose amounts are not given, through the American prices of the pairs."""

import numpy as np
import polars as pl

from ...books.side_tables.dividends import UNKNOWN
from ...calibration.batching import Groups
from ...calibration.dividends import Forwards, implied_amounts
from ..batches.pricer import Pricer, padded_lists
from .gaps import Chains

# The rounds in which the premiums are solved for, and a change in the log forward that ends them,
# as a share of what the spreads allow.
_ROUNDS, _SETTLED = 6, 0.1
# In years. A call that expires soon after a drop may be exercised before it, and so shows the
# dividend only through the variance in between, which is this uncertain.
_TIMING = 3 / 365


def has_unknown(contracts: pl.DataFrame) -> pl.Series:
    if "dividend_amounts" not in contracts:
        return pl.repeat(False, len(contracts), eager=True)
    return contracts["dividend_amounts"].list.contains(UNKNOWN).fill_null(False)


def with_implied_dividends(pricer: Pricer, rows: pl.DataFrame, free: np.ndarray) -> pl.DataFrame:
    """Return sorted whole chains with their amounts, and with any `borrow` added to their yields.

    `free` says for each expiry whether its yield is open. `dividend_width` is how far the spreads
    allow the first unknown amount to be off. It is null if nothing was implied.
    """
    trial = Chains(pricer, rows)
    expiries, listed, lengths = (
        trial.expiries,
        trial.listed,
        rows["dividend_times"].list.len().fill_null(0),
    )
    chains, width = Groups.of_runs(listed.chain), max(lengths, default=1)
    times, given = (
        padded_lists(rows[x].gather(expiries.starts), width)
        for x in ("dividend_times", "dividend_amounts")
    )
    unknown, spots = given == UNKNOWN, rows["spot"].to_numpy()[expiries.starts]
    used = np.arange(width) < lengths.to_numpy()[:, None]
    wanted = chains.any(unknown.any(axis=1) & (trial.pairs.expiries.sizes > 0))
    amounts, widths, borrow = (
        np.zeros((chains.count, width)),
        np.zeros((chains.count, width)),
        np.zeros(chains.count),
    )
    allowed, found = trial.pairs.expiries.min(trial.parity.widths(trial.pairs)), rows

    def table(values: np.ndarray) -> np.ndarray:
        cells = np.full((chains.count, chains.sizes.max(), *values.shape[1:]), np.nan)
        cells[chains.ids, chains.places] = values
        return cells

    def falls() -> tuple[np.ndarray, np.ndarray]:
        """Each log forward's fall at the present estimates, and its slopes in the amounts."""
        carry = listed.rate - listed.dividend_yield - borrow[chains.ids]
        today = np.exp(-carry[:, None] * times) / spots[:, None]
        left = np.maximum(
            1 - (today * np.where(unknown, amounts[chains.ids], given)).sum(axis=1), 0.05
        )
        exposures = unknown * today / left[:, None]
        return (exposures * amounts[chains.ids]).sum(axis=1) + borrow[
            chains.ids
        ] * listed.expiry, exposures

    busy, shown = wanted, wanted & False
    for number in range(_ROUNDS + 1):
        pairs = trial.pairs.only(busy[chains.ids][trial.pairs.expiries.ids])
        if not len(pairs.calls):
            break
        parity, (before, exposures) = trial.parity, falls()
        gaps = parity.gaps(pairs, 0 * before) if number else parity.european_gaps(pairs)
        gap = parity.mean(pairs, gaps)
        since = np.maximum(listed.expiry[:, None] - times, _TIMING)
        doubt = (exposures * amounts[chains.ids] * _TIMING / since).sum(axis=1) * ~listed.european
        each = map(table, (listed.expiry, before + gap, np.hypot(allowed, 4 * doubt), exposures))
        new = implied_amounts(Forwards(*each, chains.any(free)))  # type: ignore[call-arg]
        busy = busy & chains.any(unknown.any(axis=1) & np.isfinite(gap))
        amounts[busy], widths[busy], borrow[busy] = (x[busy] for x in new)
        shown |= busy
        if number:
            busy &= chains.any(abs(falls()[0] - before) > _SETTLED * allowed)
        paid = np.where(
            unknown & shown[chains.ids, None], np.maximum(amounts[chains.ids], 2 * UNKNOWN), given
        )
        flat = pl.DataFrame({"row": np.nonzero(used)[0], "paid": paid[expiries.ids][used]})
        lists = flat.group_by("row").agg("paid")
        lists = pl.DataFrame({"row": np.arange(len(rows))}).join(
            lists, "row", "left", maintain_order="left"
        )
        own = borrow[chains.ids][expiries.ids]
        found = rows.with_columns(
            dividend_amounts=lists["paid"], dividend_yield=rows["dividend_yield"] + own
        )
        trial = Chains(pricer, found)
    first = chains.table(unknown.argmax(axis=1), fill=0).max(axis=1)
    half = np.where(shown, widths[np.arange(chains.count), first], np.nan)[chains.ids][expiries.ids]
    return found.with_columns(dividend_width=pl.Series(half, nan_to_null=True))
