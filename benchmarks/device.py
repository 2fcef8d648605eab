"""The default price, Greeks, implied vol and gradient on JAX's default device.

It needs only JAX, NumPy and the checkout. Sizes that would not fit in the time are left out, so it
ends within five minutes.
"""

import time
from dataclasses import replace

import jax
import numpy as np

import jaxopt_price as jp
from tests.data import contracts, errors, table

SIZES = (1_000, 10_000, 100_000, 1_000_000)
# In seconds: after this nothing new is begun, and the most that one size may be expected to take.
_DEADLINE, _LONGEST = 240, 4


# Each gives what is compared with a column of the reference. An implied vol's error is in vol.
CALLS = {
    "price": ("price", lambda quote, *x: jp.price(*x)),
    "greeks": ("vega", lambda quote, *x: jp.greeks(*x).vega),
    "implied_vol": ("vol", lambda quote, *x: jp.implied_vol(quote, *x).vol),
    "gradient": ("vega", lambda quote, *x: jp.sensitivities(*x).vol),
}


def _reference():
    """The reference stock options, their inputs, and the rows with a flat vol and some vega."""
    rows = table("stock_options")
    option, market = contracts(rows)
    flat = np.flatnonzero([len(x.split()) == 1 for x in rows["vols"]] & (rows["vega"] > 1))
    rate = replace(market.rate, start=np.zeros(len(rows["price"])))
    market = replace(market, vol=market.vol.vols[:, 0], rate=rate)
    return rows | {"vol": market.vol}, (rows["price"], option, market), flat


def _seconds(call, inputs):
    start = time.perf_counter()
    found = np.asarray(call(*inputs))
    return time.perf_counter() - start, found


def show(files=None):
    start, (truth, inputs, rows) = time.perf_counter(), _reference()
    device = jax.devices()[0]
    print(f"American stock options on {device.device_kind}, JAX {jax.__version__}. Each takes:\n")
    print("| | " + " | ".join(f"{x:,}" for x in SIZES) + " | Error: RMSE / largest | Compile |")
    print("|---" * (len(SIZES) + 3) + "|")
    for dtype in (np.float32, np.float64):
        for name, (column, call) in CALLS.items():
            cells, each, compiling, error = [], 0.0, None, ""
            for size in SIZES:
                if time.perf_counter() - start > _DEADLINE or each * size > _LONGEST:
                    cells.append("")
                    continue
                chosen = np.resize(rows, size)
                given = jax.tree.map(lambda x, i=chosen: x[i], inputs)
                with jax.enable_x64(dtype == np.float64):
                    (first, _), (seconds, found) = (_seconds(call, given) for _ in range(2))
                each, compiling = seconds / size, compiling or first - seconds
                error = "{} {:.1e} / {:.1e}".format(column, *errors(found, truth[column][chosen]))
                cells.append(f"{1e6 * each:.3g} µs")
            waited = f"{compiling:.1f} s" if compiling else ""
            print(f"| `{name}`, {dtype.__name__} | " + " | ".join([*cells, error, waited]) + " |")
