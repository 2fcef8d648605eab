"""Knock-outs beside QuantLib's tree and closed form, on the reference rows that those take."""

from dataclasses import replace

import numpy as np
import polars as pl
import QuantLib as ql

import jaxopt_price as jp
from tests.data import errors
from tests.exotic.test_barriers import REFERENCE, TODAY, process, reference_inputs

from .measure import ours, peer

_COUNT = 2048


def _theirs(row, engine):
    # QuantLib counts whole days, so the rates and the vol are scaled to a life of one year.
    years, is_down = row["expiry"], row["lower"] is not None
    numbers = row["rate"] * years, row["dividend_yield"] * years, row["vol"] * years**0.5
    side = ql.Option.Call if row["type"] == "call" else ql.Option.Put
    exercise = ql.EuropeanExercise(TODAY + 365)
    if row["exercise"] == "american":
        exercise = ql.AmericanExercise(TODAY, TODAY + 365)
    barrier = (ql.Barrier.DownOut, row["lower"]) if is_down else (ql.Barrier.UpOut, row["upper"])
    option = ql.BarrierOption(
        *barrier, row["rebate"], ql.PlainVanillaPayoff(side, row["strike"]), exercise
    )
    option.setPricingEngine(engine(process(row["spot"], *numbers)))
    return option


def _flat(rows):
    option, market = reference_inputs(rows)
    return option, replace(market, dividends=None)


def _row(name, rows, inputs, call=jp.price, versus=None):
    many = inputs(rows[np.arange(_COUNT) % len(rows)])
    timed = ours(name, lambda: call(*many), _COUNT, versus=versus, repeats=3)
    found, true = call(*many), rows["price" if call is jp.price else "delta"].to_numpy()
    timed.errors["barriers"] = errors(getattr(found, "delta", found)[: len(rows)], true)
    return timed


def run():
    outs = REFERENCE.filter(knock="out")
    unpaid = pl.col("dividend_times").fill_null("") == ""
    simple = outs.filter(unpaid, pl.col("lower").is_null() | pl.col("upper").is_null())
    engines = {
        "european": ("QuantLib closed form", ql.AnalyticBarrierEngine),
        "american": ("QuantLib tree", lambda x: ql.BinomialCRRBarrierEngine(x, 1000, 1000)),
    }
    for exercise, (versus, engine) in engines.items():
        rows = simple.filter(exercise=exercise)
        options = [_theirs(x, engine) for x in rows.iter_rows(named=True)]
        timed = peer(versus, (x.NPV for x in options))
        timed.errors["barriers"] = errors([x.NPV() for x in options], rows["price"].to_numpy())
        yield timed
        yield _row(f"{exercise} knock-out", rows, _flat, versus=versus)
    yield _row("its Greeks", simple.filter(exercise="american"), _flat, jp.greeks)
    for knock in ("out", "in"):
        rows = REFERENCE.filter(exercise="american", knock=knock)
        yield _row(f"every american knock-{knock}", rows, reference_inputs)
