"""Timing, and the rows of the report."""

import resource
import statistics
import time
from dataclasses import dataclass
from pathlib import Path

import jax

from jaxopt_price.runtime.threads import core_count


@dataclass
class Row:
    """One line of the report. `versus` names the row that this one's speed is compared with."""

    name: str
    seconds: float  # per contract
    contracts: int
    threads: int
    errors: dict[str, tuple[float, float]]  # reference set: (RMSE, largest)
    compile_seconds: float | None = None
    versus: str | None = None
    note: str = ""


def ours(name, call, contracts, errors=None, versus=None, repeats=5, note=""):
    """The median of `repeats` calls. Compile time is what the first call took beyond that."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    typical = statistics.median(times[1:])
    compiling = max(times[0] - typical, 0.0)
    return Row(
        name, typical / contracts, contracts, core_count(), errors or {}, compiling, versus, note
    )


def processor_seconds(call, repeats=3):
    """The least processor time of a call, on all threads, and what the first took beyond that."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        jax.block_until_ready(call())
        times.append(time.process_time() - start)
    return min(times[1:]), times[0] - min(times[1:])


def peer(name, calls, errors=None, note=""):
    """Time QuantLib on one thread. `calls` yields prepared calls, so set-up is not counted."""
    total, count = 0.0, 0
    for call in calls:
        start = time.perf_counter()
        call()
        total += time.perf_counter() - start
        count += 1
    return Row(name, total / count, count, 1, errors or {}, note=note)


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from that of the parent
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
