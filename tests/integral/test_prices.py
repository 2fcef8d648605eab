import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxopt_price as jp
from benchmarks.books import random_book
from tests import quantlib
from tests.data import contracts, errors, extreme_book, select, table

HIGH = jp.IntegralEquation("high")


@pytest.mark.parametrize(
    ("accuracy", "name", "bounds"),
    [
        # The first four are the errors of QuantLib's fast and accurate schemes.
        ("fast", "put_grid", (4.4e-5, 9.7e-4)),
        ("fast", "wide", (8.9e-4, 1.5e-2)),
        ("standard", "put_grid", (3.1e-6, 1.1e-4)),
        ("standard", "wide", (2.1e-5, 4.1e-4)),
        ("high", "put_grid", (2e-7, 2e-6)),
        ("high", "wide", (1e-6, 2e-5)),
        ("high", "textbook", (1e-6, 2e-6)),
    ],
)
@pytest.mark.optimised
def test_reference_tables(accuracy, name, bounds):
    rows = table(name)
    prices = jp.price(*contracts(rows), jp.IntegralEquation(accuracy))
    np.testing.assert_array_less(errors(prices, rows["price"]), bounds)


@pytest.mark.parametrize(("accuracy", "scheme"), [("fast", "fast"), ("standard", "accurate")])
@pytest.mark.slow
def test_no_worse_than_quantlib_on_fresh_contracts(accuracy, scheme):
    rows = random_book(500, seed=7)
    truth = quantlib.prices(rows, quantlib.fixed_point("highPrecision"))
    peer = errors(quantlib.prices(rows, quantlib.fixed_point(scheme)), truth)
    ours = errors(jp.price(*contracts(rows), jp.IntegralEquation(accuracy)), truth)
    np.testing.assert_array_less(ours, peer)


def test_edge_cases_through_the_default():
    rows = table("edge_cases")
    for part in (rows["dividend_times"] == "", rows["dividend_times"] != ""):
        some = select(rows, part)
        np.testing.assert_array_less(
            abs(jp.price(*contracts(some)) - some["price"]), some["tolerance"]
        )


@pytest.mark.optimised
def test_two_boundaries_mixed_into_a_batch():
    two, wide = table("two_boundaries"), table("wide")
    order = np.random.default_rng(0).permutation(240)
    rows = {key: np.concatenate([two[key], wide[key][:120]])[order] for key in two}
    prices = np.asarray(jp.price(*contracts(rows)))
    assert errors(prices, rows["price"])[1] < 4e-4
    alone = jp.price(*contracts(select(wide, slice(120))))
    np.testing.assert_allclose(prices[np.argsort(order)][120:], alone, rtol=1e-11)


def test_a_long_life_reaches_the_perpetual_put():
    rate, vol = np.meshgrid([0.3, 0.5], [0.001, 0.05, 0.5, 3.0])
    power = 2 * rate / vol**2
    edge = 100 * power / (1 + power)
    option = jp.Option(strike=100.0, expiry=50.0, is_call=False)
    market = jp.Market(spot=100.0, rate=rate, vol=vol)
    np.testing.assert_allclose(
        jp.price(option, market), (100 - edge) * (edge / 100) ** power, atol=5e-4
    )


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_finite_and_above_its_bounds_over_the_whole_range(x64):
    rows = extreme_book(30_000, seed=1)
    # Both rates negative means a grid solve, so only a sample of those rows stays.
    slow = (rows["rate"] < 0) & (rows["dividend_yield"] < 0)
    rows = select(rows, np.argsort(slow)[: (~slow).sum() + (32 if x64 else 0)])
    european = np.asarray(jp.price(*contracts(rows, jp.European())))
    intrinsic = np.where(rows["type"] == "call", 1, -1) * (rows["spot"] - rows["strike"])
    with jax.enable_x64(x64):
        result = jp.greeks(*contracts(rows))
    assert np.isfinite(jax.tree.leaves(result)).all()
    slack = (1e-14 if x64 else 1e-5) * (european + rows["spot"] + 100)
    assert np.all(np.asarray(result.price) >= np.maximum(european, intrinsic) - slack)


def test_the_default_stays_accurate_over_the_whole_range():
    rows = extreme_book(20_000, seed=2)
    rows = select(rows, (rows["rate"] >= 0) | (rows["dividend_yield"] >= 0))
    error = abs(jp.price(*contracts(rows)) - jp.price(*contracts(rows), HIGH))
    assert np.max(error / np.maximum(rows["spot"], 100)) < 3e-5


def test_float32():
    rows = table("wide")
    with jax.enable_x64(False):
        assert errors(jp.greeks(*contracts(rows)).price, rows["price"])[1] < 2e-3


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.floats(0.01, 10), st.floats(0, 0.2), st.floats(-0.05, 0.2), st.floats(0.02, 2), st.booleans()
)
def test_no_arbitrage(expiry, rate, dividend_yield, vol, is_call):
    strikes = np.linspace(40, 220, 37)
    option = jp.Option(strike=strikes, expiry=[[expiry], [1.1 * expiry], [expiry]], is_call=is_call)
    market = jp.Market(
        spot=100.0, rate=rate, dividend_yield=dividend_yield, vol=[[vol], [vol], [1.1 * vol]]
    )
    base, longer, wilder = np.asarray(jp.price(option, market))
    assert np.all(np.diff(base) * (-1 if is_call else 1) > -2e-4)
    assert np.all(np.diff(base, 2) > -5e-4)
    assert np.all(np.minimum(longer, wilder) > base - 2e-4)
