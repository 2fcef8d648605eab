"""Restate options as plain ones, if their deliverable is adjusted or a dividend lowers strikes."""

import numpy as np
import polars as pl

from ...tables.cells import by_value
from ..parsing.deliverables import deliverable_in
from ..parsing.vocabulary import key, ticker
from ..vendors.headers import QUOTE_FIELDS
from .amounts import known_multipliers, zero_rates
from .exotics import are_exotic
from .rows import Rows

NO_DELIVERABLE = (
    "an adjusted contract: give the shares that one delivers in a column deliverable, and any cash "
    "in deliverable_cash"
)


def _described(read: Rows) -> tuple[pl.Series, pl.Series]:
    """The shares and the cash in cells such as "150 ACME", if the shares are the underlying's."""
    cells = read.cells("deliverable")

    def part(index: int, dtype: type) -> pl.Series:
        return by_value(cells, lambda text: (deliverable_in(text) or [None] * 3)[index], dtype)

    others = (by_value(part(2, pl.String), ticker, pl.String) != read.names).fill_null(False)
    return part(0, pl.Float64).set(others, None), part(1, pl.Float64).set(others, None)


def as_plain_options(read: Rows, columns: dict[str, pl.Series]) -> dict[str, pl.Series]:
    """An option on n shares and c in cash, with a strike of K, is n options with (K - c) / n."""
    shares = read.reader.amounts(read.rows, "deliverable")
    cash = read.number("deliverable_cash", optional=True)
    if "deliverable" in read.columns:
        described = _described(read)
        shares, cash = shares.fill_null(described[0]), cash.fill_null(described[1])
    if read.symbols is not None:
        shares = shares.fill_null(read.symbols["deliverable"].set(~read.adjusted, None))
    # Vendors describe what every contract delivers, but a column of the user's own must be read.
    own = key(read.columns.get("deliverable", "")) == "deliverable"
    unread = read.adjusted | (read.reader.filled(read.rows, "deliverable") & own)
    read.fault(unread & shares.is_null(), NO_DELIVERABLE)
    if not (shares.count() or cash.count()):
        return columns | {"ratio": read.repeat(1)}
    read.fault(~(shares.is_finite() & (shares > 0)).fill_null(True), "deliverable must be positive")
    size = known_multipliers(read).fill_null(100)
    ratio, cash = (shares / size).fill_null(1), cash.fill_null(0) / size
    covered = (cash != 0) & (cash >= columns["strike"])
    read.fault(covered.fill_null(False), "deliverable_cash covers the whole strike")
    plain = {name: columns[name] / ratio for name in QUOTE_FIELDS if name in columns}
    plain |= {"position": columns["position"] * ratio} if "position" in columns else {}
    return columns | plain | {"strike": (columns["strike"] - cash) / ratio, "ratio": ratio}


def with_lowered_strikes(
    contracts: pl.DataFrame, curve: tuple[np.ndarray, np.ndarray] | None
) -> pl.DataFrame:
    """Take the special dividends in each contract's life off both its spot and its strike.

    Exercise then gives the same before and after the ex-date. The interest that the dividend earns
    until then goes into the yield, so that the forward is exact too.
    """
    if "special" not in contracts:
        return contracts
    amount, years = pl.col("special").fill_null(0), contracts["special_time"].fill_null(0)
    discount = pl.Series(np.exp(-zero_rates(contracts, years.to_numpy(), curve) * years.to_numpy()))
    spot, strike = pl.col("spot") - amount, pl.col("strike") - amount
    extra = pl.when(amount > 0).then(
        (spot / (pl.col("spot") - amount * discount)).log() / pl.col("expiry")
    )
    exotic = pl.when((amount > 0) & are_exotic(contracts))
    too_large = pl.when((amount > 0) & (pl.min_horizontal(spot, strike) <= 0))
    return contracts.with_columns(
        spot=spot,
        strike=strike,
        special=amount,
        dividend_yield=pl.col("dividend_yield") + extra.fill_null(0),
        status=pl.coalesce(
            "status",
            too_large.then(pl.lit("a special dividend exceeds the spot or the strike")),
            exotic.then(pl.lit("a barrier or a digital cannot have a special dividend")),
        ),
    ).drop("special_time")


def as_written(contracts: pl.DataFrame) -> pl.DataFrame:
    """Give a status to restated or exotic contracts, so that no check compares them."""
    restated = (pl.col("ratio") != 1) | (pl.col("special") > 0 if "special" in contracts else False)
    restated |= are_exotic(contracts)
    return contracts.with_columns(
        status=pl.coalesce("status", pl.when(restated).then(pl.lit("restated")))
    )
