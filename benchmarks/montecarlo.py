"""Least-squares Monte Carlo beside QuantLib's `MCAmericanEngine`, and its memory on a batch."""

import json
import subprocess
import sys
import time

import jax
import QuantLib as ql

import jaxopt_price as jp
from jaxopt_price.runtime.threads import core_count
from tests import quantlib
from tests.data import contracts, errors, select, table

from .measure import Row, ours, peak_megabytes, peer

PATHS, STEPS = 100_000, 50
FEW = 4  # QuantLib takes seconds for each


def engine(antithetic):
    """An antithetic sample is a pair, so half as many make the same number of paths."""
    return lambda process, row: ql.MCAmericanEngine(
        process,
        "pseudorandom",
        timeSteps=STEPS,
        antitheticVariate=antithetic,
        requiredSamples=PATHS // 2 if antithetic else PATHS,
        seed=1,
    )


def batch():
    """All of wide.csv, in a process of its own so that its peak memory is its own."""
    jax.config.update("jax_enable_x64", True)
    wide, key = table("wide"), jax.random.key(0)
    few, method = contracts(select(wide, slice(0, 4))), jp.LeastSquaresMC(key, PATHS // 10, STEPS)
    jp.price(*few, jp.LeastSquaresMC(key, PATHS, STEPS))
    jp.price(*few, method)
    start = time.perf_counter()
    found = errors(jp.price(*contracts(wide), method), wide["price"])
    seconds = time.perf_counter() - start
    print(json.dumps([seconds, found, peak_megabytes()]))


def run():
    rows, key = select(table("wide"), slice(0, FEW)), f"first {FEW} of wide"
    size = f"{PATHS:,} paths × {STEPS} dates"
    versus = f"QuantLib least-squares Monte Carlo, {size}"
    for name, antithetic in ((versus, False), (f"{versus}, antithetic", True)):
        options = [quantlib.instrument(row, engine(antithetic)) for row in quantlib.each_row(rows)]
        timed = peer(name, (option.NPV for option in options))
        timed.errors[key] = errors([option.NPV() for option in options], rows["price"])
        yield timed

    method = jp.LeastSquaresMC(jax.random.key(0), PATHS, STEPS)
    name = f"LeastSquaresMC, {size}"
    timed = ours(name, lambda: jp.price(*contracts(rows), method), FEW, versus=versus, repeats=3)
    timed.errors[key] = errors(jp.price(*contracts(rows), method), rows["price"])
    yield timed

    child = subprocess.run([sys.executable, "-m", __spec__.name], capture_output=True, check=True)
    seconds, found, megabytes = json.loads(child.stdout)
    name = f"LeastSquaresMC, {PATHS // 10:,} paths × {STEPS} dates"
    note = f"peak memory {megabytes:.0f} MB, for these 1,000 contracts and four at {PATHS:,} paths"
    yield Row(name, seconds / 1000, 1000, core_count(), {"wide": tuple(found)}, note=note)


if __name__ == "__main__":
    batch()
