"""Cash dividends."""

from collections.abc import Iterator
from typing import Literal

import jax.numpy as jnp
from jax import Array

from ..limits import Limit, finite, not_negative
from ..numerics.pytrees import Numbers, pytree, series, static


@pytree()
class CashDividends:
    """Cash `amounts` with ex-dates `times`, on the last axis, in any order; pad with zero amounts.

    A dividend counts when `0 < time <= expiry`. In the `"spot"` model the stock drops to
    `max(S - D, 0)` on the ex-date and the holder may exercise just before. In the `"escrowed"`
    model the vol applies to the stock less the present value of the dividends up to expiry.
    """

    times: Numbers = series()
    amounts: Numbers = series()
    model: Literal["spot", "escrowed"] = static(default="spot")

    def __post_init__(self) -> None:
        if self.model not in ("spot", "escrowed"):
            raise ValueError(f"model must be 'spot' or 'escrowed', not {self.model!r}")


def counted_amounts(dividends: CashDividends, expiry: Array) -> Array:
    """The amounts, zero for dividends outside the contract's life: (contract, dividend)."""
    counts = (dividends.times > 0) & (dividends.times <= expiry[:, None])
    return jnp.where(counts, dividends.amounts, 0)


def dividend_limits(dividends: CashDividends) -> Iterator[Limit]:
    yield finite("dividends.times", dividends.times)
    yield from not_negative("dividends.amounts", dividends.amounts)
