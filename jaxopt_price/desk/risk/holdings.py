"""The valued rows of a book of positions, from which every report on it starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ...books.columns.instruments import SET_ASIDE
from ..batches.pricer import Pricer
from ..values.additions import with_additions
from ..values.vols import REMARK, value_with_vols
from .totals import HOLDING

UNNAMED = "(unnamed)"
FAILED = pl.col("status").is_not_null()


class Held(NamedTuple):
    # The contracts that are not set aside, with the vols that were used, their values, and their
    # `row` from 1. The status is null if they have values.
    rows: pl.DataFrame
    # The status and the remark of every row, for a `Tally`.
    outcomes: pl.DataFrame


def held(pricer: Pricer, contracts: pl.DataFrame) -> Held:
    contracts, values = value_with_vols(pricer, contracts)
    status = values["status"]
    if "smile" in pricer.additions:
        values = with_additions(replace(pricer, additions=("smile",)), contracts, values)
        values = values.with_columns(
            pl.col(f"model_smile_{x}").fill_null(pl.col(f"model_{x}")) for x in ("delta", "gamma")
        )
    contracts = contracts.drop(REMARK, strict=False).with_columns(
        pl.col("underlying").fill_null(UNNAMED), status=status.set(status == "ok", None)
    )
    rows = contracts.hstack(values.drop("status", REMARK))
    rows = rows.with_columns(row=pl.int_range(1, pl.len() + 1))
    return Held(rows.filter(~status.str.starts_with(SET_ASIDE)), values.select("status", REMARK))


def specials(contracts: pl.DataFrame) -> pl.Series:
    """The special dividends that are taken off each spot, though the stock still has them."""
    return contracts.get_column("special", default=pl.zeros(len(contracts), eager=True)).fill_null(
        0
    )


def numbered_holdings(rows: pl.DataFrame) -> tuple[pl.DataFrame, np.ndarray]:
    """Return the distinct holdings, and the number of each row's."""
    names = rows.select(HOLDING).unique().sort(HOLDING)
    numbered = rows.select(HOLDING).join(
        names.with_row_index(), HOLDING, nulls_equal=True, maintain_order="left"
    )
    return names, numbered["index"].to_numpy()


def failures_of(rows: pl.DataFrame) -> pl.DataFrame:
    """Count the failed rows by underlying and status. The result can be counted again."""
    counted = {"rows": pl.sum("rows"), "first_row": pl.min("first_row")}
    if "first_row" not in rows:
        counted = {"rows": pl.len().cast(pl.Int64), "first_row": pl.min("row")}
    return rows.filter(FAILED).group_by("underlying", "status").agg(**counted).sort("first_row")
