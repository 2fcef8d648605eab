"""How many kernels each default method runs one after another, which will rule its time on a GPU.

The program is the one lowered for CUDA. It is run here, and its operations are counted by the
profiler. XLA fuses a little differently for a GPU, so these counts are estimates, and no timing.
"""

import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxopt_price as jp
from tests.data import contracts

from .books import random_book, with_dividends

# Few, since a CPU is slow at these programs.
ROWS = 256
CALLS = {
    "price": lambda quote, *inputs: jp.price(*inputs),
    "greeks": lambda quote, *inputs: jp.greeks(*inputs),
    "implied_vol": jp.implied_vol,
}
_CONTROL = ("while", "cond", "call", "end:")


def launches(fn, *args):
    leaves, treedef = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(fn(*treedef.unflatten(leaves))))
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    program = jax.jit(
        jax.export.export(flat, platforms=["cuda"], disabled_checks=anywhere)(*leaves).call
    )
    with jax.default_device(jax.devices("cpu")[0]), tempfile.TemporaryDirectory() as folder:
        jax.block_until_ready(program(*leaves))
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(program(*leaves))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    return sum(not x.name.startswith(_CONTROL) and "hlo_op" in dict(x.stats) for x in events)


def books():
    flat = random_book(ROWS)
    yield "European", contracts(flat, jp.European())
    yield "American, flat market", contracts(flat)
    yield "American, cash dividends", contracts(with_dividends(ROWS))


def show(files=None):
    print(f"| {ROWS:,} contracts | " + " | ".join(f"`{name}`" for name in CALLS) + " |")
    print("|---" * (len(CALLS) + 1) + "|")
    for name, inputs in books():
        quotes = np.asarray(jp.price(*inputs))
        counts = (f"{launches(call, quotes, *inputs):,}" for call in CALLS.values())
        print(f"| {name} | " + " | ".join(counts) + " |", flush=True)
