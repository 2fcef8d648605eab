"""Implied vols of a chunk of quoted contracts."""

import jax
import numpy as np
import polars as pl

from ...implied.guess import Neighbour
from ...implied.status import ImpliedVolStatus
from ...implied.vol import implied_near
from ...limits import UnsupportedError
from ...market.clock import is_on_clock
from ..batches.batch import causes, refusal
from ..batches.pricer import Pricer
from .additions import with_additions
from .valuation import in_units, value_contracts

NO_TIME_LEFT = "no time is left to expiry"
BELOW_EVENTS = "below the no-arbitrage bound, which includes the events: check their moves"
EXPIRES_TODAY = (
    "no time is left: it expires on the valuation date, which has no time of day "
    "(give one, as in --date '2026-03-27 13:30')"
)
# The largest final Newton step, relative to the vol, that is taken without solving again. So short
# a step moves the Greeks by no more than a grid's own error.
_LAST_STEP = 3e-4


def with_quote(contracts: pl.DataFrame) -> pl.DataFrame:
    """Add `quote`, which is the price or else the mid, and a status where it is unusable."""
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
    pricer: Pricer,
    contracts: pl.DataFrame,
    quotes: pl.Series,
    near: pl.DataFrame | None = None,
    draft: bool = False,
    short: bool = False,
) -> pl.DataFrame:
    """Return the `vol` and `vega` of each quote, or nulls and a `status`.

    `near` is an earlier result for nearby quotes, from which the search starts. `draft` allows a
    rougher and cheaper vol, as in `implied_near`, and `short` ends each search after a short step.
    """
    (vols, vegas), status = np.full((2, len(contracts)), np.nan), contracts["status"].clone()
    known = [quotes, *([] if near is None else near.select("quote", "vol", "vega"))]
    columns = [x.to_numpy() for x in known]
    extrapolate = short or (near is not None and pricer.is_large)
    with jax.enable_x64(True):
        for batch in pricer.batches(contracts, by_routes=True):
            quote, *others = (batch.padded(x[batch.rows]) for x in columns)
            try:
                found, vega = implied_near(
                    quote, Neighbour(*others), *batch[1:], draft, extrapolate
                )
            except UnsupportedError as error:
                status.scatter(batch.rows, refusal(batch, error))
                continue
            vols[batch.rows], vegas[batch.rows], codes = map(
                batch.unpadded, (found.vol, vega, found.status)
            )
            for code in map(ImpliedVolStatus, np.unique(codes[codes != ImpliedVolStatus.OK])):
                failed = np.flatnonzero(codes == code)
                bad = code == ImpliedVolStatus.BAD_INPUT
                reasons = causes(batch, failed, code.message) if bad else code.message
                status.scatter(batch.rows[failed], reasons)
            if is_on_clock(clock := batch.market.vol):
                below = (codes == ImpliedVolStatus.BELOW_BOUND) & (
                    batch.unpadded(clock.added)[:, -1] > 0
                )
                if below.any():
                    status.scatter(batch.rows[below], BELOW_EVENTS)
    results = pl.DataFrame({"vol": vols, "vega": vegas}, nan_to_null=True)
    return results.with_columns(quote=quotes, status=status)


def _with_greeks(
    pricer: Pricer, quoted: pl.DataFrame, near: pl.DataFrame | None = None, draft: bool = False
) -> pl.DataFrame:
    """Imply each quote's `vol`, and add the price and Greeks at that vol.

    `fault` is the status of the search, and `vega` is in plain units.
    """
    found = implied_vols(pricer, quoted, quoted["quote"], near, draft)
    values = value_contracts(pricer, quoted.with_columns(found.select("vol", "status")))
    vega = values["model_vega"] / float(in_units(pricer, "vega", np.ones(())))
    return values.with_columns(found.select("quote", "vol", fault="status"), vega=vega)


def _from_drafts(pricer: Pricer, quoted: pl.DataFrame) -> pl.DataFrame:
    """Do as `_with_greeks`, but reuse the solve for the Greeks as the last Newton step."""
    found = _with_greeks(pricer, quoted, draft=True)
    step = ((found["quote"] - found["model_price"]) / found["vega"]).fill_nan(None)
    short = (step.abs() <= _LAST_STEP * found["vol"]).fill_null(False)
    again = (~short & found["vol"].is_not_null()).arg_true()
    stepped = found.with_columns(vol=found["vol"] + step, model_price=pl.when(short).then("quote"))
    if again.is_empty():
        return stepped
    near = found[again].with_columns(quote="model_price")
    redone = _with_greeks(pricer, quoted[again], near)
    return pl.DataFrame(x.scatter(again, redone[x.name]) for x in stepped)


def imply_contracts(pricer: Pricer, contracts: pl.DataFrame) -> pl.DataFrame:
    """Return `model_iv`, the vols at bid and ask, and the price and Greeks at `model_iv`."""
    quoted = with_quote(contracts)
    middle = (_from_drafts if pricer.is_large else _with_greeks)(pricer, quoted)
    vols = {"model_iv": middle["vol"]}
    for side in (side for side in ("bid", "ask") if side in contracts):
        # One side can have a vol where the middle has none, but not if the two are crossed.
        usable = (pl.col(side) > 0) & quoted["status"].ne_missing("crossed quote")
        fault = pl.when(~usable.fill_null(False)).then(pl.lit("no quote"))
        one_side = contracts.with_columns(status=pl.coalesce("status", fault))
        vols[f"model_iv_{side}"] = implied_vols(pricer, one_side, contracts[side], middle)["vol"]
    at_middle = contracts.with_columns(middle.select("vol", status="fault"))
    results = pl.DataFrame(vols).hstack(middle.drop("quote", "vol", "vega", "fault"))
    return with_additions(pricer, at_middle.with_columns(read_status=contracts["status"]), results)
