"""The profit of a chunk of positions in every scenario of a history.

A contract is solved at a few vols, each time for a ladder of spots, and its scenarios are read
between those prices. That is far cheaper than a solve for each, and nearly the same.
"""

from typing import NamedTuple

import jax
import numpy as np
import polars as pl
from numpy.polynomial import chebyshev
from scipy.sparse import csr_array

from ... import engine
from ...calibration.batching import by_kind
from ...calibration.carry import forward_in
from ...market.futures import as_stock
from ...models.normal import NormalVol
from ..batches.batch import Batch
from ..batches.pricer import Pricer
from ..risk.holdings import failures_of, held, numbered_holdings
from ..risk.scenarios import ladder, shocked_spots
from .history import History
from .rungs import RUNGS, Rungs
from .smiles import PastSmiles

# The number of vols to solve at, for a range of the log of the vol up to each of these widths.
_VOLS = {0: 1, 0.1: 4, 0.25: 5, 0.5: 7, 1.2: 9, 2.4: 13, np.inf: 19}
# An option whose standard deviation is less than this many of the rungs' reaches bends between
# them, and is priced at every move. So is one with a barrier or a payoff.
_SHARP = 2
_SOLVED = 12


class Scenarios(NamedTuple):
    history: History
    moves: np.ndarray  # of the spots: (underlying, scenario), with zero last
    rungs: Rungs
    shocks: np.ndarray  # the moves of any `shocked_vols`
    smiles: PastSmiles | None


class Profits(NamedTuple):
    holdings: pl.DataFrame  # with the number of `rows`, and of those that `failed`
    pnl: np.ndarray  # (holding, scenario)
    failures: pl.DataFrame


def _vol_moves(
    scenarios: Scenarios, rows: pl.DataFrame, batches: list[Batch], names: np.ndarray
) -> np.ndarray:
    """The log of the ratio by which each row's vol moves in each scenario."""
    history, k = scenarios.history, np.full(len(rows), np.nan)
    if scenarios.smiles is None:
        moves = history.log_ratios(history.vols)[names]
    else:
        for batch in batches:
            forward = forward_in(as_stock(batch.market), batch.option.expiry)
            with np.errstate(
                all="ignore"
            ):  # dividends can leave no forward, and the row then fails
                k[batch.rows] = batch.unpadded(np.log(batch.option.strike / forward))
        moves = history.log_ratios(scenarios.smiles.vols(names, k, rows["expiry"].to_numpy()))
    if "shocked_vols" in rows:
        pairs = zip(scenarios.moves[names], np.log(rows["shocked_vols"].to_numpy()), strict=True)
        slides = np.reshape(
            [np.interp(x, scenarios.shocks, smile) for x, smile in pairs], moves.shape
        )
        moves += slides - slides[:, -1:]
    return moves


def _shifts(batch: Batch, rows: pl.DataFrame, logs: np.ndarray) -> np.ndarray:
    return batch.padded(np.nan_to_num(rows["vol"].to_numpy()[batch.rows]) * np.expm1(logs))


def _between(
    scenarios: Scenarios,
    batch: Batch,
    rows: pl.DataFrame,
    names: np.ndarray,
    logs: np.ndarray,
    sharp: bool,
    count: int,
) -> np.ndarray:
    """The prices (row, scenario), by Chebyshev's interpolation in the `logs` of the vols."""
    low, high = logs.min(axis=1), logs.max(axis=1)
    nodes = chebyshev.chebpts2(max(count, 2))[:count]
    spots = shocked_spots(batch, rows, (scenarios.moves if sharp else scenarios.rungs.moves)[names])
    ladders = np.split(spots, range(RUNGS, spots.shape[1], RUNGS), axis=1)
    shifts = (_shifts(batch, rows, low + (high - low) * (x + 1) / 2) for x in nodes)
    prices = np.stack(
        [np.hstack([ladder(batch, x, shift, width=RUNGS) for x in ladders]) for shift in shifts]
    )
    terms = np.tensordot(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), prices, 1)
    terms = terms if sharp else scenarios.rungs.at_moves(terms, names)
    if count == 1:
        return terms[0]
    places = (2 * logs - (low + high)[:, None]) / (high - low)[:, None]
    return chebyshev.chebval(places, terms, tensor=False)


def _solved(batch: Batch, rows: pl.DataFrame, moves: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The prices after these `moves` in the spot and `logs` of the vol, with a solve for each."""
    each = zip(shocked_spots(batch, rows, moves).T, logs.T, strict=True)
    markets = (batch.at(spots).later(0, _shifts(batch, rows, x)) for spots, x in each)
    return np.stack([engine.run(engine.price_rows, *x[1:], strict=False) for x in markets], axis=1)


def _changes(
    pricer: Pricer,
    scenarios: Scenarios,
    batch: Batch,
    rows: pl.DataFrame,
    names: np.ndarray,
    logs: np.ndarray,
) -> np.ndarray:
    # The largest moves in the vol, which would stretch its range, are solved as they are.
    far = np.argsort(-abs(logs[:, :-1]), axis=1)[:, :_SOLVED]
    near = logs.copy()
    np.put_along_axis(near, far, 0, 1)
    years = rows["trading_years" if pricer.clock else "expiry"].to_numpy()[batch.rows]
    std = rows["vol"].to_numpy()[batch.rows] * np.sqrt(years) * np.exp(near.min(axis=1))
    if isinstance(batch.market.vol, NormalVol):
        std /= np.maximum(abs(batch.unpadded(batch.market.spot)), 1e-12)
    sharp, kind = (
        (std < _SHARP * scenarios.rungs.reach[names]) | batch.is_exotic,
        np.searchsorted([*_VOLS], np.ptp(near, axis=1)),
    )
    changes, known = np.full(logs.shape, np.nan), np.isfinite(logs).all(axis=1)
    for at, is_sharp, number in by_kind(known, sharp, kind):
        count = [*_VOLS.values()][number]
        prices = _between(scenarios, batch.part(at), rows, names[at], near[at], is_sharp, count)
        changes[at] = prices - prices[:, -1:]
    if len(at := np.flatnonzero(known & logs.any(axis=1))):
        chosen = np.pad(far[at], ((0, 0), (0, 1)), constant_values=logs.shape[1] - 1)
        prices = _solved(
            batch.part(at),
            rows,
            scenarios.moves[names[at, None], chosen],
            logs[at[:, None], chosen],
        )
        changes[at[:, None], chosen] = prices - prices[:, -1:]
    return changes[:, :-1]


def chunk_profits(
    pricer: Pricer, scenarios: Scenarios, contracts: pl.DataFrame
) -> tuple[Profits, pl.DataFrame]:
    """Return the sums over one chunk, and each row's status and remark."""
    rows, outcomes = held(pricer, contracts)
    known = {x: i for i, x in enumerate(scenarios.history.names)}
    names = rows["underlying"].replace_strict(known, default=None, return_dtype=pl.Int64)
    unnamed = pl.when(names.is_null()).then(pl.lit("underlying is missing"))
    rows, places = (
        rows.with_columns(status=pl.coalesce("status", unnamed)),
        names.fill_null(0).to_numpy(),
    )
    changes = scenarios.moves[places, :-1] * rows["spot"].to_numpy()[:, None]  # those of shares
    with jax.enable_x64(True):
        logs = _vol_moves(scenarios, rows, batches := [*pricer.batches(rows)], places)
        for batch in batches:
            own = places[batch.rows], logs[batch.rows]
            changes[batch.rows] = _changes(pricer, scenarios, batch, rows, *own)
    lost = pl.when(pl.Series(~np.isfinite(changes).all(axis=1))).then(
        pl.lit("no value in some scenario")
    )
    rows = rows.with_columns(status=pl.coalesce("status", lost))
    (holdings, codes), good = numbered_holdings(rows), rows["status"].is_null().to_numpy()
    sizes = csr_array(
        (rows["position"].to_numpy()[good], (codes[good], np.flatnonzero(good))),
        (len(holdings), len(rows)),
    )
    counts = {"rows": codes, "failed": codes[~good]}
    holdings = holdings.with_columns(
        **{k: np.bincount(x, minlength=len(holdings)) for k, x in counts.items()}
    )
    return Profits(holdings, sizes @ changes, failures_of(rows)), outcomes
