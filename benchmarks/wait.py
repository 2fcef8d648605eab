"""The first calls of a new process with no cache, on three options."""

import subprocess
import sys
import time

import jax

import jaxopt_price as jp

MARKETS = {"Flat": None, "With cash dividends": ([0.25, 0.75], [1.0, 1.0])}


def first_calls(paid):
    option = jp.Option(strike=[90.0, 100.0, 110.0], expiry=1.0, is_call=False)
    market = jp.Market(spot=100.0, rate=0.05, vol=0.2, dividends=paid and jp.CashDividends(*paid))
    quotes = [2.5, 6.0, 12.5]
    for call in (
        lambda: jp.price(option, market),
        lambda: jp.greeks(option, market),
        lambda: jp.implied_vol(quotes, option, market),
    ):
        start = time.perf_counter()
        jax.block_until_ready(call())
        yield time.perf_counter() - start


def show(files=None):
    print("| | `price` | then `greeks` | then `implied_vol` | Together |\n" + "|---" * 5 + "|")
    for name in MARKETS:
        printed = subprocess.check_output([sys.executable, "-m", __name__, name], text=True)
        seconds = [float(x) for x in printed.split()]
        print(f"| {name} | " + " | ".join(f"{x:.1f} s" for x in (*seconds, sum(seconds))) + " |")


if __name__ == "__main__":
    jax.devices()
    print(*first_calls(MARKETS[sys.argv[1]]))
