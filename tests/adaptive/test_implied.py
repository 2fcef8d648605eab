"""A status must be true."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price import ImpliedVolStatus as Status
from jaxopt_price.implied.guess import Neighbour
from jaxopt_price.implied.problem import Quote, pose
from jaxopt_price.implied.vol import implied_near
from jaxopt_price.runtime.batch import map_rows
from tests.data import contracts, table

pytestmark = pytest.mark.optimised


def dividends(times, amounts):
    """As wide as those of the reference table, whose programs they then share."""
    lists = np.broadcast_arrays(times, amounts)
    room = [(0, 0)] * (lists[0].ndim - 1) + [(0, 8 - lists[0].shape[-1])]
    return jp.CashDividends(*(np.pad(x, room) for x in lists))


def test_a_price_that_falls_with_vol():
    put = jp.Option(strike=300.0, expiry=1.0, is_call=False)
    large = dividends(np.array([31, 121, 212, 304]) / 365, 50.0)
    market = jp.Market(spot=200.0, rate=0.05, vol=[0.1, 0.2, 3.0, 0.8, 1.2], dividends=large)
    result = jp.implied_vol(jp.price(put, market), put, market)
    np.testing.assert_allclose(result.vol[:3], market.vol[:3], atol=1e-6)
    # On either side of the lowest price, two plausible vols fit.
    assert result.status[3:].tolist() == [Status.NOT_IDENTIFIABLE] * 2
    assert jp.implied_vol([240.0, 99.0], put, market).status.tolist() == [Status.BELOW_BOUND] * 2


def test_no_vol_where_vega_is_nil():
    call = jp.Option(strike=[80.0, 84.25, 85.0], expiry=1.0, is_call=True)
    market = jp.Market(
        spot=100.0, rate=0.04, dividends=dividends([[24 / 8760], [1 / 8760], [1 / 8760]], 10.0)
    )
    result = jp.implied_vol([20.00877, 15.750385, 15.014937], call, market)
    assert result.status.tolist() == [Status.NOT_IDENTIFIABLE, Status.NOT_IDENTIFIABLE, Status.OK]
    assert result.vol[2] == pytest.approx(0.3, abs=1e-4)


def test_our_own_prices_are_never_out_of_bounds_and_a_vol_is_within_a_point():
    rng, size = np.random.default_rng(4), 600
    expiry, vol = np.exp(rng.uniform(np.log([0.003, 0.05]), np.log([3, 1.5]), (size, 2))).T
    times = np.sort(rng.random((size, 4)) ** 2) * expiry[:, None]
    amounts = np.exp(rng.uniform(np.log(0.1), np.log(25), (size, 1)))
    option = jp.Option(
        strike=100 * np.exp(rng.normal(0, 0.4, size)), expiry=expiry, is_call=rng.random(size) < 0.5
    )
    market = jp.Market(spot=100.0, rate=0.04, vol=vol, dividends=dividends(times, amounts))
    own = jp.implied_vol(jp.price(option, market), option, market)
    assert set(own.status.tolist()) == {Status.OK, Status.NOT_IDENTIFIABLE}
    result = jp.implied_vol(jp.price(option, market, jp.AdaptiveGrid(3.0)), option, market)
    found = result.status == Status.OK
    rises = jp.price(option, replace(market, vol=vol + 0.01)) - jp.price(option, market)
    assert found[(rises > 0.01) & (amounts[:, 0] < 3)].all()
    np.testing.assert_allclose(result.vol[found], vol[found], atol=0.01)


def test_a_neighbour_changes_the_vol_by_less_than_the_methods_error():
    option, market = contracts(table("cash_dividends"))
    middle, ask = (jp.price(option, replace(market, vol=market.vol + h)) for h in (0, 0.01))
    first, vega = implied_near(middle, Neighbour(), option, market, None)
    result, _ = implied_near(ask, Neighbour(middle, first.vol, vega), option, market, None)
    np.testing.assert_allclose(result.vol, jp.implied_vol(ask, option, market).vol, atol=3e-5)


@pytest.mark.slow
def test_its_slope_in_the_quote_is_one_over_vega_and_no_nan_is_seen():
    put = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    market = jp.Market(spot=100.0, rate=0.05, vol=[0.299, 0.301], dividends=dividends([0.5], 2.0))
    low, high = jp.price(put, market)
    with jax.debug_nans(True):
        slope = jax.grad(lambda x: jp.implied_vol(x, put, market).vol)((low + high) / 2)
    assert slope == pytest.approx(0.002 / float(high - low), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [-0.2, -0.03, 0.0, 0.01, 0.1])
def test_an_extrapolated_vol_is_within_the_grids_error(shift):
    option, market = contracts(table("cash_dividends"))
    middle, fine = jp.greeks(option, market), jp.AdaptiveGrid(2.0)
    vol = market.vol * (1 + shift)
    # The change in price comes from a finer grid, so that it is not the default's own noise.
    quote = middle.price + (
        jp.price(option, replace(market, vol=vol), fine) - jp.price(option, market, fine)
    )
    near = Neighbour(middle.price, market.vol, middle.vega)
    found, _ = implied_near(quote, near, option, market, None, extrapolate=True)
    searched, _ = implied_near(quote, near, option, market, None)
    np.testing.assert_array_equal(found.status, searched.status)
    np.testing.assert_allclose(found.vol, searched.vol, atol=2e-4)
    args = jp.AdaptiveGrid(), option, market, Quote(quote, near, extrapolate=True)
    skipped = ~np.asarray(map_rows(pose, args, 128).wanted) & (found.status == Status.OK)
    assert skipped.mean() > (0.3 if abs(shift) < 0.05 else 0.05)
    np.testing.assert_allclose(found.vol[skipped], vol[skipped], atol=2e-4)
    assert (abs(found.vol - vol) * middle.vega / option.strike)[skipped].max() < 5e-6
