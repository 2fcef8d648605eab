"""Prices and Greeks of a chunk of contracts."""

import jax
import numpy as np
import polars as pl

from .. import engine, pricing
from ..limits import UnsupportedError
from ..tables.dates import DAYS_A_YEAR
from .batches import Pricer, causes, refusal

GREEKS = ("delta", "gamma", "vega", "theta", "rho")
_PER_DESK_UNIT = {"vega": 100, "theta": DAYS_A_YEAR, "rho": 100}


def value_contracts(pricer: Pricer, contracts: pl.DataFrame) -> pl.DataFrame:
    """`model_price`, the Greeks and `status`. The numbers are null unless the status is ok."""
    names = ("price", *GREEKS)
    values = np.full((len(names), len(contracts)), np.nan)
    status = contracts["status"].clone()
    with jax.enable_x64(True):
        for batch in pricer.batches(contracts):
            try:
                greeks = engine.run(pricing.greek_rows, *batch[1:], strict=False)
            except UnsupportedError as error:
                status.scatter(batch.rows, refusal(batch, error))
                continue
            found = np.stack([batch.cut(getattr(greeks, name)) for name in names])
            failed = np.flatnonzero(~np.isfinite(found).all(axis=0))
            if len(failed):
                found[:, failed] = np.nan
                reasons = causes(batch, failed, "the method gives no finite price and Greeks")
                status.scatter(batch.rows[failed], reasons)
            values[:, batch.rows] = found
    shares = (contracts["share"] & status.is_null()).to_numpy()
    if shares.any():
        values[:, shares] = 0
        values[0, shares], values[1, shares] = contracts["spot"].to_numpy()[shares], 1
    scales = _PER_DESK_UNIT if pricer.units == "desk" else {}
    columns = {
        # Adding zero turns -0.0 into 0.0.
        f"model_{name}": value / scales.get(name, 1) + 0.0
        for name, value in zip(names, values, strict=True)
    }
    return pl.DataFrame(columns, nan_to_null=True).with_columns(status=status.fill_null("ok"))
