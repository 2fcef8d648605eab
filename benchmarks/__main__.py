"""Run sections of the benchmark, each in a new process so that its compile times are real."""

import argparse
import dataclasses
import importlib
import itertools
import json
import os
import subprocess
import sys

from . import report
from .measure import Row

SECTIONS = (
    "stocks",
    "gradients",
    "clock",
    "american",
    "latency",
    "implied",
    "grids",
    "trees",
    "approximations",
    "montecarlo",
    "heston",
    "jumps",
    "barriers",
    "limit",
    "memory",
    "files",
    "wait",
    "startup",
    "launches",
    "market",
    "ranges",
    "var",
    "device",
)
# The headline figures, which take about five minutes.
DEFAULT = ("stocks", "clock", "american", "implied", "latency", "wait")
# These print tables of their own, with `show` in place of `run`.
TABLES = ("gradients", "wait", "device", "startup", "launches", "market", "ranges", "var")
# So many of the first rows of these sections are timed again on one core.
ON_ONE_CORE = {"stocks": 4, "american": 8}


def child_environment():
    # Some sections start processes too, and on a GPU each would claim most of its memory.
    environment = {**os.environ, "JAX_ENABLE_X64": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    # An installed package has its bytecode on disk, and a first run has no compiled programs.
    for name in ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR"):
        environment.pop(name, None)
    return environment


def device():
    """Asked in another process, so that this one holds no GPU."""
    code = "import jax; print(jax.devices()[0].device_kind)"
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=child_environment(), text=True).strip()


def measure(section, cores=None, files=None, underlyings=None):
    def pin():
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    environment = child_environment()
    command = [sys.executable, "-m", "benchmarks", "--child", section]
    command += ["--rows", str(ON_ONE_CORE[section])] if cores else []
    if section in TABLES:
        print(f"\n### {section}\n", flush=True)
        command += ["--files", *files] if files else []
        command += ["--underlyings", str(underlyings)] if underlyings else []
        subprocess.run(command, env=environment, check=True)
        return []
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, check=True, preexec_fn=cores and pin
    )
    rows = [Row(**json.loads(line)) for line in done.stdout.splitlines()]
    print(f"\n### {section}{', on one core' * bool(cores)}\n\n{report.table(rows)}", flush=True)
    return rows


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help=f"'all', or any of {', '.join(SECTIONS)}; default: {', '.join(DEFAULT)}",
    )
    parser.add_argument("--chart", metavar="FILE", help="draw error against time")
    parser.add_argument(
        "--files",
        nargs=3,
        metavar=("CHAIN", "CURVE", "DIVIDENDS"),
        help="for startup, in place of made-up ones; the chain in yfinance's layout",
    )
    parser.add_argument("--underlyings", type=int, metavar="N", help="for market; default: 8500")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    parser.add_argument("--rows", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    sections = SECTIONS if arguments.sections == ["all"] else arguments.sections or DEFAULT
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()}")
    if arguments.child in TABLES:
        option = arguments.underlyings if arguments.child == "market" else arguments.files
        return importlib.import_module(f"benchmarks.{arguments.child}").show(option)
    if arguments.child:
        timed = importlib.import_module(f"benchmarks.{arguments.child}").run()
        for row in itertools.islice(timed, arguments.rows):
            print(json.dumps(dataclasses.asdict(row), default=float))
        return
    kind = device()
    print(f"{report.machine()}; pricing on {kind}")
    rows = []
    for section in sections:
        rows += measure(section, files=arguments.files, underlyings=arguments.underlyings)
        if section in ON_ONE_CORE and kind == "cpu" and hasattr(os, "sched_setaffinity"):
            measure(section, cores=1)
    if arguments.chart:
        report.chart(rows, arguments.chart)


main()
