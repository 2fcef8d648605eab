"""The reference tables, as contracts."""

import csv
from pathlib import Path

import numpy as np

import jaxopt_price as jp

TEXT = {"case", "type", "exercise", "dividend_times", "dividend_amounts"}


def table(name):
    """Columns of tests/reference/<name>.csv; a blank number is NaN."""
    with open(Path(__file__).parent / "reference" / f"{name}.csv") as file:
        rows = list(csv.DictReader(file))
    return {
        key: np.array([row[key] if key in TEXT else float(row[key] or "nan") for row in rows])
        for key in rows[0]
    }


def select(columns, which):
    return {key: values[which] for key, values in columns.items()}


def padded(cells):
    lists = [[float(x) for x in cell.split()] for cell in cells]
    width = max(map(len, lists))
    return np.array([items + [0.0] * (width - len(items)) for items in lists])


def contracts(columns, exercise=None, model="spot"):
    """The option and the market of a table's rows."""
    dividends = None
    if any(columns.get("dividend_times", ())):
        times, amounts = padded(columns["dividend_times"]), padded(columns["dividend_amounts"])
        dividends = jp.CashDividends(times, amounts, model)
    option = jp.Option(
        strike=columns["strike"],
        expiry=columns["expiry"],
        is_call=columns["type"] == "call",
        exercise=exercise or jp.American(),
    )
    fields = {key: columns[key] for key in ("spot", "rate", "dividend_yield", "vol")}
    return option, jp.Market(**fields, dividends=dividends)


def errors(values, truth):
    """RMSE and the largest error."""
    error = np.asarray(values) - truth
    return np.sqrt(np.mean(error**2)), np.max(np.abs(error))


def extreme_book(size, seed):
    """Contracts over the whole supported range, with its corners and zeros well represented."""
    rng = np.random.default_rng(seed)

    def mixed(*sources):
        return np.choose(rng.integers(len(sources), size=size), sources)

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    def positive(tiny, most):
        values = mixed(log_uniform(tiny, most), rng.uniform(0, most, size))
        return np.where(rng.random(size) < 0.02, 0.0, values)

    def rate():
        return mixed(positive(1e-12, 0.5), rng.uniform(-0.1, 0.5, size), rng.uniform(0, 0.1, size))

    rates = rate()
    return {
        "type": rng.choice(["call", "put"], size),
        "spot": 100 * mixed(log_uniform(0.01, 100), log_uniform(0.8, 1.25)),
        "strike": np.full(size, 100.0),
        "expiry": positive(1e-7, 50),
        "rate": rates,
        "dividend_yield": np.where(rng.random(size) < 0.1, rates, rate()),
        "vol": positive(1e-8, 5),
    }
