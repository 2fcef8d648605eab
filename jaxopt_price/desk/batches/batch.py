"""Contracts of one kind, as one `Option` and one `Market` with a row for each contract."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ... import engine, pricing
from ...contracts import European, Option, aged_option, is_exotic
from ...limits import UnsupportedError
from ...market import Market, RateCurve
from ...market.coordinates import Coordinate
from ...market.state import coordinate, moved_market
from ...methods.base import Method
from ...methods.catalogue import named_methods
from ...methods.defaults import default_method
from ...models.local import LocalVol

_HIGHER = {"vanna", "volga", "charm"}


class Batch(NamedTuple):
    """Contracts that one compiled program prices. `rows` are their positions in the chunk.

    The arrays may be longer than `rows`, to give each device the same number.
    """

    rows: np.ndarray
    option: Option
    market: Market
    method: Method | None

    @property
    def is_european(self) -> bool:
        return isinstance(self.option.exercise, European)

    @property
    def is_exotic(self) -> bool:
        return is_exotic(self.option)

    @property
    def coordinate(self) -> Coordinate:
        return coordinate(self.market)

    def unpadded(self, values: Any) -> np.ndarray:
        """Return `values` as a NumPy array, without the rows of padding."""
        return np.asarray(values)[: len(self.rows)]

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Pad `values` to the length of the batch's arrays."""
        return np.pad(values, (0, len(self.option.expiry) - len(self.rows)), "edge")

    def part(self, positions: np.ndarray) -> "Batch":
        """Return the batch of the rows at these `positions`."""

        def shared(x: Any) -> bool:
            return isinstance(x, RateCurve | LocalVol)

        def of_rows(x: Any) -> Any:
            if isinstance(x, RateCurve):  # a shifted curve has rates and a start for each row
                rates = x.rates[positions] if x.rates.ndim > 1 else x.rates
                return RateCurve(x.times, rates, of_rows(x.start))
            if isinstance(x, LocalVol):
                return replace(x, shift=of_rows(x.shift), start=of_rows(x.start))
            return np.asarray(x)[positions] if np.ndim(x) else x

        option, market = jax.tree.map(of_rows, (self.option, self.market), is_leaf=shared)
        return Batch(self.rows[positions], option, market, self.method)

    def at(self, spots: np.ndarray) -> "Batch":
        """Return the batch at other spots, or at the lowest that the stock can have."""
        spots = np.maximum(spots, self.coordinate.lowest)
        return self._replace(market=replace(self.market, spot=self.padded(spots)))

    def later(self, years: Any, vol: Any = 0.0, rate: float = 0.0) -> "Batch":
        """Return the batch after `years` have passed, with `vol` and `rate` added as shifts.

        A contract that expires in that time stays at its expiry.
        """
        years = np.minimum(self.padded(years) if np.ndim(years) else years, self.option.expiry)
        zero: Any = np.zeros_like(years)
        market = moved_market(
            self.market,
            spot=zero,
            vol=zero + vol,
            rate=zero + rate,
            dividend_yield=zero,
            years=years,
        )
        return self._replace(option=aged_option(self.option, years), market=market)

    def drop(self, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fraction of the stock left by the next `years` of dividends, and the cash."""
        if (dividends := self.market.dividends) is None:
            return np.ones(len(self.rows)), np.zeros(len(self.rows))
        due = self.unpadded(dividends.times) - years[:, None] <= 0
        fractions = 0 if dividends.fractions is None else self.unpadded(dividends.fractions)
        return np.prod(1 - due * fractions, axis=1), (due * self.unpadded(dividends.amounts)).sum(
            axis=1
        )

    def greeks(self, *names: str) -> dict[str, np.ndarray]:
        """Return the Greeks with these `names`. A row with an invalid input gives NaN."""
        found = pricing.find_greeks(*self[1:], higher=bool(_HIGHER & {*names}), strict=False)
        return {name: self.unpadded(getattr(found, name)) for name in names}


def refusal(batch: Batch, error: UnsupportedError) -> str:
    """Return the status of a batch that its method refuses, naming a method that accepts it."""
    best = default_method(batch.option, batch.market)
    names = [
        name
        for name, method in named_methods().items()
        if type(method) is type(best) and method == best
    ]
    if not names or batch.method is None:
        return str(error)
    kind, message = type(best).__name__, str(error)
    message += "" if kind in message else f", or {kind}"
    before, _, after = message.rpartition(kind)
    return f"{before}{kind} (--method {names[0]}){after}"


def causes(batch: Batch, failed: np.ndarray, otherwise: str) -> list[str]:
    """Return the reason why each row at the positions `failed` has no result."""
    _, option, market, method = batch.part(failed)
    if market.vol is None:
        market = replace(market, vol=0.2)  # the vol is being implied, so it is not the cause
    return [x or otherwise for x in engine.reasons(option, market, method)]
