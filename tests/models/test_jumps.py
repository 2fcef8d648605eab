"""Jumps on the grids and in simulations."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_price as jp
from tests import round_values as rv
from tests.data import select, table

from . import books

# Toivanen (2008), "Numerical valuation of European and American options under Kou's
# jump-diffusion model": puts at three spots.
KOU = jp.Market(
    spot=np.array([90.0, 100, 110]),
    rate=0.05,
    vol=0.15,
    jumps=jp.KouJumps(0.1, 0.3445, 1 / 3.0465, 1 / 3.0775),
)
KOU_EUROPEAN, KOU_AMERICAN = [9.430457, 2.731259, 0.552363], [10.005071, 2.807879, 0.561876]
PUT = jp.Option(strike=100.0, expiry=0.25, is_call=False)


@pytest.mark.parametrize(
    ("exercise", "column"),
    [(jp.American(), "price"), pytest.param(jp.European(), "european", marks=pytest.mark.slow)],
)
def test_mertons_model_meets_the_reference(exercise, column):
    rows = table("jumps")
    assert_allclose(jp.price(*books.merton(rows, exercise)), rows[column], atol=2e-3)


def test_kous_model_meets_the_published_table():
    assert_allclose(jp.price(replace(PUT, exercise=jp.European()), KOU), KOU_EUROPEAN, atol=2e-6)
    assert_allclose(jp.price(PUT, KOU), KOU_AMERICAN, atol=2e-3)


def test_bates_meets_the_published_values():
    found = jp.price(*books.bates(books.published_bates(), jp.American()))
    assert_allclose(found, books.BATES_AMERICAN, atol=3e-3)


def test_a_call_that_is_never_exercised_has_its_european_price_under_bates():
    rows = books.random_bates(48) | {"type": np.full(48, "call"), "dividend_yield": np.zeros(48)}
    american, european = (jp.price(*books.bates(rows, x)) for x in (jp.American(), jp.European()))
    assert_allclose(american, european, atol=5e-3)


@pytest.mark.slow
def test_bates_with_a_steady_variance_is_mertons_model_with_its_dividends():
    rows = table("jumps")
    option, market = books.merton(rows, jp.American())
    steady = jp.Heston(market.vol**2, 1.0, market.vol**2, 0.0, 0.0)
    assert_allclose(jp.price(option, replace(market, vol=steady)), rows["price"], atol=5e-3)


@pytest.mark.slow
def test_curves_escrowed_dividends_and_a_bermudan_that_never_exercises():
    option = jp.Option(strike=[85.0, 100, 120], expiry=1.0, is_call=True, exercise=jp.European())
    market = replace(
        KOU,
        spot=100.0,
        rate=jp.RateCurve([0.5, 1.0], [0.05, 0.04]),
        vol=jp.VolCurve([0.1, 0.11, 1.0], [0.2, 0.26, 0.22]),
        dividends=jp.CashDividends([0.3], [2.0], "escrowed"),
        jumps=jp.KouJumps(3.0, 0.3, 0.05, 0.12),
    )
    # After its last dividend, a call is worth more alive.
    bermudan = replace(option, exercise=jp.Bermudan([0.5, 0.75]))
    assert_allclose(jp.price(bermudan, market), jp.price(option, market), atol=2e-3)


def slopes_and_bumps(option, market, method=None):
    """In each number of the jumps and of the spot, which are rows of one call when bumped."""
    leaves, treedef = jax.tree.flatten((market.spot, market.jumps))
    steps, bumps = [0.5, 0.02, 0.01, 0.01], []
    for i, step in enumerate(steps):
        moved = (
            treedef.unflatten(x + h * (k == i) for k, x in enumerate(leaves)) for h in (step, -step)
        )
        up, down = (jp.price(option, replace(market, spot=s, jumps=x), method) for s, x in moved)
        bumps.append((up - down) / (2 * step))
    found = jp.sensitivities(option, market, method)
    return jax.tree.leaves((found.spot, found.jumps)), bumps


@pytest.mark.slow
@pytest.mark.parametrize("vol", ["flat", "heston"])
def test_slopes_in_the_jumps_with_a_dividend(vol):
    rows = table("jumps")
    rows = select(rows, np.flatnonzero(rows["dividend_amount"] > 0)[:8])
    option, market = books.merton(rows, jp.American())
    if vol == "heston":
        market = replace(market, vol=jp.Heston(market.vol**2, 2.0, 0.09, 0.5, -0.6))
    assert_allclose(*slopes_and_bumps(option, market), rtol=0.01, atol=0.01)


@pytest.mark.slow
def test_a_users_own_transforms_of_kous_model_with_a_dividend_and_a_curve():
    market = replace(
        KOU,
        spot=100.0,
        rate=jp.RateCurve([0.5, 2.0], [0.04, 0.05]),
        dividends=jp.CashDividends([0.1], [1.0]),
    )

    def value(intensity):
        return jp.price(PUT, replace(market, jumps=replace(KOU.jumps, intensity=intensity)))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.array([0.49, 0.5, 0.51]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 0.02, rtol=0.01)


@pytest.mark.slow
def test_greeks_of_an_american_call_that_is_never_exercised():
    call = jp.Option(strike=100.0, expiry=0.25, is_call=True)
    found, exact = (jp.greeks(x, KOU) for x in (call, replace(call, exercise=jp.European())))
    allowed = {
        "price": 2e-3,
        "delta": 1e-3,
        "gamma": 5e-4,
        "vega": 0.05,
        "theta": 0.05,
        "rho": 0.05,
    }
    for name, most in allowed.items():
        assert_allclose(getattr(found, name), getattr(exact, name), atol=most, err_msg=name)


ROUND = rv.VALUES | {"strike": (100.0,), "dividend_yield": (0.0,), "is_call": (False,)}
ROUND |= {"intensity": (0.0, 1.0), "mean": (0.0, -0.1)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["european", "american", "bates"])
def test_round_values(kind):
    # Fourier refuses a stock that only ever moves by jumps of one size.
    rows = rv.combinations(ROUND | {"size": (0.1,) if kind == "european" else (0.0, 0.1)})

    def build(x):
        vol = (
            jp.Heston(x["vol"] ** 2, 2.0, x["vol"] ** 2, 0.5, -0.5) if kind == "bates" else x["vol"]
        )
        jumps = jp.MertonJumps(x["intensity"], x["mean"], x["size"])
        return rv.plain(x, jp.European() if kind == "european" else None, vol=vol, jumps=jumps)

    # A grid may refuse a stock that moves by jumps alone, and nothing else.
    refused = np.isnan(jax.jit(jp.price)(*build(rows)))
    assert not rows["vol"][refused].any() and rows["intensity"][refused].all()
    rows["vol"][refused] = 0.2
    rv.assert_continuous(build, rows, 1e-4)
    rv.assert_finite(jp.sensitivities(*build(rows)), rows)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["kou", "bates"])
def test_monte_carlo_simulates_the_jumps(model):
    inputs, truth = (PUT, KOU), KOU_AMERICAN
    if model == "bates":
        inputs, truth = books.bates(books.published_bates(), jp.American()), books.BATES_AMERICAN
    found = jp.evaluate(*inputs, jp.LeastSquaresMC(jax.random.key(0), 40_000, 25))
    # A fitted rule on 25 dates exercises a little worse than the best.
    assert (found.standard_error < 0.06).all()
    assert (abs(found.price + 0.02 - np.array(truth)) < 0.03 + 3 * found.standard_error).all()


def test_paths_of_several_assets_refuse_jumps():
    with pytest.raises(jp.UnsupportedError, match="jumps"):
        jp.gbm_paths(jax.random.key(0), KOU, [1.0], 8, correlation=0.5)


def test_jumps_given_as_the_vol_are_refused_even_where_the_vol_is_not_used():
    with pytest.raises(TypeError, match="jumps="):
        jp.implied_vol(3.0, PUT, jp.Market(spot=100.0, rate=0.05, vol=KOU.jumps))


def test_an_implied_vol_goes_with_the_markets_jumps():
    found = jp.implied_vol(KOU_EUROPEAN, replace(PUT, exercise=jp.European()), KOU)
    assert_allclose(found.vol, 0.15, atol=1e-6)
