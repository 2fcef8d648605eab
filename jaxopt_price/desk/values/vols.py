"""Prices and Greeks for a book whose vols come from its quotes, or may be placeholders."""

from typing import Any

import polars as pl

from ...implied.status import ImpliedVolStatus
from ..batches.pricer import Pricer
from .additions import with_additions
from .implied import BELOW_EVENTS, EXPIRES_TODAY, NO_TIME_LEFT, implied_vols, with_quote
from .valuation import value_contracts

# A column of results that is counted and logged, but not written out.
REMARK = "remark"
IMPLIED = "had a blank vol, which is implied from the mark or quotes"
VENDORS = "had no usable quote, and so took the vol that the file gives"
AT_ZERO_VOL = "had a mark at or below intrinsic value, and so a vol of zero"
PLACEHOLDER = "vol is zero or nearly, which the row's quotes do not bear out"

# A row whose implied vol fails with one of these statuses is tried at zero vol.
_FLOORED = [
    *(NO_TIME_LEFT, EXPIRES_TODAY, BELOW_EVENTS),
    *(x.message for x in (ImpliedVolStatus.BELOW_BOUND, ImpliedVolStatus.NOT_IDENTIFIABLE)),
]
# A mark that is below the zero-vol value by more than this share of the spot is wrong, not stale.
_LARGEST_GAP = 0.05
# The same limit, for a row whose events alone are worth more than its mark.
_EVENT_EXCESS = 0.001
# Half a cent is the rounding error of a quote, and this share of the strike covers a method's.
_ROUNDING, _METHOD_ERROR = 0.005, 1e-5


def _with_implied(pricer: Pricer, contracts: pl.DataFrame) -> pl.DataFrame:
    """Give the rows that are `from_quotes` their implied vols, or zero for a status in `_FLOORED`.

    The column `floored` keeps that status, in case the zero is rejected later.
    """
    blank = pl.col("from_quotes") & pl.col("status").is_null()
    asked = contracts.with_columns(blank=blank.fill_null(False)).with_columns(
        status=pl.when(~pl.col("blank")).then(pl.lit("has a vol"))
    )
    quoted, blank_ = with_quote(asked), asked["blank"]
    found = implied_vols(pricer, quoted, quoted["quote"])
    worthless = (found["status"] == "zero quote") & (contracts["price"] == 0)
    floored = (blank_ & (found["status"].is_in(_FLOORED) | worthless)).fill_null(False)
    remark: Any = pl.when(floored).then(pl.lit(AT_ZERO_VOL))
    if pricer.own_vols:
        remark = remark.when(blank_).then(pl.lit(IMPLIED))
    else:
        remark = remark.when(~pl.col("from_quotes")).then(pl.lit(VENDORS))
    return contracts.with_columns(
        remark.alias(REMARK),
        vol=pl.when(floored).then(0.0).when(blank_).then(found["vol"]).otherwise("vol"),
        status=pl.coalesce("status", pl.when(blank_ & ~floored).then(found["status"])),
        floored=pl.when(floored).then(found["status"]),
        quote=quoted["quote"],
    )


def _rejections(price: pl.Series, own_vols: bool) -> pl.Expr:
    """Return a status for each row whose price at about zero vol contradicts its quotes."""
    bid, ask, mark = pl.col("bid"), pl.col("ask"), pl.col("price")
    confirmed = (
        pl.when(ask > 0)
        .then(pl.lit(price).is_between(bid.fill_null(0) - _ROUNDING, ask + _ROUNDING))
        .when(mark.is_not_null())
        .then((mark - price).abs() <= _ROUNDING)
        # With no quote at all, the user's own vol of exactly zero is taken to be intended.
        .otherwise(bid.is_null() & ask.is_null() & (pl.col("vol") == 0) & own_vols)
    )
    # At zero vol an event still gives time value, which a mark at intrinsic value may not have.
    proceeds = (pl.col("spot") - pl.col("strike")) * (2 * pl.col("is_call").cast(pl.Int8) - 1)
    excess = pl.lit(price) - pl.max_horizontal("quote", proceeds)
    time_value = pl.coalesce(mark, bid) - price
    return (
        pl.when(pl.col("suspect") & (pl.col("expiry") > 0) & ~confirmed)
        .then(pl.lit(PLACEHOLDER))
        .when(time_value > _ROUNDING + _METHOD_ERROR * pl.col("strike").abs())
        .then("floored")
        .when((pl.col("quote") - price).abs() > _LARGEST_GAP * pl.col("spot").abs())
        .then("floored")
        .when((pl.col("floored") == BELOW_EVENTS) & (excess > _EVENT_EXCESS * pl.col("spot")))
        .then("floored")
    )


def value_with_vols(pricer: Pricer, contracts: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the contracts with the vols that were used, and their values with a `REMARK`."""
    unsure = pl.col("suspect") | pl.col("from_quotes") | (not pricer.own_vols)
    if "suspect" not in contracts or not contracts.select(unsure.any()).item():
        none = pl.lit(None, pl.String).alias(REMARK)
        return contracts, value_contracts(pricer, contracts).with_columns(none)
    contracts = _with_implied(pricer, contracts)
    values = value_contracts(pricer, contracts)
    rejection = contracts.select(_rejections(values["model_price"], pricer.own_vols)).to_series()
    rejection = rejection.set(values["status"] != "ok", None)
    values = values.with_columns(
        pl.when(rejection.is_null()).then(pl.exclude("status")).name.keep(),
        status=rejection.fill_null(values["status"]),
    )
    return contracts, values.with_columns(contracts[REMARK].set(values["status"] != "ok", None))


def price_contracts(pricer: Pricer, contracts: pl.DataFrame) -> pl.DataFrame:
    used, results = value_with_vols(pricer, contracts)
    return with_additions(pricer, used.with_columns(read_status=contracts["status"]), results)
