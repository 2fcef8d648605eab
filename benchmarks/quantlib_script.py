"""What a QuantLib user would write for a chain: `price CHAIN` or `iv CHAIN CURVE DIVIDENDS`.

It does less than our commands: prices without Greeks, and the vol of the mid alone.
"""

import contextlib
import csv
import sys

import QuantLib as ql


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def main(job, chain, curve=None, dividends=None):
    rows, count, day = read(chain), ql.Actual365Fixed(), ql.DateParser.parseISO
    today = ql.Settings.instance().evaluationDate = day(rows[0]["date"])
    rates, vol = ql.FlatForward(today, 0.04, count), ql.SimpleQuote(0.3)
    if job == "iv":
        pillars = read(curve)
        dates = [today + ql.Period(x["tenor"]) for x in pillars]
        zeros = [float(x["rate"].rstrip("%")) / (100 if "%" in x["rate"] else 1) for x in pillars]
        rates = ql.ZeroCurve([today, *dates], [zeros[0], *zeros], count)
        paid = [(day(x["ex_date"]), float(x["amount"])) for x in read(dividends)]
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(rows[0]["stockPrice"]))),
        ql.YieldTermStructureHandle(rates),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(vol), count)
        ),
    )
    fast = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.fastScheme())
    for row in rows:
        side, expiry = (
            ql.Option.Call if row["type"] == "call" else ql.Option.Put,
            day(row["expiration"]),
        )
        payoff = ql.PlainVanillaPayoff(side, float(row["strike"]))
        option, result = ql.VanillaOption(payoff, ql.AmericanExercise(today, expiry)), ""
        with contextlib.suppress(RuntimeError):
            if job == "price":
                vol.setValue(float(row["impliedVolatility"]))
                option.setPricingEngine(fast)
                result = option.NPV()
            else:
                due = [x for x in paid if x[0] <= expiry]
                schedule = ql.DividendVector([x for x, _ in due], [x for _, x in due])
                mid = (float(row["bid"] or 0) + float(row["ask"] or 0)) / 2
                result = option.impliedVolatility(mid, process, schedule)
        print(row["contractSymbol"], result, sep=",")


if __name__ == "__main__":
    main(*sys.argv[1:])
