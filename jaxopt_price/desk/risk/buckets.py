"""Bucketed risk: vega by expiry, rho by curve pillar, and the exposure to each dividend."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import polars as pl

from ... import pricing
from ...limits import UnsupportedError
from ...market import Market, RateCurve
from ...market.dividends import pays
from ...tables.dates import DAYS_A_YEAR
from ...timekeeping.zero_curve import zero_rates_at
from ..batches.batch import Batch
from ..batches.pricer import Pricer
from ..values.valuation import in_units
from .totals import HOLDING, NAME, Totals, joined, with_partial_sums

KINDS = ("vega", "rho", "dividend")
NO_SLOPES = "had no finite slopes, so rho and dividend risk are in undated buckets"

# A zero curve's times and rates.
Curve = tuple[np.ndarray, np.ndarray]

# Rows that are quoted at different times of day have different years to the same expiry. So, if the
# book has a date, buckets are keyed by their calendar `day` until the whole book is summed.
_KEYS = (*HOLDING, "kind", "day")
_SCHEMA: Any = {"kind": pl.String, "day": pl.Float64}
_SCHEMA |= {"when": pl.Float64, "amount": pl.Float64}


def merged(entries: pl.DataFrame) -> pl.DataFrame:
    """Sum the entries to one row for each bucket."""
    undated = pl.when(pl.col("day").is_null()).then("when").alias("undated")
    sums = entries.group_by(*_KEYS, undated).agg(pl.min("when"), pl.sum("amount"))
    return sums.select(entries.columns)


def _entries(rows: pl.DataFrame, kind: str, when: Any, amount: Any) -> pl.DataFrame:
    """Return the buckets of `rows`, given each row's `amount` per unit of its position."""
    day = (pl.col("date") + pl.col("when") * DAYS_A_YEAR).round(4)
    entries = rows.select(*HOLDING, "date", "position", when=when, amount=amount).select(
        *HOLDING,
        kind=pl.lit(kind),
        day=day,
        when="when",
        amount=pl.col("amount") * pl.col("position"),
    )
    return merged(entries.cast(_SCHEMA))


def _shares_of_pillars(times: np.ndarray, expiry: np.ndarray) -> np.ndarray:
    """Return the derivative of each expiry's zero rate with respect to each pillar's rate.

    The shape is (expiry, pillar), and each row adds up to one.
    """
    return np.stack([zero_rates_at(times, x, expiry) for x in np.eye(len(times))], axis=1)


def _slopes(batch: Batch, curve: Curve | None) -> Market:
    """Return the derivatives of the prices with respect to the market's inputs.

    With a `curve`, the rate's are by its pillars, even if it is level and priced as a flat rate.
    """
    if curve is None:
        return pricing.find_sensitivities(*batch[1:], strict=False)
    market = replace(batch.market, rate=RateCurve(*curve))
    try:
        slopes = pricing.find_sensitivities(batch.option, market, batch.method, strict=False)
    except UnsupportedError:  # the chosen method takes a level curve only
        slopes = pricing.find_sensitivities(batch.option, market, None, strict=False)
    return replace(slopes, rate=np.asarray(slopes.rate.rates))


def _dividends(
    rows: pl.DataFrame, batch: Batch, slopes: np.ndarray, good: np.ndarray
) -> pl.DataFrame:
    dividends: Any = batch.market.dividends
    times, paid = batch.unpadded(dividends.times), batch.unpadded(pays(dividends)) & good[:, None]
    # Payments on the same date make a single drop, so their derivative is counted once.
    paid[:, 1:] &= times[:, 1:] != times[:, :-1]
    row, column = np.nonzero(paid)
    at = pl.Series(times[row, column]), pl.Series(slopes[row, column])
    return _entries(rows[batch.rows[row]], "dividend", *at)


def _pillar_rhos(rows: pl.DataFrame, times: np.ndarray, slopes: np.ndarray) -> pl.DataFrame:
    """Sum rho by underlying and pillar, so that the buckets add up to the rows' rho.

    Whatever `slopes` do not account for is assigned to the zero rate to the row's expiry. That is
    all the rho of a row that depends on no other rate, and otherwise only numerical error.
    """
    rest = rows["model_rho"].to_numpy() - slopes.sum(axis=1)
    rhos = slopes + rest[:, None] * _shares_of_pillars(times, rows["expiry"].to_numpy())
    amounts = pl.DataFrame(rhos * rows["position"].to_numpy()[:, None], orient="row")
    sums = amounts.hstack(rows.select(HOLDING)).group_by(HOLDING).sum()
    flat = sums.unpivot(index=HOLDING, value_name="amount")
    when = pl.Series(np.repeat(times, len(sums)))
    columns = {"kind": pl.lit("rho"), "day": None, "when": when, "amount": "amount"}
    return flat.select(*HOLDING, **columns).cast(_SCHEMA)


def chunk_buckets(
    pricer: Pricer, curve: Curve | None, rows: pl.DataFrame
) -> tuple[pl.DataFrame, pl.Series]:
    """Return the buckets of valued rows, and the `row` of each whose derivatives are not finite.

    `curve` is the book's curve. If the pricer has none, as with a surface, each row has been priced
    at the curve's zero rate to its expiry.
    """
    rows = rows.filter(pl.col("status").is_null() & ~pl.col("share"))
    times = np.empty(0) if curve is None else curve[0]
    rhos, lost = np.zeros((len(rows), len(times))), np.zeros(len(rows), bool)
    found = [_entries(rows, "vega", "expiry", "model_vega")]
    with jax.enable_x64(True):
        for batch in pricer.batches(rows):
            has_dividends = batch.market.dividends is not None
            by_pillar = pricer.curve is not None and len(times) > 1
            by_pillar &= has_dividends or not batch.is_european
            if not (by_pillar or has_dividends):
                continue
            slopes = _slopes(batch, curve if by_pillar else None)
            if by_pillar:
                rhos[batch.rows] = in_units(pricer, "rho", batch.unpadded(slopes.rate))
            lost[batch.rows] = ~np.isfinite(rhos[batch.rows]).all(axis=1)
            if slopes.dividends is not None:
                cash = batch.unpadded(slopes.dividends.amounts)
                lost[batch.rows] |= ~np.isfinite(cash).all(axis=1)
                found.append(_dividends(rows, batch, cash, ~lost[batch.rows]))
    kept, others = rows.filter(~lost), rows.filter(lost)
    if curve is None:
        found.append(_entries(kept, "rho", "expiry", "model_rho"))
    elif len(kept):
        found.append(_pillar_rhos(kept, times, rhos[~lost]))
    found.append(_entries(others, "rho", None, "model_rho"))
    if "dividend_times" in others:
        paying = others.filter(pl.col("dividend_times").list.len() > 0)
        found.append(_entries(paying, "dividend", None, np.nan))
    return merged(pl.concat(found)), others["row"]


def bucket_table(buckets: pl.DataFrame, positions: pl.DataFrame, totals: Totals) -> pl.DataFrame:
    """Return the report's frame of buckets, in the order of the `positions`."""
    dated = pl.when(pl.col("day").is_not_null())
    buckets = buckets.with_columns(
        when=dated.then(pl.min("when").over("kind", "day")).otherwise("when")
    )
    sums = totals.summed(buckets, ["kind", "when"], ["amount"])
    # An underlying with failed rows has blank buckets, even if it has no others.
    unknown = joined(positions.filter(pl.col("failed") > 0), sums, "anti")
    unknown = unknown.select(NAME).join(pl.DataFrame({"kind": KINDS[:2]}), how="cross")
    table = (
        joined(pl.concat([sums, unknown], how="diagonal"), positions.with_row_index())
        .with_columns(pl.col("amount").fill_nan(None) + 0.0)
        .sort("index", pl.col("kind").cast(pl.Enum(KINDS)), "when", nulls_last=True)
    )
    return with_partial_sums(table, ["amount"]).select(*NAME, "kind", "when", "amount")
