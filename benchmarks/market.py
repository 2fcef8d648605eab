"""`iv` and `calibrate` on a whole made market, as whole processes, with their errors.

A row's cost is what it adds to the process: the time beyond that on a small market, once compiled
programs are saved. Its unit is the default price with cash dividends, timed just before and
after the command, since the machine's speed drifts.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import jaxopt_price as jp
from tests.data import contracts

from . import made_market
from .books import with_dividends
from .measure import ours

UNDERLYINGS = 8500
# The small market is long enough to be compiled for as the large one is.
_FEW, _SCORED, _SEARCHED = 100, 1000, 30
# A command, and then its peak memory on the last line of standard error.
_MEASURED = """
import sys
from jaxopt_price.cli import main
try:
    main()
finally:
    from benchmarks.measure import peak_megabytes
    print(peak_megabytes(), file=sys.stderr)
"""


def _run(arguments, files, output):
    """Seconds, and peak megabytes. Standard output is kept beside `output`, as CSV."""
    market = [files.quotes, "--curve", files.curve, "--dividends", files.dividends]
    command = [sys.executable, "-c", _MEASURED, arguments[0], *market, *arguments[1:], "-o", output]
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(output.with_name("cache"))}
    environment.pop("JAX_ENABLE_X64", None)
    with output.with_suffix(".csv").open("wb") as printed:
        start = time.perf_counter()
        done = subprocess.run(command, env=environment, stdout=printed, stderr=subprocess.PIPE)
    if done.returncode:
        raise RuntimeError(done.stderr.decode())
    return time.perf_counter() - start, float(done.stderr.split()[-1])


def _out_of_the_money(truth):
    gain = (pl.col("spot") - pl.col("strike")) * pl.when(type="call").then(1).otherwise(-1)
    return truth.filter(pl.col("bid") > 0, gain <= 0)


def _of_vols(output, truth):
    rows = truth.with_columns(error=pl.read_parquet(output)["model_iv"] - truth["vol"])
    median = _out_of_the_money(rows).select(
        (pl.col("error").abs() / pl.col("half_spread")).median()
    )
    near = (pl.col("strike") / pl.col("spot")).log().abs() < 0.05
    hard = rows.filter(near, pl.col("borrow") >= made_market.HARD_TO_BORROW)
    calls, puts = (100 * hard.filter(type=side)["error"].mean() for side in ("call", "put"))
    return (
        f"median error {median.item():.2f} half spreads; near the money on hard-to-borrow names, "
        f"calls are off by {calls:+.2f} points and puts by {puts:+.2f}"
    )


def _of_surfaces(output, truth):
    report, surfaces = pl.read_csv(output.with_suffix(".csv")), jp.Surfaces.load(output)
    inside = (report["inside"] * report["quotes"]).sum() / len(_out_of_the_money(truth))
    names, errors = [name for name, _ in surfaces][:_SCORED], []
    for (name,), own in (
        _out_of_the_money(truth).filter(pl.col("underlying").is_in(names)).group_by("underlying")
    ):
        vols = surfaces[name].vol(own["strike"].to_numpy(), own["days"].to_numpy() / 365)
        errors.append(abs(np.asarray(vols) - own["vol"].to_numpy()) / own["half_spread"].to_numpy())
    free = sum(surfaces[name].arbitrage().free for name in names[:_SEARCHED])
    return (
        f"{len(surfaces):,} of {len(report):,} ok; {inside:.2%} of quotes inside; median error "
        f"{np.median(np.concatenate(errors)):.2f} half spreads in the first {len(names):,} names; "
        f"no arbitrage in {free} of the first {len(names[:_SEARCHED])}"
    )


COMMANDS = {
    "iv": _of_vols,
    "calibrate": _of_surfaces,
}


def show(underlyings=None):
    underlyings = underlyings or UNDERLYINGS
    if underlyings < 2 * _FEW:
        raise SystemExit(f"the market needs at least {2 * _FEW} underlyings")
    inputs = contracts(with_dividends(16_384))

    def price_seconds():
        return ours("price", lambda: jp.price(*inputs), 16_384).seconds

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small = made_market.write(folder / "small", _FEW, seed=2)
        large = made_market.write(folder / "large", underlyings)
        truth, output = pl.read_parquet(large.truth), folder / "output.parquet"
        further = len(truth) - len(pl.read_parquet(small.truth))
        print(f"{len(truth):,} rows of {underlyings:,} underlyings.\n")
        print("| Command | Time | Peak memory | A price | Prices a row | Quality |")
        print("|---" * 6 + "|")
        for command, quality in COMMANDS.items():
            _, (fixed, _) = (_run(command.split(), small, output) for _ in range(2))
            before = price_seconds()
            seconds, megabytes = _run(command.split(), large, output)
            unit = (before + price_seconds()) / 2
            cost = (seconds - fixed) / further / unit
            cells = f"{seconds:.0f} s | {megabytes:,.0f} MB | {1e6 * unit:.0f} µs | {cost:.1f}"
            cells += f" | {quality(output, truth)}"
            print(f"| `{command}` | {cells} |", flush=True)
