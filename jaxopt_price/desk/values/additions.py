"""The extra result columns that the setting `add` asks for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array

from ... import engine, pricing
from ...contracts import Option
from ...market.curves import accrued
from ...market.state import Market, escrow, growth
from ...methods.base import Method
from ..batches.batch import Batch
from ..batches.pricer import Pricer
from .exercise import exercise_columns
from .valuation import find_greeks, in_units

HIGHER = ("vanna", "volga", "charm", "dividend_rho")
_COLUMNS = {
    "exercise": ("european", "exercise_premium", "critical_spot", "ex_date_spot", "exercise"),
    "higher": (*HIGHER, "dividend_delta"),
    "smile": ("smile_delta", "smile_gamma"),
}


def by_batch(
    pricer: Pricer,
    contracts: pl.DataFrame,
    names: tuple[str, ...],
    find: Callable[[Batch], dict[str, np.ndarray]],
) -> pl.DataFrame:
    """Run `find` on each batch, and gather its columns `names`. Other rows are null."""
    columns = {
        name: pl.repeat(None, len(contracts), dtype=dtype, eager=True)
        for name in names
        for dtype in [pl.String if name == "exercise" else pl.Float64]
    }
    with jax.enable_x64(True):
        for batch in pricer.batches(contracts):
            found = find(batch)
            for name, column in columns.items():
                column.scatter(batch.rows, pl.Series(found[name].tolist(), dtype=column.dtype))
    return pl.DataFrame(columns).fill_nan(None)


def _carry_rows(method: Method, option: Option, market: Market) -> tuple[Array, Array]:
    """Return the zero rate and the forward to each expiry."""
    expiry = option.expiry
    risky = market.spot - escrow(market, expiry, jnp.zeros_like(expiry))
    life = jnp.where(expiry == 0, 1e-9, expiry)
    return accrued(market.rate, life) / life, risky * growth(market, expiry)


def _inputs(pricer: Pricer, contracts: pl.DataFrame) -> pl.DataFrame:
    """Return the inputs that each row was read with, even if the row has no result."""

    def carry(batch: Batch) -> dict[str, np.ndarray]:
        found = engine.run(_carry_rows, batch.option, batch.market, None, strict=False)
        return dict(zip(("rate", "forward"), map(batch.unpadded, found), strict=True))

    plain = replace(pricer, clock=None, dynamics="")
    readable = contracts.with_columns(status=pl.col("read_status"), vol=0.2)
    found = by_batch(plain, readable, ("rate", "forward"), carry)
    count = pl.col("dividend_times").list.len() if "dividend_times" in contracts else pl.lit(0)
    styles = {True: "european", False: "american"}
    columns = {
        "years": pl.col("expiry"),
        "trading_years": pl.col("trading_years"),
        "rate": found["rate"].fill_null(contracts["rate"]) if pricer.curve else pl.col("rate"),
        "forward": found["forward"],
        "vol": pl.col("vol"),
        "style": pl.col("european").replace_strict(styles, default=None, return_dtype=pl.String),
        "dividends": pl.when(pl.col("expiry").is_not_null()).then(
            count.fill_null(0).cast(pl.Int64)
        ),
    }
    # Pricing from a surface has already given the vol and the forward.
    absent = {"vol", "forward"} if "forward" in contracts else set()
    absent |= set() if pricer.clock else {"trading_years"}
    return contracts.select(**{k: x for k, x in columns.items() if k not in absent}).fill_nan(None)


def _dividend_deltas(batch: Batch) -> np.ndarray:
    """Return the derivative of the price when all its cash dividends rise by the same amount."""
    if (dividends := batch.market.dividends) is None or not dividends.amounts.any():
        return np.zeros(len(batch.rows))
    slopes: Any = pricing.find_sensitivities(*batch[1:], strict=False).dividends
    return batch.unpadded(np.where(dividends.amounts > 0, slopes.amounts, 0).sum(axis=1))


def _along_the_smile(
    greeks: dict[str, np.ndarray], slope: np.ndarray, curvature: np.ndarray
) -> dict[str, np.ndarray]:
    """Return delta and gamma with a vol that moves with the spot, by the chain rule.

    `slope` and `curvature` are the first two derivatives of the vol with respect to the spot.
    """
    crossed = slope * (2 * greeks["vanna"] + slope * greeks["volga"])
    return {
        "smile_delta": greeks["delta"] + slope * greeks["vega"],
        "smile_gamma": greeks["gamma"] + crossed + curvature * greeks["vega"],
    }


def with_additions(pricer: Pricer, contracts: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    """Append the requested extra columns to `results`.

    `contracts` must have the vols that gave `results`, and their original status in `read_status`.
    """
    if not pricer.additions:
        return results
    prices, status = results["model_price"].to_numpy(), results["status"]

    def find(batch: Batch) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        if "exercise" in pricer.additions:
            found |= exercise_columns(batch, contracts, prices[batch.rows])
        if {"higher", "smile"} & {*pricer.additions}:
            greeks = find_greeks(pricer, contracts, batch, ("delta", "gamma", "vega", *HIGHER))
        if "smile" in pricer.additions:
            smile = (contracts[x].to_numpy()[batch.rows] for x in ("vol_slope", "vol_curvature"))
            found |= _along_the_smile(greeks, *smile)
        if "higher" in pricer.additions:
            found |= {name: in_units(pricer, name, greeks[name]) for name in HIGHER}
            found["dividend_delta"] = _dividend_deltas(batch)
        return found

    parts = [_inputs(pricer, contracts)] if "inputs" in pricer.additions else []
    if names := tuple(name for x in pricer.additions for name in _COLUMNS.get(x, ())):
        priced = contracts.with_columns(status=status.set(status == "ok", None))
        parts.append(by_batch(pricer, priced, names, find))
    return results.hstack([x.alias(f"model_{x.name}") for part in parts for x in part])
