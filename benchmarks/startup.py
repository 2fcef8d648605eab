"""Whole processes on one chain, first and later, beside a plain QuantLib script."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from . import chains

OURS = [sys.executable, "-m", "jaxopt_price"]
IMPORTS = [sys.executable, "-c", "import jax, polars; jax.devices()"]
SCRIPT = [sys.executable, Path(__file__).with_name("quantlib_script.py")]
BOOK = Path(__file__).parent.parent / "examples" / "book.csv"
CONTRACT = "--type put --spot 100 --expiry 1 --rate 0.05 --vol 0.2"
# First and later, as multiples of importing JAX and polars.
TARGETS = {"price": (5, 1.6), "iv": (10, 2.2), "risk": (10, 2.2), "calibrate": (10, 3.5)}


def seconds(command, cache, repeats=1):
    environment, times = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(cache)}, []
    # As a user's shell has it: the commands choose their precision themselves.
    environment.pop("JAX_ENABLE_X64", None)
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run(list(map(str, command)), env=environment, capture_output=True, check=True)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def commands(files, book, strike, folder):
    flat = [files.chain, "--rate", chains.RATE]
    contract = [*CONTRACT.split(), "--strike", strike]
    return {
        "price": ["price", *flat],
        "iv": ["iv", files.chain, "--curve", files.curve, "--dividends", files.dividends],
        "risk": ["risk", book],
        "calibrate": ["calibrate", *flat],
        "compare": ["compare", *contract],
        "plot greeks": ["plot", "greeks", *contract, "-o", folder / "greeks.png"],
    }


def lines(given, folder):
    files = given or chains.usual(folder)
    header, *rows = BOOK.read_text().splitlines()
    (longer := folder / "book.csv").write_text("\n".join([header, *rows[1:] * 3]) + "\n")
    usual, other = (
        commands(files, BOOK, 100, folder),
        commands(chains.another(folder), longer, 90, folder),
    )
    scripts = {"price": [*SCRIPT, "price", files.chain], "iv": [*SCRIPT, "iv", *files]}
    # This leaves the bytecode on disk, as an installation does.
    subprocess.run([sys.executable, "-m", "compileall", "-q", BOOK.parent.parent / "jaxopt_price"])
    seconds(IMPORTS, folder)
    yield "| Command | Imports | First | Later | Later, other input | Target | QuantLib script |"
    yield "|---" * 7 + "|"
    for name in usual:
        cache = folder / name
        first, imports = seconds([*OURS, *usual[name]], cache), seconds(IMPORTS, folder, 3)
        saved = set(cache.iterdir())
        later = [seconds([*OURS, *x[name]], cache, 3) for x in (usual, other)]
        cells = [f"{x:.1f} s, {x / imports:.1f}×" for x in (first, *later)]
        # The median would hide that.
        cells[-1] += " (compiled anew)" * (set(cache.iterdir()) != saved)
        target = "{}×, {}×".format(*TARGETS[name]) if name in TARGETS else ""
        script = f"{seconds(scripts[name], folder):.1f} s" if name in scripts else ""
        yield "| " + " | ".join([f"`{name}`", f"{imports:.2f} s", *cells, target, script]) + " |"
    yield f"\n`--help` takes {seconds([*OURS, '--help'], folder, 5):.2f} s."


def show(files=None):
    """`files` are a chain in yfinance's layout, a curve and dividends; by default made-up ones."""
    with tempfile.TemporaryDirectory() as folder:
        for line in lines(files and chains.Files(*files), Path(folder)):
            print(line, flush=True)
