"""Send each row of a batch to the cheapest method that prices it as accurately as the grid.

On a rate curve, all the American rows of a book form one batch for the grid, so that a single chain
compiles only one program. In a large book most of those rows need no grid, and the time saved
repays compiling the other methods.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from jax import Array

from ..contracts import European, Option
from ..market import RateCurve
from ..market.dividends import pays
from ..market.model import Model
from ..methods.analytic.black_scholes import BlackScholes
from ..methods.integral.on_curves import CurveIntegral, FirstPass
from ..numerics.pytrees import pytree
from .batch import Batch
from .pricer import Pricer

Columns = dict[str, np.ndarray]


@pytree()
class _NeverExercised(BlackScholes):
    """The closed form, for American calls that are never exercised early.

    It reports the price error of `CurveIntegral`, so that an implied vol's status does not depend
    on the route that its row takes.
    """

    def price_error(self, option: Option) -> Array | float:
        return CurveIntegral().price_error(option)


def _first_negative_forward(curve: RateCurve) -> float:
    """Return the time at which the forward rate first turns negative, or infinity."""
    falls = np.diff(curve.rates * curve.times, prepend=0) < 0
    return np.append(0, curve.times)[falls.argmax()] if falls.any() else np.inf


def shortcuts(pricer: Pricer, batch: Batch) -> Iterator[tuple[np.ndarray, Batch]]:
    """Yield the positions and the sub-batch of each group of rows that needs no grid."""
    _, option, market, _ = batch
    if not pricer.takes_shortcuts or pricer.devices or batch.is_european:
        return
    if not isinstance(market.rate, RateCurve) or isinstance(market.vol, Model):
        return
    assert market.dividends is not None
    unpaid = ~batch.unpadded(pays(market.dividends)).any(axis=1)
    held = option.is_call & (market.dividend_yield <= 0) & (not market.is_future)
    held = batch.unpadded(held & (option.expiry <= _first_negative_forward(market.rate)))
    plain = batch._replace(market=replace(market, dividends=None), method=FirstPass())
    closed = plain._replace(option=replace(option, exercise=European()), method=_NeverExercised())
    for whole, chosen in ((closed, unpaid & held), (plain, unpaid & ~held)):
        if len(positions := np.flatnonzero(chosen)):
            yield positions, whole.part(positions)


def by_route(
    pricer: Pricer,
    batch: Batch,
    find: Callable[[Batch], Columns],
    unfinished: Callable[[Columns], np.ndarray],
) -> Columns:
    """Return `find(batch)`, computed route by route.

    The rows that a shortcut leaves `unfinished` are solved again on the grid.
    """
    left, parts = np.ones(len(batch.rows), bool), []
    for positions, part in shortcuts(pricer, batch):
        parts.append((positions, found := find(part)))
        left[positions] = unfinished(found)
    if not parts:
        return find(batch)
    if len(positions := np.flatnonzero(left)):
        parts.append((positions, find(batch.part(positions))))
    columns = {name: np.empty(len(left), x.dtype) for name, x in parts[0][1].items()}
    for positions, found in parts:
        for name, column in columns.items():
            column[positions] = found[name]
    return columns
