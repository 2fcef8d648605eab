"""Heston's model at round values: no variance, no reversion, no vol of variance."""

import pytest

import jaxopt_price as jp
from tests import round_values as rv

VALUES = rv.VALUES | {"kappa": (0.0, 2.0), "sigma": (0.0, 0.5)}
PLAIN = rv.combinations(VALUES | {"strike": (100.0,), "rho": (0.0, -1.0)})
DATED = rv.combinations(
    VALUES
    | rv.DATED
    | {"strike": (100.0,), "expiry": (73 * rv.DAY,), "dividend_yield": (0.0,), "rho": (-0.5,)}
)


def model(x):
    return jp.Heston(x["vol"] ** 2, x["kappa"], x["vol"] ** 2, x["sigma"], x["rho"])


def on_curves(x, exercise, dividends):
    rates = {name: rv.curve(jp.RateCurve, x, name) for name in ("rate", "dividend_yield")}
    return rv.plain(x, exercise, vol=model(x), dividends=rv.dividends(x, dividends), **rates)


KINDS = {
    "european": (lambda x: on_curves(x, jp.European(), "escrowed"), DATED),
    "american": (lambda x: rv.plain(x, vol=model(x)), PLAIN),
    "dividend": (lambda x: on_curves(x, jp.American(), "spot"), DATED),
}


@pytest.mark.slow
@pytest.mark.parametrize(("build", "rows"), KINDS.values(), ids=KINDS)
def test_prices_equal_their_neighbours_and_derivatives_are_finite(build, rows):
    # A dividend of zero is padding, and one of 1e-9 gets a date. That changes the time steps, and
    # so the price by a part of the grid's error.
    rv.assert_continuous(build, rows, 2e-3 if build is KINDS["dividend"][0] else 1e-4)
    rv.assert_finite(jp.greeks(*build(rows)), rows)
    rv.assert_finite(rv.gradient(*build(rows)), rows)
