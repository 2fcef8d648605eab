"""Least-squares Monte Carlo beside QuantLib's `MCAmericanEngine`, and its memory on a batch."""

import json
import subprocess
import sys
import time
from pathlib import Path

import jax
import QuantLib as ql

import jaxopt_price as jp
from jaxopt_price.numerics.batch import core_count
from tests import quantlib
from tests.data import contracts, errors, select, table

from .measure import Row, ours, peer

PATHS, STEPS = 100_000, 50
FEW = 6  # QuantLib takes seconds for each


def engine(process, row):
    """Its samples are antithetic pairs, so half as many make the same number of paths."""
    return ql.MCAmericanEngine(
        process,
        "pseudorandom",
        timeSteps=STEPS,
        antitheticVariate=True,
        requiredSamples=PATHS // 2,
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
    status = Path("/proc/self/status").read_text()
    print(json.dumps([seconds, found, int(status.split("VmHWM:")[1].split()[0]) / 1024]))


def run():
    rows, key = select(table("wide"), slice(0, FEW)), f"first {FEW} of wide"
    size = f"{PATHS:,} paths × {STEPS} dates"
    versus = f"QuantLib least-squares Monte Carlo, {size}"
    options = [quantlib.instrument(row, engine) for row in quantlib.each_row(rows)]
    timed = peer(versus, (option.NPV for option in options))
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
