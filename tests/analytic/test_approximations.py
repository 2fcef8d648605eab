from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxopt_price as jp
from tests import quantlib
from tests.data import contracts, select, table

WIDE = table("wide")
QUADRATIC, ONE_STEP, TWO_STEPS = ALL = (
    jp.BaroneAdesiWhaley(),
    jp.BjerksundStensland(1993),
    jp.BjerksundStensland(2002),
)


@pytest.mark.parametrize(
    ("method", "column", "engine"),
    [
        (QUADRATIC, "barone_adesi_whaley", ql.BaroneAdesiWhaleyApproximationEngine),
        (ONE_STEP, "bjerksund_stensland_1993", ql.BjerksundStenslandApproximationEngine),
    ],
)
def test_against_the_textbook_and_quantlib(method, column, engine):
    rows = table("textbook")
    np.testing.assert_allclose(jp.price(*contracts(rows), method), rows[column], rtol=0, atol=2e-5)
    expected = quantlib.prices(WIDE, lambda process, _: engine(process))
    answered = np.isfinite(expected)
    assert answered.mean() > 0.9
    found = np.asarray(jp.price(*contracts(WIDE), method))
    np.testing.assert_allclose(found[answered], expected[answered], rtol=0, atol=2e-4)


def two_step_strategy(spot, rate, carry, vol, expiry):
    """A call struck at 1 and exercised at the 2002 triggers, by Crank-Nicolson in log spot."""
    beta = 0.5 - carry / vol**2 + np.sqrt((carry / vol**2 - 0.5) ** 2 + 2 * rate / vol**2)
    first, last = max(1, rate / (rate - carry)), beta / (beta - 1)
    split = (5**0.5 - 1) / 2 * expiry
    x, values = np.array([-50.0, 0.0]), np.zeros(2)
    for time, length in ((split, expiry - split), (expiry, split)):
        h = -(carry * time + 2 * vol * time**0.5) / ((last - first) * first)
        top = np.log(first + (last - first) * -np.expm1(h))
        grid = np.linspace(np.log(spot) - 6 * vol * expiry**0.5, top, 500)
        values = np.where(grid < x[-1], np.interp(grid, x, values), np.expm1(grid))
        x, dx = grid, grid[1] - grid[0]
        up, down = (np.eye(500, k=k) for k in (1, -1))
        change = vol**2 / 2 * (up + down - 2 * np.eye(500)) / dx**2 - rate * np.eye(500)
        change += (carry - vol**2 / 2) * (up - down) / (2 * dx)
        change[[0, -1]] = 0
        half = change * length / 1024
        step = np.linalg.solve(np.eye(500) - half, np.eye(500) + half)
        for _ in range(512):
            values = step @ values
    return np.interp(np.log(spot), x, values)


def test_2002_is_the_value_of_its_strategy():
    # The last case reflects its paths with weights of e^40, which a plain bivariate CDF ruins.
    cases = [(1.0, 0.05, -0.04, 0.3, 1.0), (1.3, 0.1, 0.03, 0.2, 3.0), (1.4, 0.12, 0.06, 0.03, 5.0)]
    spot, rate, carry, vol, expiry = np.array(cases).T
    found = jp.price(
        jp.Option(strike=np.ones(3), expiry=expiry, is_call=True),
        jp.Market(spot=spot, rate=rate, dividend_yield=rate - carry, vol=vol),
        TWO_STEPS,
    )
    np.testing.assert_allclose(found, [two_step_strategy(*case) for case in cases], atol=1e-5)


@pytest.mark.parametrize("method", [ONE_STEP, TWO_STEPS])
def test_triggers_give_lower_bounds(method):
    error = np.asarray(jp.price(*contracts(WIDE), method)) - WIDE["price"]
    assert error.max() < 1e-5 and np.quantile(error, 0.1) > -0.06


@pytest.mark.parametrize("method", ALL)
def test_degenerate_contracts_are_exact(method):
    rows = table("edge_cases")
    exact = ("negative rate", "rate next", "tiny vol", "zero vol", "expiry now", "zero spot")
    rows = select(rows, np.array([case.startswith(exact) for case in rows["case"]]))
    np.testing.assert_allclose(jp.price(*contracts(rows), method), rows["price"], atol=1e-3)
    # Vanishing vol, where the best date lies between now and expiry.
    option = jp.Option(strike=120.0, expiry=40.0, is_call=False)
    market = jp.Market(spot=100.0, rate=0.01, dividend_yield=0.5, vol=np.array([1e-5, 1e-6, 1e-9]))
    np.testing.assert_allclose(jp.price(option, market, method), 108.98091, atol=0.01)


def test_the_critical_spot_is_where_the_price_meets_the_payoff():
    option, market = contracts(select(table("textbook"), slice(0, 30)))
    critical = np.asarray(jp.evaluate(option, market, QUADRATIC).critical_spot)
    side = np.where(option.is_call, 1, -1)
    for distance, low, high in ((1e-4, 0, 1e-5), (0.05, 1e-4, 1)):
        spot = critical * (1 - side * distance)
        price = jp.price(option, replace(market, spot=spot), QUADRATIC)
        time_value = np.asarray(price) - side * (spot - option.strike)
        assert low < time_value.min() and time_value.max() < high


def test_second_derivatives_pass_through_the_critical_spot():
    option, market = contracts(select(table("textbook"), slice(12, 28)))

    def price(shift):
        return jp.price(option, replace(market, vol=market.vol + shift), QUADRATIC)

    expected = (price(1e-4) - 2 * price(0.0) + price(-1e-4)) / 1e-8
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(price))(0.0), expected, atol=1e-3)


@pytest.mark.parametrize("method", ALL)
def test_refusals(method):
    option, market = contracts(table("two_boundaries"))
    with pytest.raises(ValueError, match="two exercise boundaries"):
        jp.price(option, market, method)
    with pytest.raises(jp.UnsupportedError, match="FiniteDifference"):
        jp.price(*contracts(table("cash_dividends")), method)
    with pytest.raises(jp.UnsupportedError, match="BlackScholes"):
        jp.price(replace(option, exercise=jp.European()), market, method)
