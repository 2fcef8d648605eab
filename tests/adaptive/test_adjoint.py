"""The slopes from the transposed march, on a CPU and in the program for an accelerator."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from benchmarks.books import with_dividends
from tests.accelerator import for_cuda, launches, nodes_ratio
from tests.data import bucket_misses, contracts, errors, select, table

pytestmark = pytest.mark.slow


def misses(rows, found):
    slopes = found.rate.rates, found.vol.vols, found.dividends.amounts, found.dividend_yield
    return bucket_misses(rows, *slopes)


@pytest.mark.optimised
def test_buckets_meet_the_reference_and_add_up_to_the_greeks(widened):
    rows = table("buckets")
    option, market = contracts(rows)
    market = widened(market)
    found, greeks = jp.sensitivities(option, market), jp.greeks(option, market)
    assert misses(rows, found).max() < 1
    # Dividends of zero get dates of their own when their slopes are wanted, but these have none.
    np.testing.assert_allclose(found.spot, greeks.delta, atol=1e-9)
    np.testing.assert_allclose(found.vol.vols.sum(axis=1), greeks.vega, atol=1e-7)
    np.testing.assert_allclose(found.rate.rates.sum(axis=1), greeks.rho, atol=1e-7)

    # So fine a march fills hundreds of pages, which are recomputed from two levels of checkpoints.
    fine = jp.sensitivities(option, market, jp.AdaptiveGrid(4.0))
    assert misses(rows, fine).max() < 0.5

    # A bad contract leaves NaN on the tape, which the next one must not see.
    spoiled = replace(option, strike=np.where(np.arange(50) % 3, option.strike, np.nan))
    vegas = jp.sensitivities(spoiled, market).vol.vols
    expected = np.where(np.isnan(spoiled.strike)[:, None], np.nan, found.vol.vols)
    np.testing.assert_array_equal(vegas, expected)


def test_second_derivatives_inside_a_scan():
    put = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    market = jp.Market(spot=100.0, rate=0.05, vol=0.25, dividends=jp.CashDividends([0.5], [2.0]))

    def value(x):
        def add(total, weight):
            return total + weight * jp.price(put, replace(market, spot=x[0], vol=x[1])), None

        return jax.lax.scan(add, 0.0, np.array([0.25, 0.75]))[0]

    (gamma, vanna), (mirrored, volga) = jax.jit(jax.hessian(value))(np.array([100.0, 0.25]))
    spots, vols = 100 + np.array([[-1.0], [0], [1]]), 0.25 + np.array([-0.01, 0, 0.01])
    prices = jp.price(put, replace(market, spot=spots, vol=vols), jp.AdaptiveGrid(3.0))
    assert gamma == pytest.approx(np.diff(prices[:, 1], 2)[0], abs=2e-4)
    crossed = (prices[2, 2] - prices[2, 0] - prices[0, 2] + prices[0, 0]) / 0.04
    np.testing.assert_allclose([vanna, mirrored], crossed, atol=0.02)
    assert volga == pytest.approx(np.diff(prices[1], 2)[0] / 1e-4, abs=1)


def test_the_memory_of_a_gradient_is_bounded():
    times = np.linspace(1 / 6, 2, 12)
    curve = jp.RateCurve(times, 0.03 + 0 * times)
    paid = jp.CashDividends(0.1 + np.arange(8) / 4, np.ones(8))
    market = jp.Market(
        spot=100.0, rate=curve, dividend_yield=curve, vol=jp.VolCurve(times, times), dividends=paid
    )

    def value(market, strikes):
        return jp.price(jp.Option(strike=strikes, expiry=1.0, is_call=False), market).sum()

    program = jax.jit(jax.grad(value)).lower(market, np.ones(100_000)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e9


def test_the_accelerators_price_wastes_little():
    book = with_dividends(256)
    book["vol"][7] = np.nan
    inputs = contracts(book)
    program = for_cuda(jp.price, *inputs)
    np.testing.assert_allclose(program()[0], jp.price(*inputs), atol=1e-9)
    assert launches(program) < 4000
    assert nodes_ratio(*inputs) < 3


def test_the_accelerators_adjoint_in_single_precision():
    rows = table("buckets")
    rows = select(rows, [*range(50), 0])
    rows["strike"][50] = np.nan

    def slopes(option, market):
        found = jp.sensitivities(option, market)
        return found.rate.rates, found.vol.vols, found.dividends.amounts, found.dividend_yield

    with jax.enable_x64(False):
        found = for_cuda(slopes, *contracts(rows))()
    assert all(x.dtype == np.float32 and np.isnan(x[50]).all() for x in found)
    assert bucket_misses(rows, *found)[:50].max() < 1


def test_the_accelerators_price_in_single_precision():
    rows = table("stock_options")
    with jax.enable_x64(False):
        (prices,) = for_cuda(jp.price, *contracts(rows))()
    assert prices.dtype == np.float32 and errors(prices, rows["price"])[1] < 1e-3


def test_the_accelerators_ladder():
    option, market = contracts(with_dividends(8))
    market.dividends.times[0, 0], spots = 1e-5, np.array([50.0, 99, 100, 150])
    rows = jax.tree.map(np.asarray, (jp.AdaptiveGrid(np.ones(8)), option, market))
    (ladder,) = for_cuda(lambda *x: x[0].ladder(*x[1:]), *rows, np.tile(spots, (8, 1)))()
    each = jp.price(option, replace(market, spot=spots[:, None]))
    np.testing.assert_allclose(ladder, each.T, atol=1e-3)


@pytest.mark.parametrize("x64", [True, False])
def test_the_accelerators_greeks(x64):
    rows = select(table("stock_options"), slice(0, None, 3))
    with jax.enable_x64(x64):
        program = for_cuda(jp.greeks, *contracts(rows))
        found = jp.Greeks(**dict(zip(jp.Greeks.__annotations__, program(), strict=False)))
        if x64:
            assert launches(program) < 2 * launches(for_cuda(jp.price, *contracts(rows)))
    # A hedge needs vega and rho to a percent, or to a twentieth of a cent for a point.
    for name in ("vega", "rho"):
        misses = abs(getattr(found, name) - rows[name]) / (0.05 + 0.01 * abs(rows[name]))
        assert np.mean(misses < 1) > 0.99 and misses.max() < 3, name
    np.testing.assert_allclose(found.delta, rows["delta"], atol=2e-4)
