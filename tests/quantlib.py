"""QuantLib, as the independent pricer of the tests and the peer of the benchmarks."""

import numpy as np
import QuantLib as ql

TODAY = ql.Date(2, 1, 2025)
# QuantLib's dates are whole days. Every contract is rescaled to this many, with rates and variance
# scaled to match, which leaves its price unchanged and places dividends to 1/7200 of its life.
DAYS = 7200


def each_row(columns):
    return (
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    )


def time_scale(row):
    return row["expiry"] / (DAYS / 360)


def date(row, years):
    return TODAY + round(DAYS * years / row["expiry"])


def process(row):
    ql.Settings.instance().evaluationDate = TODAY
    count, scale = ql.Actual360(), time_scale(row)

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate * scale), count))

    vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(row["vol"] * scale**0.5), count)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(row["spot"]))),
        curve(row["dividend_yield"]),
        curve(row["rate"]),
        ql.BlackVolTermStructureHandle(vol),
    )


def dividends(row):
    times, amounts = (
        map(float, row[key].split()) for key in ("dividend_times", "dividend_amounts")
    )
    return ql.DividendVector([date(row, t) for t in times], list(amounts))


def instrument(row, engine, exercise="american"):
    """`engine(process, row)` makes the engine; `exercise` is a style or a list of times."""
    if exercise == "american":
        rights = ql.AmericanExercise(TODAY, TODAY + DAYS)
    elif exercise == "european":
        rights = ql.EuropeanExercise(TODAY + DAYS)
    else:
        rights = ql.BermudanExercise(
            sorted({date(row, t) for t in [*exercise, row["expiry"]] if t <= row["expiry"]})
        )
    side = ql.Option.Call if row["type"] == "call" else ql.Option.Put
    option = ql.VanillaOption(ql.PlainVanillaPayoff(side, float(row["strike"])), rights)
    option.setPricingEngine(engine(process(row), row))
    return option


def prices(columns, engine, exercise="american"):
    """A price for each row of a table; NaN where QuantLib refuses."""

    def value(row):
        try:
            return instrument(row, engine, exercise).NPV()
        except RuntimeError:
            return np.nan

    return np.array([value(row) for row in each_row(columns)])


def fixed_point(scheme):
    """`QdFpAmericanEngine`, with the scheme "fast", "accurate" or "highPrecision"."""
    chosen = getattr(ql.QdFpAmericanEngine, f"{scheme}Scheme")()
    return lambda process, row: ql.QdFpAmericanEngine(process, chosen)


def heston_model(row):
    """For a row with the five parameters as columns. Its `vol` is not used."""
    flat, scale = process(row), time_scale(row)
    scaled = (float(row[name] * scale) for name in ("v0", "kappa", "theta", "sigma"))
    spot = ql.QuoteHandle(ql.SimpleQuote(float(row["spot"])))
    return ql.HestonModel(
        ql.HestonProcess(
            flat.riskFreeRate(), flat.dividendYield(), spot, *scaled, float(row["rho"])
        )
    )


def exact_heston(process, row):
    """Adaptive quadrature. The engine's default, and its control variates, can be out by 1e-4."""
    # QuantLib 1.40 has the longer name only.
    rules = getattr(ql, "FourierIntegration", None) or ql.AnalyticHestonEngine_Integration
    rule = rules.gaussLobatto(1e-14, 1e-14, 1_000_000)
    return ql.AnalyticHestonEngine(heston_model(row), ql.AnalyticHestonEngine.Gatheral, rule, 1e-20)


def bates_model(row):
    """As `heston_model`, with the columns `intensity`, `jump_mean` and `jump_vol`."""
    flat, scale = process(row), time_scale(row)
    scaled = (float(row[name] * scale) for name in ("v0", "kappa", "theta", "sigma"))
    jumps = float(row["intensity"] * scale), float(row["jump_mean"]), float(row["jump_vol"])
    market = (
        flat.riskFreeRate(),
        flat.dividendYield(),
        ql.QuoteHandle(ql.SimpleQuote(float(row["spot"]))),
    )
    return ql.BatesModel(ql.BatesProcess(*market, *scaled, float(row["rho"]), *jumps))


def exact_bates(process, row):
    return ql.BatesEngine(bates_model(row), 1e-12, 1_000_000)
