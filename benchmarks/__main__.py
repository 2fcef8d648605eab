"""Run sections of the benchmark, each in a new process so that its compile times are real."""

import argparse
import dataclasses
import importlib
import json
import os
import subprocess
import sys

from . import report
from .measure import Row

SECTIONS = (
    "stocks",
    "american",
    "latency",
    "implied",
    "grids",
    "trees",
    "approximations",
    "montecarlo",
    "limit",
    "memory",
    "files",
)
ON_ONE_CORE = ("stocks", "american")


def measure(section, cores=None):
    def pin():
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    environment = {**os.environ, "JAX_ENABLE_X64": "1"}
    # An installed package has its bytecode on disk, and a first run has no compiled programs.
    for name in ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR"):
        environment.pop(name, None)
    command = [sys.executable, "-m", "benchmarks", "--child", section]
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, check=True, preexec_fn=cores and pin
    )
    rows = [Row(**json.loads(line)) for line in done.stdout.splitlines()]
    print(f"\n### {section}{', on one core' * bool(cores)}\n\n{report.table(rows)}", flush=True)
    return rows


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--chart", metavar="FILE", help="draw error against time")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()}")
    if arguments.child:
        for row in importlib.import_module(f"benchmarks.{arguments.child}").run():
            print(json.dumps(dataclasses.asdict(row), default=float))
        return
    print(report.machine())
    rows = []
    for section in arguments.sections or SECTIONS:
        rows += measure(section)
        if section in ON_ONE_CORE and hasattr(os, "sched_setaffinity"):
            measure(section, cores=1)
    if arguments.chart:
        report.chart(rows, arguments.chart)


main()
