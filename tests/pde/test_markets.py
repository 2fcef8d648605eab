"""Dividends, curves, local vol and Bermudan dates."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy import special, stats

import jaxopt_price as jp
from tests import quantlib
from tests.data import contracts, errors, select, table

GRID = jp.FiniteDifference()
DIVIDENDS = table("cash_dividends")
PAIR = jp.Option(strike=100.0, expiry=1.0, is_call=[True, False])
MARKET = jp.Market(spot=100.0, rate=0.05, vol=0.2)


def test_cash_dividends():
    prices = jp.price(*contracts(DIVIDENDS), GRID)
    np.testing.assert_array_less(errors(prices, DIVIDENDS["price"]), (2e-4, 1.2e-3))


def test_padding_order_and_company_change_nothing():
    option, market = contracts(DIVIDENDS)
    times, amounts = market.dividends.times, market.dividends.amounts
    shuffled = jp.CashDividends(np.where(amounts > 0, times, 0.01)[:, ::-1], amounts[:, ::-1])
    few = jax.tree.map(lambda x: x[:7], (option, replace(market, dividends=shuffled)))
    np.testing.assert_allclose(jp.price(*few, GRID), jp.price(option, market, GRID)[:7], rtol=1e-12)


@pytest.mark.parametrize(
    ("exercise", "model"),
    [("american", "escrowed"), ("european", "spot"), ([0.01, 0.03, 0.2, 0.45, 0.9], "spot")],
)
@pytest.mark.slow
def test_against_quantlibs_grid(exercise, model):
    rows = select(DIVIDENDS, slice(12))
    kind = getattr(ql.FdBlackScholesVanillaEngine, model.title())

    def engine(process, row):
        scheme = ql.FdmSchemeDesc.Douglas()
        cash = quantlib.dividends(row)
        return ql.FdBlackScholesVanillaEngine(
            process, cash, 2000, 1000, 2, scheme, False, -1.0, kind
        )

    styles = {"american": jp.American(), "european": jp.European()}
    ours = styles[exercise] if isinstance(exercise, str) else jp.Bermudan(exercise)
    peer = quantlib.prices(rows, engine, exercise)
    np.testing.assert_allclose(jp.price(*contracts(rows, ours, model), GRID), peer, atol=1.5e-3)


@pytest.mark.slow
def test_bermudan_dates_now_at_expiry_and_repeated():
    times = np.array([[1.0, 1.0, 5.0], [0.5, 0.5, -1.0], [0.5, 2.0, 2.0], [0.0, 1.0, 1.0]])
    option = jp.Option(strike=130.0, expiry=1.0, is_call=False, exercise=jp.Bermudan(times))
    last_only, twice, once, now = jp.price(option, MARKET, GRID)
    assert last_only == pytest.approx(
        float(jp.price(replace(option, exercise=jp.European()), MARKET)), abs=2e-5
    )
    assert twice == once > last_only + 1
    assert now == 30


@pytest.mark.slow
def test_greeks_on_the_wide_table():
    rows = table("wide")
    result = jp.greeks(*contracts(rows), GRID)
    assert np.mean(abs(result.delta - rows["delta"]) < 1e-3) > 0.99
    assert np.mean(abs(result.gamma - rows["gamma"]) < 1e-3 + 0.02 * rows["gamma"]) > 0.99
    assert result.gamma.min() > -1e-10


@pytest.mark.slow
def test_rho_next_to_the_boundary():
    """Were the boundary held at a node, rho would be off by several units, wherever it fell."""
    puts = jp.Option(strike=np.linspace(112, 123.5, 24), expiry=1.0, is_call=False)
    up, down = (jp.price(puts, replace(MARKET, rate=0.05 + h)) for h in (1e-5, -1e-5))
    miss = abs(jp.greeks(puts, MARKET, GRID).rho - (up - down) / 2e-5)
    assert miss.max() < 0.7 and np.median(miss) < 0.1


@pytest.mark.slow
def test_curves_and_the_gradient_in_every_number():
    market = jp.Market(
        spot=100.0,
        rate=jp.RateCurve([0.4, 2.0], [0.01, 0.05]),
        dividend_yield=jp.RateCurve([0.7, 1.5], [0.03, 0.01]),
        vol=jp.VolCurve([0.3, 1.2], [0.35, 0.25]),
        dividends=jp.CashDividends([0.25, 0.8], [2.0, 1.0], "escrowed"),
    )
    option = replace(PAIR, exercise=jp.European())
    exact, ours = (
        jax.value_and_grad(lambda m, method=method: jp.price(option, m, method).sum())(market)
        for method in (jp.BlackScholes(), GRID)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3), ours, exact)


def test_an_american_put_on_curves_matches_quantlib():
    today, count = quantlib.TODAY, ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    dates = [today + 180, today + 360]
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(
            ql.DiscountCurve([today, *dates], np.exp([0, -0.04, -0.05]).tolist(), count)
        ),
        ql.BlackVolTermStructureHandle(ql.BlackVarianceCurve(today, dates, [0.15, 0.25], count)),
    )
    peer = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(today, dates[1])
    )
    peer.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 4000, 1000))
    market = jp.Market(
        spot=100.0,
        rate=jp.RateCurve([0.5, 1], [0.08, 0.05]),
        vol=jp.VolCurve([0.5, 1], [0.15, 0.25]),
    )
    assert jp.price(replace(PAIR, is_call=False), market, GRID) == pytest.approx(
        peer.NPV(), abs=1e-3
    )


def cev(params, spot, time):
    return params["level"] * jnp.sqrt(100 / spot) * jnp.sqrt(2 * time)


@pytest.mark.parametrize("method", [GRID, jp.MethodOfLines(space_steps=100, time_steps=4000)])
@pytest.mark.slow
def test_local_vol_matches_the_square_root_process(method):
    """At zero rates only the total variance matters, and the price is a non-central χ² formula."""
    strikes = np.array([70.0, 100.0, 130.0])
    option = jp.Option(strike=strikes, expiry=1.0, is_call=True, exercise=jp.European())
    market = jp.Market(spot=100.0, rate=0.0, vol=jp.LocalVol(cev, {"level": 0.25}))
    x, y = 4 / 0.25**2, 4 * strikes / 100 / 0.25**2
    exact = 100 * stats.ncx2.sf(y, 4, x) - strikes * stats.ncx2.cdf(x, 2, y)
    np.testing.assert_allclose(
        jp.price(option, market, method), exact, atol=1e-3 if method is GRID else 1e-2
    )


def power_law(params, spot, time):
    return params[0] * (spot / 100) ** params[1]


@pytest.mark.parametrize("power", [-8.0, -3.0, -1.0, 1.0, 3.0])
def test_a_steep_skew_matches_the_constant_elasticity_formula(power):
    """With a negative power the stock can reach zero, and stays there."""
    strikes = np.array([5.0, 40, 60, 80, 100, 120, 150])
    for vol, expiry, rate in itertools.product([0.2, 0.5], [0.1, 1.0, 3.0], [0.0, 0.05]):
        cash, degrees = strikes * np.exp(-rate * expiry), 1 / abs(power)
        x = 1 / ((vol * power) ** 2 * expiry * special.exprel(2 * rate * power * expiry))
        y = x * (cash / 100) ** (-2 * power)
        stock, strike = (y, 2 + degrees, x), (x, degrees, y)
        stock, strike = (stock, strike) if power < 0 else (strike, stock)
        exact = cash * stats.ncx2.sf(*strike) - 100 * stats.ncx2.cdf(*stock)
        puts = jp.Option(strike=strikes, expiry=expiry, is_call=False, exercise=jp.European())
        market = jp.Market(spot=100.0, rate=rate, vol=jp.LocalVol(power_law, np.r_[vol, power]))
        np.testing.assert_allclose(jp.price(puts, market), exact, atol=2e-3, rtol=0)


@pytest.mark.slow
def test_the_boundary_matches_the_integral_equation():
    market = replace(MARKET, dividend_yield=0.03)
    times = [0.0, 0.01, 0.3, 1.0]
    np.testing.assert_allclose(
        jp.exercise_boundary(PAIR, market, times, GRID),
        jp.exercise_boundary(PAIR, market, times),
        rtol=3e-3,
    )


def test_the_surface_holds_the_price_at_every_level():
    market = replace(MARKET, dividend_yield=0.03)
    surface = jp.value_surface(PAIR, market)
    assert np.all(np.diff(surface.spots) > 0)
    assert surface.times[:, 0].tolist() == [0, 0] and surface.times[:, -1].tolist() == [1, 1]
    option = replace(PAIR, expiry=1 - surface.times[:, :30, None], is_call=[[[True]], [[False]]])
    exact = jp.price(option, replace(market, spot=surface.spots[:, :30]))
    np.testing.assert_allclose(surface.values[:, :30], exact, atol=1e-2)


@pytest.mark.optimised
@pytest.mark.slow
def test_volga_sees_the_boundary_move():
    """With the exercise region held still, these would be about 100 too low."""
    option = replace(PAIR, strike=[90.0, 110.0])
    market = replace(MARKET, rate=[0.02, 0.08], dividend_yield=[0.08, 0.0], vol=0.25)
    vols, ones = jnp.full(2, 0.25), jnp.ones(2)

    def vega(vol):
        plain = jp.FiniteDifference(space_steps=640, time_steps=192, richardson=False)
        return jax.jvp(lambda v: jp.price(option, replace(market, vol=v), plain), (vol,), (ones,))[
            1
        ]

    up, down = (jp.greeks(option, replace(market, vol=0.25 + h)).vega for h in (1e-4, -1e-4))
    np.testing.assert_allclose(jax.jvp(vega, (vols,), (ones,))[1], (up - down) / 2e-4, atol=4)


@pytest.mark.slow
def test_a_call_is_exercised_only_just_before_an_ex_date():
    call = replace(PAIR, is_call=True)
    market = replace(MARKET, dividends=jp.CashDividends([0.8], [3.0]))
    before, on, after = jp.exercise_boundary(call, market, [0.21, 0.2, 0.19], GRID)
    assert before == after == np.inf
    european = replace(call, expiry=0.2, exercise=jp.European())
    assert jp.price(european, replace(MARKET, spot=on - 3)) == pytest.approx(
        float(on) - 100, abs=3e-2
    )
