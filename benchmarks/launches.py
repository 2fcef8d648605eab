"""What each default method's program for an accelerator does: its launches, and its work.

The program is the one lowered for CUDA. It is run on the CPU, and its operations are counted by the
profiler. XLA fuses a little differently for a GPU, so these counts are estimates, and no timing.
"""

import jax
import numpy as np

import jaxopt_price as jp
from tests.accelerator import for_cuda, launches, nodes_ratio
from tests.data import contracts, errors, table

from .books import random_book, with_dividends
from .measure import processor_seconds

ROWS = 256
CALLS = {
    "price": lambda quote, *inputs: jp.price(*inputs),
    "greeks": lambda quote, *inputs: jp.greeks(*inputs),
    "implied_vol": jp.implied_vol,
}


def books():
    flat = random_book(ROWS)
    yield "European", contracts(flat, jp.European())
    yield "American, flat market", contracts(flat)
    yield "American, cash dividends", contracts(with_dividends(ROWS))


def show_launches():
    print(f"| {ROWS:,} contracts | " + " | ".join(f"`{name}`" for name in CALLS) + " |")
    print("|---" * (len(CALLS) + 1) + "|")
    for name, inputs in books():
        quotes = np.asarray(jp.price(*inputs))
        counts = (f"{launches(for_cuda(call, quotes, *inputs)):,}" for call in CALLS.values())
        print(f"| {name} | " + " | ".join(counts) + " |", flush=True)


def show_work():
    print(
        "\n| Over the CPU's own program | Contracts | Processor time | Nodes stepped | Launches |"
    )
    print("|---" * 5 + "|")
    for call, size in ((jp.price, ROWS), (jp.price, 4000), (jp.sensitivities, ROWS)):
        inputs = contracts(with_dividends(size))
        program = for_cuda(call, *inputs)
        with jax.default_device(jax.devices("cpu")[0]):
            own, _ = processor_seconds(lambda: call(*inputs))  # noqa: B023
        nodes = f"{nodes_ratio(*inputs):.1f}" if call is jp.price else ""
        cells = f"{processor_seconds(program)[0] / own:.1f}", nodes, f"{launches(program):,}"
        print(f"| `{call.__name__}` | {size:,} | " + " | ".join(cells) + " |", flush=True)


def show_float32():
    rows, names = table("stock_options"), ("price", "delta", "gamma", "vega", "theta", "rho")
    with jax.enable_x64(False):
        found = for_cuda(lambda *x: [vars(jp.greeks(*x))[k] for k in names], *contracts(rows))()
    print("\nIn float32 on `stock_options`, RMSE / largest:")
    for name, x in zip(names, found, strict=True):
        print("{} {:.1e} / {:.1e}".format(name, *errors(x, rows[name])), flush=True)


def show(files=None):
    show_launches()
    show_work()
    show_float32()
