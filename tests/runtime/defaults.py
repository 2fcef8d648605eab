"""A put for each default method."""

import jaxopt_price as jp

HESTON = jp.Heston(0.09, 2.0, 0.06, 0.5, -0.6)
KINDS = {
    "european": {"exercise": jp.European()},
    "american": {},
    "dividends": {"dividends": jp.CashDividends([0.5], [2.0])},
    "nonlinear": {"vol": jp.Leland(0.3, 0.01, 0.02)},
    "heston": {"vol": HESTON},
    "heston, european": {"vol": HESTON, "exercise": jp.European()},
}


def put(kind, spot, vol=0.3):
    fields = dict(KINDS[kind])
    exercise = fields.pop("exercise", jp.American())
    option = jp.Option(strike=100.0, expiry=1.0, is_call=False, exercise=exercise)
    return option, jp.Market(spot=spot, rate=0.05, **{"vol": vol} | fields)
