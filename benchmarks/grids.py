"""The grid methods beside QuantLib's `FdBlackScholesVanillaEngine`."""

import QuantLib as ql

import jaxopt_price as jp
from tests import quantlib
from tests.data import contracts, errors, select, table

from .books import random_book
from .measure import ours, peer

FLAT = {
    "FiniteDifference 80×24": jp.FiniteDifference(space_steps=80, time_steps=24),
    "FiniteDifference default": jp.FiniteDifference(),
    "FiniteDifference 480×160": jp.FiniteDifference(space_steps=480, time_steps=160),
    "FiniteDifference, PSOR": jp.FiniteDifference(solver=jp.PSOR()),
    "FiniteDifference, solve then project": jp.FiniteDifference(solver=jp.SolveThenProject()),
    "FiniteDifference, explicit": jp.FiniteDifference(theta=0),
    "MethodOfLines": jp.MethodOfLines(),
}


def theirs(name, steps, book, key):
    def engine(process, row):
        cash = [quantlib.dividends(row)] if "dividend_times" in row else []
        return ql.FdBlackScholesVanillaEngine(process, *cash, steps, steps)

    rows, truth = quantlib.each_row(select(book, slice(200))), table(key)
    found = {key: errors(quantlib.prices(truth, engine), truth["price"])}
    return peer(name, (quantlib.instrument(row, engine).NPV for row in rows), found)


def row(name, method, book, key, versus=None):
    inputs, truth = contracts(book), table(key)
    timed = ours(
        name, lambda: jp.price(*inputs, method), len(book["vol"]), versus=versus, repeats=3
    )
    timed.errors[key] = errors(jp.price(*contracts(truth), method), truth["price"])
    return timed


def run():
    book = random_book(2048)
    for steps in (100, 400):
        yield theirs(f"QuantLib FD {steps}×{steps}", steps, book, "wide")
    for name, method in FLAT.items():
        yield row(name, method, book, "wide")
