"""Heston's model beside QuantLib's `AnalyticHestonEngine` and `FdHestonVanillaEngine`."""

import QuantLib as ql

import jaxopt_price as jp
from tests import quantlib
from tests.data import errors, select
from tests.heston.books import PUBLISHED_PUTS, contracts, published_book, random_book

from .measure import ours, peer


def theirs(name, kind, book, exercise, truths, model=quantlib.heston_model):
    def engine(process, row):
        return kind(model(row))

    found = {
        key: errors(quantlib.prices(rows, engine, exercise), truth)
        for key, (rows, truth) in truths.items()
    }
    calls = (quantlib.instrument(row, engine, exercise).NPV for row in quantlib.each_row(book))
    return peer(name, calls, found)


def row(name, book, exercise, truths, versus, contracts=contracts):
    inputs = contracts(book, exercise)
    timed = ours(name, lambda: jp.price(*inputs), len(book["spot"]), versus=versus, repeats=3)
    for key, (rows, truth) in truths.items():
        timed.errors[key] = errors(jp.price(*contracts(rows, exercise)), truth)
    return timed


def run():
    book, versus = random_book(65_536, 15, 2, 0.95), "QuantLib AnalyticHestonEngine"
    few = select(book, slice(500))
    truths = {"adaptive quadrature": (few, quantlib.prices(few, quantlib.exact_heston, "european"))}
    yield theirs(versus, ql.AnalyticHestonEngine, few, "european", truths)
    yield row("HestonFourier", book, jp.European(), truths, versus)

    book, versus = random_book(1024, 2, 1, 0.9), "QuantLib FdHestonVanillaEngine"
    few = select(book, slice(16))
    fine = jp.price(*contracts(few, jp.American()), jp.HestonADI(192, 32, 160))
    truths = {"published, strike 10": (published_book(), PUBLISHED_PUTS), "finer grid": (few, fine)}
    yield theirs(versus, ql.FdHestonVanillaEngine, few, "american", truths)
    yield row("HestonADI", book, jp.American(), truths, versus)
