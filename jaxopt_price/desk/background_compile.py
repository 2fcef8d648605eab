"""Compile a job's programs in parallel at its start, instead of one by one as it needs them."""

from collections.abc import Callable
from itertools import product
from typing import Any, TypeVar

import jax
import polars as pl

from ..implied import implied_vol
from ..runtime import effort
from ..runtime.programs import compile_ahead
from .batch import Batch
from .pricer import Pricer
from .routes import shortcuts

T = TypeVar("T")

# A call that a job will make on a batch. Only the types and shapes of its arguments matter.
Call = Callable[[Batch], Any]


def greeks(batch: Batch) -> Any:
    return batch.greeks()


def higher_greeks(batch: Batch) -> Any:
    return batch.greeks("vanna")


def vols(batch: Batch) -> Any:
    return implied_vol(batch.option.expiry, *batch[1:])


def compiling_first(
    job: Callable[[pl.DataFrame], T], pricer: Pricer, calls: list[Call], weight: float
) -> Callable[[pl.DataFrame], T]:
    """Wrap `job` so that its first chunk starts compiling the programs of `calls`.

    Each row counts as `weight` rows when the compiler's optimisation level is chosen.
    """
    level, rows = None, 0

    def run(contracts: pl.DataFrame) -> T:
        nonlocal level, rows
        # A book may turn out larger than its first chunk, and then repays more optimisation.
        rows += max(len(contracts), 1)
        before, level = level, effort.worthwhile(rows * weight)
        with effort.making(level):
            if level != before:
                with_vol = contracts.with_columns(vol=0.2)
                with jax.enable_x64(True):
                    batches = list(pricer.batches(with_vol))
                    parts = [part for x in batches for _, part in shortcuts(pricer, x)]
                    routed = [call for call in calls if call in (greeks, vols)]
                    for batch, call in (*product(parts, routed), *product(batches, calls)):
                        compile_ahead(call, batch)
            return job(contracts)

    return run
