"""Contracts with jumps, for the tests and the benchmark."""

from dataclasses import replace

import numpy as np
from scipy.stats import poisson

import jaxopt_price as jp
from tests.formulas import black_scholes
from tests.heston import books as heston

# Puts at these spots, as valued by Salmi, Toivanen and von Sydow (2014).
BATES_AMERICAN = np.array([11.6199, 6.7142, 4.2616])
BATES_EUROPEAN = np.array([11.30293, 6.58991, 4.19146])


def published_bates():
    model = {"v0": 0.04, "kappa": 2.0, "theta": 0.04, "sigma": 0.25, "rho": -0.5}
    jumps = {"intensity": 0.2, "jump_mean": -0.5, "jump_vol": 0.4}
    return heston.book(spot=np.array([90.0, 100, 110]), expiry=0.5, rate=0.03, **model, **jumps)


def random_bates(count, longest=2):
    draw = np.random.default_rng(1).uniform
    jumps = {"jump_mean": draw(-0.3, 0.05, count), "jump_vol": draw(0.02, 0.3, count)}
    return heston.random_book(count, longest, 1, 0.9) | jumps | {"intensity": draw(0, 2, count)}


def merton_jumps(rows):
    return jp.MertonJumps(rows["intensity"], rows["jump_mean"], rows["jump_vol"])


def bates(rows, exercise):
    option, market = heston.contracts(rows, exercise)
    return option, replace(market, jumps=merton_jumps(rows))


def merton(rows, exercise, dividends=True):
    """Of rows like those of the table `jumps`."""
    terms = {name: rows[name] for name in ("strike", "expiry")}
    given = {name: rows[name] for name in ("spot", "rate", "dividend_yield", "vol")}
    if dividends:
        lists = (np.nan_to_num(rows[f"dividend_{x}"])[:, None] for x in ("time", "amount"))
        given["dividends"] = jp.CashDividends(*lists)
    option = jp.Option(**terms, is_call=rows["type"] == "call", exercise=exercise)
    return option, jp.Market(**given, jumps=merton_jumps(rows))


def merton_series(rows):
    """Merton's own formula: Black-Scholes for each number of jumps."""
    count, expiry = np.arange(200)[:, None], rows["expiry"]
    growth, expected = rows["jump_mean"] + rows["jump_vol"] ** 2 / 2, rows["intensity"] * expiry
    given = {
        "spot": rows["spot"] * np.exp(count * growth - expected * np.expm1(growth)),
        "vol": np.sqrt(rows["vol"] ** 2 + count * rows["jump_vol"] ** 2 / expiry),
    }
    return (poisson.pmf(count, expected) * black_scholes(**rows | given)).sum(axis=0)
