"""The general grid at round values, under each vol model and with two exercise boundaries."""

import jax.numpy as jnp
import pytest

import jaxopt_price as jp
from tests import round_values as rv

ROWS = rv.combinations(rv.VALUES | rv.DATED)
# A nonlinear model's own parameter is zero or of a usual size. These models are slow to price.
COSTLY = rv.combinations(
    rv.VALUES
    | {"strike": (100.0,), "is_call": (False,), "dividend_yield": (0.0,), "size": (0, 1.0)}
)
NEGATIVE = {"rate": (0.0, -0.01, -0.02), "dividend_yield": (0.0, -0.01, -0.02)}


def skew(_, spot, time):
    """Zero at the money, where the vol is the shift alone."""
    return 0.1 * jnp.maximum(1 - spot / 100, 0)


def on_curves(x, vol, exercise=None, model="spot"):
    rates = {name: rv.curve(jp.RateCurve, x, name) for name in ("rate", "dividend_yield")}
    return rv.plain(x, exercise, vol=vol, dividends=rv.dividends(x, model), **rates)


def cost(x):
    return 0.04 * x["vol"] * x["size"]


def local(x):
    return jp.LocalVol(skew, shift=x["vol"])


KINDS = {
    "local": (lambda x: on_curves(x, local(x)), ROWS),
    "local-european": (lambda x: on_curves(x, local(x), jp.European(), "escrowed"), ROWS),
    "normal": (lambda x: on_curves(x, jp.NormalVol(100 * x["vol"])), ROWS),
    "leland": (lambda x: rv.plain(x, vol=jp.Leland(x["vol"], cost(x), 1 / 52)), COSTLY),
    "barles-soner": (lambda x: rv.plain(x, vol=jp.BarlesSoner(x["vol"], x["size"] / 50)), COSTLY),
    "frey-patie": (
        lambda x: rv.plain(x, jp.European(), vol=jp.FreyPatie(x["vol"], cost(x))),
        COSTLY,
    ),
}
CASES = [
    pytest.param(*x, id=k, marks=() if k == "local" else pytest.mark.slow) for k, x in KINDS.items()
]


@pytest.mark.parametrize(("build", "rows"), CASES)
def test_prices_equal_their_neighbours(build, rows):
    rv.assert_continuous(build, rows, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "local-european"])
def test_greeks_and_gradients_are_finite(kind):
    build, rows = KINDS[kind]
    rv.assert_finite(jp.greeks(*build(rows)), rows)
    rv.assert_finite(rv.gradient(*build(rows)), rows)


@pytest.mark.slow
def test_two_boundaries():
    rows = rv.combinations(rv.VALUES | NEGATIVE | {"strike": (100.0,), "expiry": (73 * rv.DAY,)})
    rv.assert_continuous(rv.plain, rows, 1e-4)
    rv.assert_finite(jp.greeks(*rv.plain(rows)), rows)
    rv.assert_finite(rv.gradient(*rv.plain(rows)), rows)
