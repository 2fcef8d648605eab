"""A bad or expired row keeps its NaN to itself, and an expiry within rounding of zero is zero."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_price as jp
from tests.test_every_method import CASES, USUAL, inputs

# A good row, and then one that has expired, one with a bad strike and one with a NaN.
STRIKES, EXPIRIES = np.array([100.0, 100, -5, np.nan]), np.array([1.0, -0.1, 1, 1])
EUROPEAN = jp.Option(strike=STRIKES, expiry=EXPIRIES, is_call=False, exercise=jp.European())
GOOD = replace(EUROPEAN, strike=100.0, expiry=1.0)
MARKET = jp.Market(spot=100.0, rate=0.05, vol=0.2)
MASKS = {
    "nansum": jnp.nansum,
    "one row": lambda x: x.ravel()[0],
    "where": lambda x: jnp.where(x == x, x, 0).sum(),
    "squared first": lambda x: jnp.nanmean((x - 3) ** 2),
}
ORDERS = [
    jax.grad,
    jax.jacfwd,
    jax.hessian,
    lambda f: jax.grad(jax.grad(f)),
    lambda f: jax.grad(jax.jacfwd(f)),
]


def assert_trees_close(found, expected, **tolerances):
    for x, y in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(x, y, equal_nan=False, **tolerances)


def slopes_in_vol(fn):
    return [order(fn)(0.2) for order in ORDERS]


def put(vol, option=EUROPEAN):
    return jp.price(option, replace(MARKET, vol=vol))


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
@pytest.mark.slow
def test_masked_rows_add_nothing_to_any_order_of_slope(mask):
    def one_by_one(vol):
        def row(terms):
            return put(vol, replace(GOOD, strike=terms[0], expiry=terms[1]))

        return jax.vmap(row)((STRIKES, EXPIRIES)), lax.map(row, (STRIKES, EXPIRIES))

    expected = slopes_in_vol(lambda vol: mask(put(vol, GOOD)))
    assert_trees_close(slopes_in_vol(lambda vol: mask(put(vol))), expected)
    both = slopes_in_vol(lambda vol: sum(map(mask, one_by_one(vol))) / 2)
    assert_trees_close(both, expected)


def test_a_bad_rows_own_slopes_stay_nan():
    def own(strike, expiry):
        return slopes_in_vol(lambda vol: put(vol, replace(GOOD, strike=strike, expiry=expiry)))

    assert np.isnan(jax.vmap(own)(STRIKES, EXPIRIES)).tolist() == [[False, True, True, True]] * 5
    assert np.isnan(slopes_in_vol(lambda vol: put(vol).sum())).all()
    jacobian = jax.jacrev(put)(np.full(4, 0.2))
    assert_allclose(jacobian, np.diag([jp.greeks(GOOD, MARKET).vega, np.nan, np.nan, np.nan]))


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, id=k, marks=() if k in USUAL else pytest.mark.slow) for k, x in CASES.items()],
)
def test_every_method_keeps_bad_rows_out_of_a_gradient(case):
    """The last two rows expire now, one of them by rounding, and are so deep that delta is ±1."""
    option, market = inputs(*case.home)
    side = 1 if option.is_call[0] else -1
    strikes = np.append(STRIKES, [97.0 - 20 * side] * 2)
    expiries = np.append(EXPIRIES, [0, -1e-16])
    market = replace(market, spot=97.0)

    @jax.jit
    def slopes(strike, expiry):
        def total(market):
            rows = replace(option, strike=strike, expiry=expiry, is_call=side > 0)
            prices = jp.price(rows, market, case.method)
            return jnp.nansum(prices), prices

        return jax.grad(total, has_aux=True)(market)

    found, prices = slopes(strikes, expiries)
    assert_allclose(prices[1:], [np.nan] * 3 + [20, 20], rtol=1e-9)
    good = jax.tree.map(lambda x: x / 6, slopes(np.full(6, 100.0), np.ones(6))[0])
    assert_trees_close(found, replace(good, spot=good.spot + 2 * side), rtol=1e-6, atol=1e-6)


SMALL_GRID = jp.FiniteDifference(space_steps=40, time_steps=8, richardson=False)
FUNCTIONS = {
    "greeks": lambda option, market: jp.greeks(option, market).delta,
    "sensitivities": lambda option, market: jp.sensitivities(option, market).vol,
    "evaluate": lambda option, market: jp.evaluate(option, market).price,
    "implied_vol": lambda option, market: jp.implied_vol(6.0, american(option), market).vol,
    "exercise_boundary": lambda x, market: jp.exercise_boundary(american(x), market, [0.5]),
    "value_surface": lambda *args: jp.value_surface(*args, SMALL_GRID).values,
}


def american(option):
    return replace(option, exercise=jp.American())


@pytest.mark.parametrize("fn", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.slow
def test_every_function_keeps_bad_rows_out_of_a_gradient(fn):
    @jax.jit
    def slopes(strike, expiry):
        def total(spot, rate, vol):
            market = jp.Market(spot=spot, rate=rate, vol=vol)
            return jnp.nansum(fn(replace(GOOD, strike=strike, expiry=expiry), market) ** 2)

        return jnp.array(jax.grad(total, (0, 1, 2))(100.0, 0.05, 0.2))

    good = slopes(np.full(4, 100.0), np.ones(4)) / 4
    assert_trees_close(slopes(STRIKES, EXPIRIES), good, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_vol_that_was_not_found_has_slopes_of_zero():
    def vols(spot, rate, quote):
        market = jp.Market(spot=spot, rate=rate)
        return jp.implied_vol(quote, american(EUROPEAN), market).vol.sum()

    slopes = np.array(jax.grad(vols, (0, 1, 2))(*np.outer([100, 0.05, 6], np.ones(4))))
    assert (slopes[:, 0] > 0).all() and (slopes[:, 1:] == 0).all()


@pytest.mark.slow
def test_a_function_that_closes_over_many_numbers_is_not_spoilt():
    """These are too many for each row to have its own slopes in them."""

    def value(levels, strike, expiry):
        vol = jp.LocalVol(lambda _, spot, time: levels.mean())
        option = replace(GOOD, strike=strike, expiry=expiry)
        return jp.price(option, replace(MARKET, vol=vol), SMALL_GRID)

    def total(levels):
        mapped = jax.vmap(value, (None, 0, 0))(levels, STRIKES, EXPIRIES)
        prices = jnp.stack([value(levels, STRIKES, EXPIRIES), mapped])
        return jnp.nansum(prices), prices

    slopes, prices = jax.jit(jax.grad(total, has_aux=True))(np.full(1100, 0.2))
    assert np.isnan(prices).tolist() == [[False, True, True, True]] * 2
    assert_allclose(slopes.sum() / 2, jp.greeks(GOOD, MARKET).vega, rtol=0.02)


@pytest.mark.slow
def test_options_on_several_assets_keep_bad_rows_out_of_a_gradient():
    method = jp.LeastSquaresMC(jax.random.key(0), 1024, 4)

    @jax.jit
    @jax.jacrev
    def deltas(spots, strike, expiry):
        option, market = replace(GOOD, strike=strike, expiry=expiry), replace(MARKET, spot=spots)
        return jp.evaluate_multi_asset(option, market, method, on="min").price

    spots = np.array([100.0, 95.0])
    found, good = deltas(spots, STRIKES, EXPIRIES), deltas(spots, np.full(4, 100.0), np.ones(4))
    assert_trees_close(found[0], good[0])
    assert (found[0] < 0).all() and np.isnan(found[1:]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_last_day_of_a_hedge_is_the_expiry(dtype):
    days, day = np.arange(1, 757).astype(dtype), dtype(1 / 252)
    counted_down = np.subtract.accumulate(np.array([1, *[day] * 252], dtype))[-1:]
    left = np.concatenate([days / dtype(252) - days * day, days[:252] * day - days[:252] / 252])
    left = np.concatenate([left, counted_down, np.zeros(1, dtype)])
    assert (left < 0).any() and (left > 0).any()
    option, market = replace(GOOD, expiry=left), replace(MARKET, spot=90.0)
    for found in (jp.greeks(option, market), jax.jit(jp.greeks)(option, market)):
        assert_allclose(found.price, 10, rtol=1e-6)
        assert_allclose(found.delta, -1, rtol=1e-6)
        assert_allclose(found.theta, found.theta[-1], rtol=1e-5, equal_nan=False)
    statuses = jp.implied_vol(dtype(10), option, market).status
    assert (statuses == jp.ImpliedVolStatus.NOT_IDENTIFIABLE).all()


def test_a_time_that_is_more_than_rounding_is_kept():
    second = 1 / (365 * 86_400)
    with pytest.raises(ValueError, match=r"expiry must not be negative.* at index 1"):
        jp.price(replace(GOOD, expiry=[-1e-17, -second]), MARKET)
    with pytest.raises(ValueError, match="expiry must not be negative"):
        jp.price(replace(GOOD, expiry=np.float32([0, -300 * second])), MARKET)
    prices = jp.price(replace(GOOD, expiry=np.float32([second, 1e-8])), MARKET)
    assert_allclose(prices, [100 * 0.2 * np.sqrt(second / (2 * np.pi)), 0], rtol=0.02)


def test_the_boundary_at_a_rounded_expiry_is_the_strike():
    assert_allclose(jp.exercise_boundary(american(GOOD), MARKET, [-1e-17, 0]), 100)
