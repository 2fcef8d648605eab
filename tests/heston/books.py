"""Tables of contracts under Heston's model, for the tests and the benchmark."""

from dataclasses import fields

import numpy as np

import jaxopt_price as jp

PARAMETERS = [field.name for field in fields(jp.Heston)]
# Clarke and Parrott's American puts, as valued by Fang and Oosterlee (2011).
PUBLISHED_PUTS = np.array([2.000000, 1.107621, 0.520030, 0.213677, 0.082044])


def book(**columns):
    """Puts at the money for a year, unless the columns say otherwise."""
    usual = {"type": "put", "spot": 100.0, "strike": 100.0, "expiry": 1.0, "vol": 1.0}
    columns = usual | {"rate": 0.0, "dividend_yield": 0.0} | columns
    return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))


def published_book(v0=0.0625):
    model = {"v0": v0, "kappa": 5.0, "theta": 0.16, "sigma": 0.9, "rho": 0.1}
    return book(spot=np.arange(8.0, 13), strike=10.0, expiry=0.25, rate=0.1, **model)


def random_book(count, longest, most_sigma, most_rho, seed=0):
    draw = np.random.default_rng(seed).uniform

    def between(low, high):
        return np.exp(draw(np.log(low), np.log(high), count))

    expiry, v0, theta = between(1 / 365, longest), between(0.01, 0.4), between(0.01, 0.3)
    return book(
        type=np.where(draw(size=count) < 0.5, "call", "put"),
        strike=100 * np.exp(draw(-2, 2, count) * np.minimum(np.sqrt(v0 * expiry), 0.5)),
        expiry=expiry,
        rate=draw(0, 0.07, count),
        dividend_yield=draw(0, 0.03, count),
        v0=v0,
        kappa=between(0.2, 10),
        theta=theta,
        sigma=draw(0.05, most_sigma, count),
        rho=np.clip(draw(-1.1, 1.1, count), -1, 1) * most_rho,
    )


def contracts(rows, exercise):
    option = jp.Option(
        strike=rows["strike"],
        expiry=rows["expiry"],
        is_call=rows["type"] == "call",
        exercise=exercise,
    )
    given = {name: rows[name] for name in ("spot", "rate", "dividend_yield")}
    return option, jp.Market(**given, vol=jp.Heston(*(rows[name] for name in PARAMETERS)))
