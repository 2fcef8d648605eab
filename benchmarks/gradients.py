"""The gradient of a book's value against the count of inputs, beside bumping and QuantLib-Risks.

Times are processor times, and the peer runs on one thread. A contract's error is the largest miss
of a slope in tests/reference/buckets.csv, as a multiple of that table's tolerance. The table gives
the median and the largest over the contracts.
"""

import importlib.util
from dataclasses import replace

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np

import jaxopt_price as jp
from tests.data import bucket_misses, contracts, padded, table

from .measure import processor_seconds
from .report import duration

EX_DATES = 0.1 + np.arange(8) / 4


def book(count):
    draw = np.random.default_rng(0).uniform
    terms = {"strike": draw(80, 120, count), "expiry": draw(0.25, 2, count)}
    return jp.Option(**terms, is_call=draw(size=count) < 0.5)


def curves(pillars):
    """The times and the inputs of a market with so many pillars a curve, and 8 dividends."""
    t = np.linspace(2 / pillars, 2, pillars)
    inputs = {"rates": 0.03 + 0.005 * t, "yields": 0.01 + 0.002 * t, "vols": 0.3 - 0.02 * t}
    times = dict.fromkeys(inputs, t) | {"amounts": EX_DATES}
    return times, inputs | {"amounts": np.full(8, 0.6), "spot": np.array([100.0])}


def market_of(times, x):
    return jp.Market(
        spot=x["spot"][0],
        rate=jp.RateCurve(times["rates"], x["rates"]),
        dividend_yield=jp.RateCurve(times["yields"], x["yields"]),
        vol=jp.VolCurve(times["vols"], x["vols"]),
        dividends=jp.CashDividends(times["amounts"], x["amounts"]),
    )


def network(w, spot, time):
    """A local vol of 16 hidden units, with 4 weights each."""
    return 0.25 + jnp.sum(w[3] * jnp.tanh(w[0] * jnp.log(spot / 100) + w[1] * time + w[2]))


def bumped(value, inputs):
    """One more price for each input."""
    flat, unravel = jax.flatten_util.ravel_pytree(inputs)
    moved = [inputs, *(unravel(flat + 1e-4 * step) for step in np.eye(len(flat)))]
    return lambda: [value(x) for x in moved]


def ours(name, count, market, inputs, method=None, error=""):
    option = book(count)
    value = jax.jit(lambda x: jp.price(option, market(x), method).sum())
    gradient = jax.jit(jax.grad(value))
    calls = (lambda: value(inputs)), (lambda: gradient(inputs))
    compiling = processor_seconds(calls[1], repeats=1)[1]
    # In turns, since the machine's speed drifts.
    turns = [[processor_seconds(call, repeats=1)[0] for call in calls] for _ in range(3)]
    price, slopes = np.min(turns, axis=0)
    bumps, _ = processor_seconds(bumped(value, inputs), repeats=1)
    size = sum(np.size(x) for x in jax.tree.leaves(inputs))
    cells = duration(price / count), duration(slopes / count), f"{slopes / price:.1f}"
    return name, size, *cells, f"{bumps / price:.0f}", error, f"{compiling:.0f} s"


def error_cell(misses):
    return f"{np.median(misses):.2g} / {misses.max():.2g}"


def our_error(method):
    rows = table("buckets")
    found = jp.sensitivities(*contracts(rows), method)
    slopes = found.rate.rates, found.vol.vols, found.dividends.amounts, found.dividend_yield
    return error_cell(bucket_misses(rows, *slopes))


def theirs(steps):
    from . import quantlib_adjoint as peer

    option, (times, inputs) = book(8), curves(12)
    each = list(zip(option.strike, option.expiry, option.is_call, strict=True))
    peer.slopes(each[0], times, inputs, steps)  # the first call sets the library up
    price = np.mean([peer.price_seconds(terms, times, inputs, steps) for terms in each])
    slopes = np.mean([peer.slopes(terms, times, inputs, steps)[1] for terms in each])
    rows, found = table("buckets"), []
    for row in (dict(zip(rows, x, strict=True)) for x in zip(*rows.values(), strict=True)):
        lists = ("rate_times", "rates", "vol_times", "vols", "dividend_times", "dividend_amounts")
        numbers = [list(map(float, row[name].split())) for name in lists]
        times = dict(zip(("rates", "vols", "amounts"), numbers[::2], strict=True))
        x = dict(zip(times, numbers[1::2], strict=True))
        # At a yield of exactly zero QuantLib takes a shortcut that loses the slope in it.
        x |= {"yields": [row["dividend_yield"] or 1e-9], "spot": [row["spot"]]}
        terms = row["strike"], row["expiry"], row["type"] == "call"
        found.append(peer.slopes(terms, times | {"yields": [1.0]}, x, steps)[0])
    names = "rates", "vols", "amounts", "yields"
    *lists, yields = (padded([" ".join(map(str, x[name])) for x in found]) for name in names)
    error = error_cell(bucket_misses(rows, *lists, yields[:, 0]))
    cells = duration(price), duration(slopes), f"{slopes / price:.1f}"
    return f"QuantLib-Risks, {steps}×{steps}", 45, *cells, "", error, ""


def rows():
    error = our_error(None)
    for pillars in (1, 4, 12):
        times, inputs = curves(pillars)
        yield ours("`AdaptiveGrid`", 1024, lambda x, t=times: market_of(t, x), inputs, None, error)
    grid = jp.FiniteDifference()
    yield ours(
        "`FiniteDifference`", 96, lambda x: market_of(times, x), inputs, grid, our_error(grid)
    )
    plain = jp.Market(spot=100.0, rate=0.04, dividend_yield=0.01)
    weights = np.random.default_rng(1).normal(size=(4, 16)) * np.array([[1], [1], [1], [0.01]])
    yield ours(
        "The same, local vol", 32, lambda w: replace(plain, vol=jp.LocalVol(network, w)), weights
    )
    heston = np.array([0.04, 2.0, 0.05, 0.6, -0.7])
    yield ours("`HestonADI`", 64, lambda x: replace(plain, vol=jp.Heston(*x)), heston)
    if importlib.util.find_spec("QuantLib_Risks"):
        yield from map(theirs, (100, 400))


def calibration():
    """12 vols and 8 dividends, from 48 American quotes with half a cent of noise."""
    times = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 24]) / 12

    def model(x):
        paid = jp.CashDividends(EX_DATES, x["amounts"])
        return jp.Market(spot=100.0, rate=0.04, vol=jp.VolCurve(times, x["vols"]), dividends=paid)

    option = jp.Option(strike=[[95.0], [105.0]], expiry=times[:, None, None], is_call=[True, False])
    truth = {"vols": 0.22 + 0.06 * np.exp(-times), "amounts": 0.5 + 0.03 * np.arange(8)}
    quotes = jp.price(option, model(truth)) + np.random.default_rng(0).normal(0, 0.005, (12, 2, 2))
    start = {"vols": np.full(12, 0.25), "amounts": np.full(8, 0.4)}
    fits = []
    seconds, compiling = processor_seconds(
        lambda: (
            fits.append(fit := jp.calibrate(model, start, quotes, option, bounds=(0.01, None)))
            or fit
        )
    )
    print(f"\n`calibrate`: {duration(seconds)} for {fits[0].steps} steps to a loss of", end=" ")
    print(f"{fits[0].loss:.2e}; compile {compiling:.0f} s")


def show(files=None):
    print("| | Inputs | Price | Gradient | In prices | By bumping | Error | Compile |")
    print("|---" * 8 + "|")
    for cells in rows():
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    calibration()
