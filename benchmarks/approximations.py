"""The closed-form approximations beside QuantLib's."""

import numpy as np
import QuantLib as ql

import jaxopt_price as jp
from tests import quantlib
from tests.data import contracts, errors, select, table

from .books import random_book
from .measure import ours, peer

BOOK_SIZE = 100_000
METHODS = (
    ("Barone-Adesi-Whaley", jp.BaroneAdesiWhaley(), ql.BaroneAdesiWhaleyApproximationEngine),
    (
        "Bjerksund-Stensland 1993",
        jp.BjerksundStensland(1993),
        ql.BjerksundStenslandApproximationEngine,
    ),
    ("Bjerksund-Stensland 2002", jp.BjerksundStensland(2002), None),
)


def theirs(name, kind, book, truths):
    def engine(process, row):
        return kind(process)

    found = {
        key: errors(quantlib.prices(rows, engine), rows["price"]) for key, rows in truths.items()
    }
    rows = quantlib.each_row(select(book, slice(0, 2000)))
    return peer(name, (quantlib.instrument(row, engine).NPV for row in rows), found)


def run():
    book, truths = random_book(BOOK_SIZE), {key: table(key) for key in ("wide", "put_grid")}
    option, market = contracts(book)
    for name, method, kind in METHODS:
        versus = kind and f"QuantLib {name}"
        if kind:
            yield theirs(versus, kind, book, truths)
        timed = ours(name, lambda m=method: jp.price(option, market, m), BOOK_SIZE, versus=versus)
        for key, rows in truths.items():
            timed.errors[key] = errors(jp.price(*contracts(rows), method), rows["price"])
        yield timed

    def paying(size):
        rows = select(book, slice(0, size))
        dividends = jp.CashDividends(
            0.6 * rows["expiry"][:, None], np.full((size, 1), 3.0), "escrowed"
        )
        return (
            jp.Option(strike=rows["strike"], expiry=rows["expiry"], is_call=True),
            jp.Market(spot=rows["spot"], rate=rows["rate"], vol=rows["vol"], dividends=dividends),
        )

    calls, method = paying(BOOK_SIZE), jp.RollGeskeWhaley()
    note = "exact; the errors are its distance from a 2,000-step tree"
    timed = ours("Roll-Geske-Whaley", lambda: jp.price(*calls, method), BOOK_SIZE, note=note)
    tree = np.asarray(jp.price(*paying(64), jp.Binomial(2000, smoothing=True)))
    timed.errors["one escrowed dividend"] = errors(jp.price(*paying(64), method), tree)
    yield timed
