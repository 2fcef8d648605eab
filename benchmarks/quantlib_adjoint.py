"""QuantLib's adjoint build, an optional peer: `pip install ".[adjoint-peer]"`."""

import math
import time

import QuantLib_Risks as ql
from xad import math as active_math
from xad.adj_1st import Tape

TODAY = ql.Date(2, 1, 2025)
# QuantLib's dates are whole days, so each of our years is stretched to this many of its own.
STRETCH = 40


def _date(years):
    return TODAY + round(365 * STRETCH * years)


def _discounts(times, rates):
    factors = [active_math.exp(-rate * float(t)) for t, rate in zip(times, rates, strict=True)]
    dates = [TODAY, *map(_date, times)]
    curve = ql.DiscountCurve(dates, [ql.Real(1.0), *factors], ql.Actual365Fixed())
    curve.enableExtrapolation()
    return ql.YieldTermStructureHandle(curve)


def _option(terms, times, x, steps):
    ql.Settings.instance().evaluationDate = TODAY
    dates, vols = list(map(_date, times["vols"])), [vol / math.sqrt(STRETCH) for vol in x["vols"]]
    vol = ql.BlackVarianceCurve(TODAY, dates, vols, ql.Actual365Fixed())
    vol.enableExtrapolation()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(x["spot"][0])),
        *(_discounts(times[name], x[name]) for name in ("yields", "rates")),
        ql.BlackVolTermStructureHandle(vol),
    )
    strike, expiry, is_call = terms
    paid = zip(times["amounts"], x["amounts"], strict=True)
    dividends = [ql.FixedDividend(amount, _date(t)) for t, amount in paid if 0 < t <= expiry]
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, _date(expiry)))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, dividends, steps, steps))
    return option


def price_seconds(terms, times, inputs, steps):
    """The time of one contract's price, with nothing recorded."""
    x = {name: [ql.Real(float(v)) for v in values] for name, values in inputs.items()}
    option, start = _option(terms, times, x, steps), time.perf_counter()
    option.NPV()
    return time.perf_counter() - start


def slopes(terms, times, inputs, steps):
    """One contract's slopes in the `inputs`, and the time of recording and sweeping back."""
    with Tape() as tape:
        x = {name: [ql.Real(float(v)) for v in values] for name, values in inputs.items()}
        for values in x.values():
            tape.registerInputs(values)
        tape.newRecording()
        option, start = _option(terms, times, x, steps), time.perf_counter()
        value = option.NPV()
        tape.registerOutput(value)
        value.derivative = 1.0
        tape.computeAdjoints()
        seconds = time.perf_counter() - start
        return {name: [v.derivative for v in values] for name, values in x.items()}, seconds
