"""Implied vols of a chunk of quoted contracts."""

import jax
import numpy as np
import polars as pl

from ..implied import ImpliedVolStatus, Neighbour, implied_near
from ..limits import UnsupportedError
from ..market.clock import ClockVol
from .additions import with_additions
from .batch import causes, refusal
from .pricer import Pricer
from .valuation import value_contracts

NO_TIME_LEFT = "no time is left to expiry"
BELOW_EVENTS = "below the no-arbitrage bound, which includes the events: check their moves"
EXPIRES_TODAY = (
    "no time is left: it expires on the valuation date, which has no time of day "
    "(give one, as in --date '2026-03-27 13:30')"
)


def with_quote(contracts: pl.DataFrame) -> pl.DataFrame:
    """Add `quote`, the price or else the middle of bid and ask, and a status if it has no vol."""
    bid, ask, price = (
        pl.col(name) if name in contracts else pl.lit(None, pl.Float64)
        for name in ("bid", "ask", "price")
    )
    over = pl.col("expiry") == 0
    closed = pl.col("trading_years") == 0 if "trading_years" in contracts else pl.lit(False)
    fault = (
        pl.when(over & (pl.col("date") % 1 == 0))
        .then(pl.lit(EXPIRES_TODAY))
        .when(over | closed)
        .then(pl.lit(NO_TIME_LEFT))
        .when(pl.min_horizontal(bid, ask, price) < 0)
        .then(pl.lit("negative quote"))
        .when(price == 0)
        .then(pl.lit("zero quote"))
        .when(price.is_not_null())
        .then(None)
        .when(bid.is_null() & ask.is_null())
        .then(pl.lit("no quote"))
        .when(bid.is_null() | ask.is_null())
        .then(pl.lit("one-sided quote"))
        .when(bid > ask)
        .then(pl.lit("crossed quote"))
        .when(ask == 0)
        .then(pl.lit("zero quote"))
    )
    return contracts.with_columns(
        quote=pl.coalesce(price, (bid + ask) / 2), status=pl.coalesce("status", fault)
    )


def implied_vols(
    pricer: Pricer, contracts: pl.DataFrame, quotes: pl.Series, near: pl.DataFrame | None = None
) -> pl.DataFrame:
    """The `vol` for each `quote`, or null and a `status`. Such a result can be `near` the next."""
    (vols, vegas), status = np.full((2, len(contracts)), np.nan), contracts["status"].clone()
    known = [quotes, *([] if near is None else near.select("quote", "vol", "vega"))]
    with jax.enable_x64(True):
        for batch in pricer.batches(contracts):
            quote, *neighbour = (batch.padded(x.to_numpy()[batch.rows]) for x in known)
            try:
                result, vega = implied_near(quote, Neighbour(*neighbour), *batch[1:])
            except UnsupportedError as error:
                status.scatter(batch.rows, refusal(batch, error))
                continue
            vols[batch.rows], codes = batch.cut(result.vol), batch.cut(result.status)
            if vega is not None:
                vegas[batch.rows] = batch.cut(vega)
            for code in map(ImpliedVolStatus, np.unique(codes[codes != ImpliedVolStatus.OK])):
                failed = np.flatnonzero(codes == code)
                bad = code == ImpliedVolStatus.BAD_INPUT
                reasons = causes(batch, failed, code.message) if bad else code.message
                status.scatter(batch.rows[failed], reasons)
            if isinstance(clock := batch.market.vol, ClockVol):
                below = (codes == ImpliedVolStatus.BELOW_BOUND) & (
                    batch.cut(clock.added)[:, -1] > 0
                )
                if below.any():
                    status.scatter(batch.rows[below], BELOW_EVENTS)
    found = pl.DataFrame({"vol": vols, "vega": vegas}, nan_to_null=True)
    return found.with_columns(quote=quotes, status=status)


def imply_contracts(pricer: Pricer, contracts: pl.DataFrame) -> pl.DataFrame:
    """`model_iv`, the vols at bid and ask, and the price, Greeks and status at `model_iv`."""
    quoted = with_quote(contracts)
    middle = implied_vols(pricer, quoted, quoted["quote"])
    vols = {"model_iv": middle["vol"]}
    for side in (side for side in ("bid", "ask") if side in contracts):
        # One side can have a vol where the middle has none, but not if the two are crossed.
        usable = (pl.col(side) > 0) & quoted["status"].ne_missing("crossed quote")
        fault = pl.when(~usable.fill_null(False)).then(pl.lit("no quote"))
        one_side = contracts.with_columns(status=pl.coalesce("status", fault))
        vols[f"model_iv_{side}"] = implied_vols(pricer, one_side, contracts[side], middle)["vol"]
    at_middle = contracts.with_columns(middle.select("vol", "status"))
    results = pl.DataFrame(vols).hstack(value_contracts(pricer, at_middle))
    return with_additions(pricer, at_middle.with_columns(read_status=contracts["status"]), results)
