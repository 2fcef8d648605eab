"""Peak memory and growth of time on very large batches, each in a process of its own."""

import json
import subprocess
import sys
import time

import jax
import numpy as np

import jaxopt_price as jp
from jaxopt_price.runtime.threads import core_count
from tests.data import contracts

from .books import random_book, with_dividends
from .measure import Row, peak_megabytes


def prices(size):
    """Made in parts, so that the peak is the pricer's and not the generator's."""
    parts = [contracts(random_book(size // 10, seed)) for seed in range(10)]
    inputs = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
    jp.price(*parts[0])
    return lambda: jp.price(*inputs)


def gradient(size):
    option, market = contracts(with_dividends(size))
    slopes = jax.jit(jax.grad(lambda market: jp.price(option, market).sum()))
    compiled = slopes.lower(market).compile()
    return lambda: compiled(market)


def run():
    for name, task, size in (
        ("Default price, one million", "prices", 1_000_000),
        ("Default price, ten million", "prices", 10_000_000),
        ("Reverse-mode gradient with cash dividends", "gradient", 10_000),
    ):
        command = [sys.executable, "-m", __spec__.name, task, str(size)]
        seconds, peak = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        threads = core_count() if task == "prices" else 1
        yield Row(name, seconds / size, size, threads, {}, note=f"peak memory {peak:.0f} MB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    call = {"prices": prices, "gradient": gradient}[sys.argv[1]](int(sys.argv[2]))
    start = time.perf_counter()
    jax.block_until_ready(call())
    print(json.dumps([time.perf_counter() - start, peak_megabytes()]))
