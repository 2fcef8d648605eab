"""The command line on files: two million rows in a stream."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

from jaxopt_price.runtime.threads import core_count
from jaxopt_price.tables.writing import save

from .books import random_book
from .measure import Row

PART = 250_000

# The real command, which then prints its peak memory. With "replay" it prices one chunk and reuses
# those results, so that its time is that of reading and writing, background threads included.
MEASURED = """
import atexit, resource, sys
from jaxopt_price import cli

def peak():
    if sys.platform == "linux":  # where ru_maxrss starts from that of the parent
        return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

def replay(pricer, contracts, first=[]):
    if not first:
        first.append(value(pricer, contracts))
    return first[0].vstack(first[0]).head(len(contracts))

if sys.argv.pop() == "replay":
    cli.cache.enable()
    from jaxopt_price.desk import jobs
    value, jobs.price_contracts = jobs.price_contracts, replay
atexit.register(lambda: print(peak()))
cli.main()
"""


def _process(command, cache):
    """The wall time and the output of a process that keeps its compiled programs in `cache`."""
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(cache)}
    start = time.perf_counter()
    done = subprocess.run(list(map(str, command)), env=environment, capture_output=True, check=True)
    return time.perf_counter() - start, done.stdout


def _stream(folder, suffix, rows, *modes):
    """The seconds and the peak bytes of pricing a new book, in each mode."""
    book, out = folder / f"book.{suffix}", folder / f"out.{suffix}"
    sizes = [min(PART, rows - start) for start in range(0, rows, PART)]
    save((pl.DataFrame(random_book(size, seed)) for seed, size in enumerate(sizes)), book)
    for mode in modes:
        command = [sys.executable, "-c", MEASURED, "price", book, "-o", out, "--strict", mode]
        seconds, peak = _process(command, folder / "cache")
        out.unlink()
        yield seconds, int(peak)
    book.unlink()


def streams(folder, rows):
    for suffix, name in (("csv", "CSV"), ("parquet", "Parquet")):
        ((fifth, _),) = _stream(folder, suffix, rows // 5, "price")
        (total, peak), (files, _) = _stream(folder, suffix, rows, "price", "replay")
        note = (
            f"{total:.0f} s, {total / fifth:.1f} times that of a fifth of the rows; peak memory "
            f"{peak / 1e9:.2f} GB; start-up, reading and writing {files / total:.0%}"
        )
        title = f"Command line: price and Greeks, {name} to {name}"
        yield Row(title, total / rows, rows, core_count(), {}, note=note)


def run(rows=2_000_000):
    with tempfile.TemporaryDirectory() as folder:
        yield from streams(Path(folder), rows)
