"""Merton's and Bates's models, the second beside QuantLib's two engines."""

import numpy as np
import QuantLib as ql

import jaxopt_price as jp
from tests import quantlib
from tests.data import errors, select, table
from tests.models import books

from .heston import row, theirs
from .measure import ours


def run():
    book, versus = books.random_bates(8192), "QuantLib BatesEngine"
    few = select(book, np.flatnonzero(book["expiry"] > 0.05)[:200])
    truths = {"adaptive quadrature": (few, quantlib.prices(few, quantlib.exact_bates, "european"))}
    yield theirs(versus, ql.BatesEngine, few, "european", truths, quantlib.bates_model)
    yield row("Fourier, Bates", book, jp.European(), truths, versus, books.bates)

    book, versus = books.random_bates(512), "QuantLib FdBatesVanillaEngine"
    few = select(book, slice(8))
    fine = jp.price(*books.bates(few, jp.American()), jp.HestonADI(192, 32, 160))
    truths = {
        "published": (books.published_bates(), books.BATES_AMERICAN),
        "finer grid": (few, fine),
    }
    yield theirs(versus, ql.FdBatesVanillaEngine, few, "american", truths, quantlib.bates_model)
    yield row("HestonADI, Bates", book, jp.American(), truths, versus, books.bates)

    rows = select(table("jumps"), np.arange(240) % 60)
    inputs = books.merton(rows, jp.American())
    timed = ours("FiniteDifference, Merton", lambda: jp.price(*inputs), 240, repeats=3)
    timed.errors["jumps"] = errors(jp.price(*inputs), rows["price"])
    yield timed
