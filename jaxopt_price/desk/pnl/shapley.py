"""Share the change in each contract's price among the spot, the vol, time and carry.

A cause's share is its effect averaged over every order in which the four could have moved, which is
Shapley's value. It takes a price for each of the 16 mixtures of old and new.
"""

import contextlib
import itertools
import math

import jax
import numpy as np
import polars as pl

from ... import engine
from ...books.book import Book
from ...books.contracts.exotics import exotic_terms
from ...limits import UnsupportedError
from ..batches.pricer import Pricer
from .ageing import LISTS, payments, still_due, with_payments, years_between

CAUSES = ("spot", "vol", "time", "carry")
_MIXTURES = list(itertools.product((0, 1), repeat=len(CAUSES)))
# The columns that each cause changes. The dividends depend on both time and carry.
_COLUMNS = (
    ("spot",),
    ("^(vol|parameter_.*)$",),
    ("expiry", "date", "instant"),
    ("rate", "dividend_yield"),
)


def paired(old: pl.DataFrame, new: pl.DataFrame, book: Book) -> pl.DataFrame:
    """Return one frame with all that the mixtures need, from the same contracts on two dates.

    Its columns are structs: `old`, `new`, and the dividends `lists_01` and so on by time and carry.
    """
    before, after = still_due(old, new, book), payments(new)
    kept = before.drop_nulls("left").with_columns(time="left").drop("left")
    earlier = after.with_columns(
        time=after["time"] + years_between(old, new).gather(after["index"])
    )
    earlier = pl.concat([before.filter(pl.col("left").is_null()).drop("left"), earlier])
    # Rounding must not show as a change in the dividends.
    both = pl.concat([kept.with_columns(sign=1), after.with_columns(sign=-1)])
    odd = both.filter(
        pl.sum("sign").over("index", pl.col("time").round(7), "amount", "fraction") != 0
    )
    changed = pl.col("index").is_in(odd["index"].implode())
    before = before.drop("left")
    lists = {
        "00": before,
        "01": pl.concat([earlier.filter(changed), before.filter(~changed)]),
        "10": pl.concat([kept.filter(changed), after.filter(~changed)]),
        "11": after,
    }
    # An option that has expired has no later vol or carry.
    over, lapsed = new["expiry"] == 0, old.select(*_COLUMNS[1], *_COLUMNS[3])
    new = new.with_columns(pl.when(over).then(x).otherwise(x.name).alias(x.name) for x in lapsed)
    terms = "underlying", "share", "is_call", "european", "future", "strike", *exotic_terms(old)
    market = [x for columns in _COLUMNS for x in columns]
    return old.select(*terms, status=new["status"], exercised=new["exercised"]).with_columns(
        *(with_payments(old, x).select(*LISTS).to_struct(f"lists_{k}") for k, x in lists.items()),
        old=old.select(market).to_struct(),
        new=new.select(market).to_struct(),
    )


def _prices(pricer: Pricer, contracts: pl.DataFrame) -> np.ndarray:
    prices = np.where(contracts["share"].to_numpy(), contracts["spot"].to_numpy(), np.nan)
    with jax.enable_x64(True):
        for batch in pricer.batches(contracts, by_routes=True):
            with contextlib.suppress(UnsupportedError):  # the rows then fail, with no price
                found = engine.run(engine.price_rows, *batch[1:], strict=False)
                prices[batch.rows] = batch.unpadded(found)
    return prices


def shares_of_change(pricers: tuple[Pricer, Pricer], pairs: pl.DataFrame) -> pl.DataFrame:
    """Return each row's prices `before` and `after`, and the share of each of the `CAUSES`."""
    states = [pairs[x].struct.unnest() for x in ("old", "new")]
    side = np.where(pairs["is_call"].fill_null(False), 1, -1)
    prices = np.empty((2, 2, 2, 2, len(pairs)))
    for mixture in _MIXTURES:
        _, _, time, carry = mixture
        parts = [states[moved].select(x) for moved, x in zip(mixture, _COLUMNS, strict=True)]
        parts.append(pairs[f"lists_{time}{carry}"].struct.unnest())
        contracts = pairs.with_columns(x for part in parts for x in part)
        prices[mixture] = _prices(pricers[carry], contracts)
        if time:  # an option that was exercised has become shares and cash
            proceeds = side * (contracts["spot"] - contracts["strike"]).to_numpy()
            prices[mixture] = np.where(pairs["exercised"], proceeds, prices[mixture])
    # Of the 24 orders, so many move a cause when this many of the others have moved.
    orders = [math.factorial(n) * math.factorial(3 - n) for n in np.indices((2, 2, 2)).sum(0).flat]
    effects = (np.diff(prices, axis=i).reshape(8, -1) for i in range(len(CAUSES)))
    found = {name: np.dot(orders, x) / 24 for name, x in zip(CAUSES, effects, strict=True)}
    return pl.DataFrame(found | {"before": prices[0, 0, 0, 0], "after": prices[1, 1, 1, 1]})
