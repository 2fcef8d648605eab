"""Implied vol beside QuantLib's `impliedVolatility`, and beside our own prices."""

import functools

import numpy as np

import jaxopt_price as jp
from tests import quantlib
from tests.data import contracts, errors, select, table

from .books import random_book
from .measure import ours, peer


def theirs(rows):
    def call(row):
        option = quantlib.instrument(row, quantlib.fixed_point("fast"))
        root = quantlib.time_scale(row) ** 0.5
        solve = functools.partial(option.impliedVolatility, row["price"], quantlib.process(row))
        return lambda: vols.append(solve(1e-6, 100, 1e-3 * root, 4 * root) / root)

    vols = []
    timed = peer("QuantLib implied vol", map(call, quantlib.each_row(rows)))
    timed.errors["vol"] = errors(vols, rows["vol"])
    return timed


def run():
    wide = table("wide")
    known = select(wide, np.flatnonzero((wide["vega"] > 5) & (wide["expiry"] > 0.1))[:100])
    yield theirs(known)
    inputs, size = contracts(random_book(200_000)), 200_000
    price = ours("American price", lambda: jp.price(*inputs), size, repeats=3)
    solve = functools.partial(jp.implied_vol, np.asarray(jp.price(*inputs)), *inputs)
    timed = ours("American implied vol", solve, size, versus="QuantLib implied vol", repeats=3)
    timed.note = f"{timed.seconds / price.seconds:.1f} prices"
    timed.errors["vol"] = errors(
        jp.implied_vol(known["price"], *contracts(known)).vol, known["vol"]
    )
    yield price
    yield timed
