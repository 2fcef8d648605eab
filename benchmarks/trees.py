"""Trees beside QuantLib's `BinomialVanillaEngine`, at several sizes."""

import QuantLib as ql

import jaxopt_price as jp
from tests import quantlib
from tests.data import contracts, errors, select, table

from .books import random_book
from .measure import ours, peer

BOOK_SIZE = 4096


def engine(tree, steps):
    return lambda process, row: ql.BinomialVanillaEngine(process, tree, steps)


def run():
    wide, book = table("wide"), random_book(BOOK_SIZE)
    inputs = contracts(book)

    def theirs(name, tree, steps):
        found = {"wide": errors(quantlib.prices(wide, engine(tree, steps)), wide["price"])}
        rows = quantlib.each_row(select(book, slice(0, 200)))
        return peer(
            name, (quantlib.instrument(row, engine(tree, steps)).NPV for row in rows), found
        )

    def row(name, method, versus=None, sets=("wide",)):
        timed = ours(name, lambda: jp.price(*inputs, method), BOOK_SIZE, versus=versus)
        for key in sets:
            truth = table(key)
            timed.errors[key] = errors(jp.price(*contracts(truth), method), truth["price"])
        return timed

    for steps in (128, 512, 1024):
        versus = f"QuantLib CRR, {steps} steps"
        yield theirs(versus, "crr", steps)
        yield row(f"Binomial CRR, {steps} steps", jp.Binomial(steps), versus, ("wide", "put_grid"))
    for steps in (128, 512):
        method = jp.Binomial(steps, smoothing=True, richardson=True)
        yield row(f"Binomial smoothed and extrapolated, {steps} steps", method)
    for name, tree in (("Leisen-Reimer", "lr"), ("Jarrow-Rudd", "jr"), ("Tian", "tian")):
        versus = f"QuantLib {name}, 511 steps"
        yield theirs(versus, tree, 511)
        yield row(f"Binomial {name}, 511 steps", jp.Binomial(511, name.lower()), versus)
    yield row("Binomial moment-matched, 512 steps", jp.Binomial(512, "moment-matched"))
    for steps in (128, 512):
        yield row(f"Trinomial, {steps} steps", jp.Trinomial(steps))

    paying = table("cash_dividends")
    with_dividends, name = contracts(paying), "Binomial CRR with cash dividends, 512 steps"
    timed = ours(name, lambda: jp.price(*with_dividends, jp.Binomial(512)), len(paying["price"]))
    found = jp.price(*with_dividends, jp.Binomial(512))
    timed.errors["cash_dividends"] = errors(found, paying["price"])
    yield timed
