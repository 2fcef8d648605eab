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

from ...calibration.batching import by_kind
from ...calibration.carry import forward_in
from ...calibration.many_surfaces import calendar_vols, smile_vols
from ...market.futures import as_stock
from ...models.normal import NormalVol
from ..batches.batch import Batch
from ..batches.pricer import Pricer
from ..risk.holdings import failures_of, held, numbered_holdings
from ..risk.scenarios import ladder, shocked_spots
from .history import History
from .rungs import RUNGS, Rungs

# The number of vols to solve at, for a range of the log of the vol up to each of these widths.
_VOLS = {0: 1, 0.15: 4, 0.5: 6, 1.2: 9, 2.4: 13, np.inf: 19}
# An option whose standard deviation is less than this many of the rungs' reaches bends between
# them, and is priced at every move.
_SHARP = 4


class Scenarios(NamedTuple):
    history: History
    moves: np.ndarray  # of the spots: (underlying, scenario), with zero last
    rungs: Rungs
    shocks: np.ndarray  # the moves of any `shocked_vols`


class Profits(NamedTuple):
    holdings: pl.DataFrame  # with the number of `rows`, and of those that `failed`
    pnl: np.ndarray  # (holding, scenario)
    failures: pl.DataFrame


def _surface_moves(history: History, batch: Batch, names: np.ndarray, on_clock: bool) -> np.ndarray:
    """The log of each period's ratio of vols, at each row's present moneyness and term."""
    assert history.surfaces
    expiry = np.maximum(batch.unpadded(batch.option.expiry), 1e-6)
    forward = batch.unpadded(forward_in(as_stock(batch.market), batch.option.expiry))
    with np.errstate(all="ignore"):  # dividends can leave no forward, and the row then fails
        k = np.log(batch.unpadded(batch.option.strike) / forward)
    points, back = np.unique(
        np.stack([names, expiry, np.nan_to_num(k)], 1), axis=0, return_inverse=True
    )
    used, dates = (
        np.unique(points[:, 0].astype(int), return_inverse=True),
        np.union1d(history.starts, history.ends),
    )
    surfaces = [history.surfaces[name][date] for name in used[0] for date in dates]
    chain = used[1] * len(dates) + np.arange(len(dates))[:, None]
    at = (np.tile(points[:, i], len(dates)) for i in (2, 1))
    vols = np.ones((len(points), len(history.days)))
    found = (smile_vols if on_clock else calendar_vols)(surfaces, chain.ravel(), *at)
    vols[:, dates] = found.reshape(chain.shape).T
    return history.log_ratios(vols)[back.ravel()] + 0 * k[:, None]


def _vol_moves(
    pricer: Pricer, scenarios: Scenarios, batch: Batch, rows: pl.DataFrame, names: np.ndarray
) -> np.ndarray:
    history = scenarios.history
    if history.surfaces:
        moves = _surface_moves(history, batch, names, pricer.clock is not None)
    else:
        moves = history.log_ratios(history.vols[names])
    if "shocked_vols" in rows:
        smiles = np.log(rows["shocked_vols"].to_numpy()[batch.rows])
        pairs = zip(scenarios.moves[names], smiles, strict=True)
        slides = np.stack([np.interp(x, scenarios.shocks, smile) for x, smile in pairs])
        moves += slides - slides[:, -1:]
    return moves


def _prices(
    scenarios: Scenarios,
    batch: Batch,
    rows: pl.DataFrame,
    names: np.ndarray,
    logs: np.ndarray,
    sharp: bool,
    count: int,
) -> np.ndarray:
    """The prices (row, scenario), by Chebyshev's interpolation in the `logs` of the vols."""
    low, high = logs.min(axis=1, keepdims=True), logs.max(axis=1, keepdims=True)
    nodes, vol = chebyshev.chebpts2(max(count, 2))[:count], rows["vol"].to_numpy()[batch.rows]
    spots = shocked_spots(batch, rows, (scenarios.moves if sharp else scenarios.rungs.moves)[names])
    ladders = np.split(spots, range(RUNGS, spots.shape[1], RUNGS), axis=1)
    shifts = (np.nan_to_num(vol) * np.expm1(low + (high - low) * (x + 1) / 2)[:, 0] for x in nodes)
    prices = np.stack(
        [np.hstack([ladder(batch, x, shift, width=RUNGS) for x in ladders]) for shift in shifts]
    )
    terms = np.tensordot(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), prices, 1)
    terms = terms if sharp else scenarios.rungs.at_moves(terms, names)
    if count == 1:
        return terms[0]
    return chebyshev.chebval((2 * logs - low - high) / (high - low), terms, tensor=False)


def _changes(
    pricer: Pricer, scenarios: Scenarios, batch: Batch, rows: pl.DataFrame, names: np.ndarray
) -> np.ndarray:
    logs = _vol_moves(pricer, scenarios, batch, rows, names)
    width, model = np.ptp(logs, axis=1), batch.market.vol
    years = rows["trading_years" if pricer.clock else "expiry"].to_numpy()[batch.rows]
    std = rows["vol"].to_numpy()[batch.rows] * np.sqrt(years) * np.exp(logs.min(axis=1))
    if isinstance(model, NormalVol):
        std /= np.maximum(abs(batch.unpadded(batch.market.spot)), 1e-12)
    sharp, kind = std < _SHARP * scenarios.rungs.reach[names], np.searchsorted([*_VOLS], width)
    prices = np.full(logs.shape, np.nan)
    for at, is_sharp, number in by_kind(np.isfinite(width), sharp, kind):
        count = [*_VOLS.values()][number]
        prices[at] = _prices(scenarios, batch.part(at), rows, names[at], logs[at], is_sharp, count)
    return prices[:, :-1] - prices[:, -1:]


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
        for batch in pricer.batches(rows):
            changes[batch.rows] = _changes(pricer, scenarios, batch, rows, places[batch.rows])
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
