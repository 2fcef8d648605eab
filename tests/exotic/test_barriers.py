"""Barriers against the reference file, QuantLib, and sums that they must make."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxopt_price as jp
from jaxopt_price.methods.catalogue import named_methods

REFERENCE = pl.read_csv(Path(__file__).parents[1] / "reference" / "barriers.csv")
MARKET = jp.Market(spot=100.0, rate=0.05, dividend_yield=0.02, vol=0.25)
TODAY = ql.Date(5, 1, 2026)
slow = pytest.mark.slow


def european(**terms):
    usual = {"strike": 100.0, "expiry": 1.0, "is_call": True, "exercise": jp.European()}
    return jp.Option(**usual | terms)


def reference_inputs(rows):
    def lists(name):
        each = [np.array((x or "").split(), float) for x in rows[name]]
        return np.array([np.pad(x, (0, 8 - len(x))) for x in each])

    kind = jp.KnockOut if rows["knock"][0] == "out" else jp.KnockIn
    option = jp.Option(
        strike=rows["strike"],
        expiry=rows["expiry"],
        is_call=rows["type"] == "call",
        exercise=jp.American() if rows["exercise"][0] == "american" else jp.European(),
        barrier=kind(rows["lower"].fill_null(0), rows["upper"].fill_null(np.inf), rows["rebate"]),
    )
    paid = jp.CashDividends(lists("dividend_times"), lists("dividend_amounts"))
    numbers = {x: rows[x] for x in ("spot", "rate", "dividend_yield", "vol")}
    return option, jp.Market(**numbers, dividends=paid)


def curve(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def process(spot=100.0, rate=0.05, income=0.02, vol=0.25):
    vols = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
    quote, vols = ql.QuoteHandle(ql.SimpleQuote(spot)), ql.BlackVolTermStructureHandle(vols)
    return ql.BlackScholesMertonProcess(quote, curve(income), curve(rate), vols)


@pytest.mark.parametrize(
    ("exercise", "knock", "dtype"),
    [
        ("american", "out", np.float64),
        pytest.param("american", "out", np.float32, marks=slow),
        pytest.param("american", "in", np.float64, marks=slow),
        pytest.param("european", "out", np.float64, marks=slow),
        pytest.param("european", "in", np.float64, marks=slow),
    ],
)
def test_the_reference(exercise, knock, dtype):
    rows = REFERENCE.filter(exercise=exercise, knock=knock)
    option, market = jax.tree.map(
        lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, reference_inputs(rows)
    )
    found = jax.jvp(
        lambda x: jp.price(option, replace(market, spot=x)), (market.spot,), (market.spot / 100,)
    )
    assert found[0].dtype == dtype
    assert_allclose(found, [rows["price"], rows["delta"]], atol=2e-3)


@pytest.mark.parametrize("knock", ["out", "in"])
def test_closed_forms_against_the_reference(knock):
    rows = REFERENCE.filter(
        pl.col("dividend_times").fill_null("") == "", exercise="european", knock=knock
    )
    option, market = reference_inputs(rows)
    market = replace(market, dividends=None)
    assert_allclose(jp.price(option, market), rows["price"], atol=1e-4)
    singles = jax.tree.map(
        lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, (option, market)
    )
    assert_allclose(jp.price(*singles), rows["price"], atol=5e-4)


def test_closed_forms_against_quantlib():
    cases = [(r, v, b) for r in (0.0, 0.05) for v in (0.05, 0.25, 1.5) for b in (60.0, 99.9, 120.0)]
    rate, vol, level = np.transpose(cases)
    theirs = []
    for r, v, b in cases:
        kind = ql.Barrier.DownOut if b < 100 else ql.Barrier.UpOut
        terms = ql.PlainVanillaPayoff(ql.Option.Put, 105), ql.EuropeanExercise(TODAY + 365)
        option = ql.BarrierOption(kind, b, 3.0, *terms)
        option.setPricingEngine(ql.AnalyticBarrierEngine(process(rate=r, vol=v)))
        theirs.append(option.NPV())
    barrier = jp.KnockOut(
        np.where(level < 100, level, 0), np.where(level < 100, np.inf, level), 3.0
    )
    option = european(strike=105.0, is_call=False, barrier=barrier)
    assert_allclose(jp.price(option, replace(MARKET, rate=rate, vol=vol)), theirs, atol=1e-8)


def test_round_values_in_closed_form():
    out = european(barrier=jp.KnockOut(90.0, 102.0, 2.0))
    # At no vol the stock reaches 102 at a known time, or never.
    found = jp.price(out, replace(MARKET, vol=0.0, rate=[0.05, 0.03]))
    hit = 2 * np.exp(-0.05 * np.log(1.02) / 0.03)
    assert_allclose(found, [hit, 100 * (np.exp(-0.02) - np.exp(-0.03))], atol=1e-9)
    spots = replace(MARKET, spot=[0.0, 90.0, 101.0, 102.0])
    assert_allclose(jp.price(replace(out, expiry=0.0), spots), [2, 2, 1, 2])
    assert_allclose(
        jp.price(european(barrier=jp.KnockOut()), spots), jp.price(european(), spots), atol=1e-10
    )


@slow
def test_the_grid_against_closed_forms_with_greeks():
    """The rates include those at which a rebate's exponent is imaginary."""
    market = jp.Market(
        spot=[100.0, 90.01, 90.0, 150.0],
        rate=[[0.05], [-0.03]],
        dividend_yield=[[0], [-0.04]],
        vol=0.2,
    )
    option = european(expiry=2.0, barrier=jp.KnockOut(90.0, 140.0, 3.0))
    grid, exact = (jp.greeks(option, market, x) for x in (jp.FiniteDifference(), None))
    for name, tolerance in {
        "price": 2e-4,
        "delta": 2e-4,
        "gamma": 2e-4,
        "theta": 2e-3,
        "vega": 1e-2,
        "rho": 1e-2,
    }.items():
        assert_allclose(getattr(grid, name), getattr(exact, name), atol=tolerance, err_msg=name)
    grid, exact = (
        jax.grad(lambda b, x=x: jp.price(replace(option, barrier=b), MARKET, x))(option.barrier)
        for x in (jp.FiniteDifference(), None)
    )
    assert_allclose(jax.tree.leaves(grid), jax.tree.leaves(exact), atol=1e-3)


def by_quadrature(dates, lower):
    """A down-and-out call on `MARKET`, by Simpson's rule from each date to the one before."""
    x, dt = np.linspace(np.log(lower), np.log(500), 1601), 1 / dates
    weights = np.r_[1, np.tile([4, 2], 800)[:-1], 1] * (x[1] - x[0]) / 3

    def kernel(start):
        return norm.pdf(x, start[:, None] + (0.03 - 0.25**2 / 2) * dt, 0.25 * dt**0.5) * weights

    values, step = np.maximum(np.exp(x) - 100, 0), kernel(x)
    for _ in range(dates - 1):
        values = step @ values
    return np.exp(-0.05) * (kernel(np.log([100.0])) @ values)[0]


@slow
def test_barriers_on_dates():
    counts, levels = (1, 4, 52, 252), (95.0, 99.5, 101.0)
    times = np.array([np.pad(np.arange(1, n + 1) / n, (0, 252 - n), "edge") for n in counts])
    terms = {"lower": levels, "times": times[:, None]}
    true = [[by_quadrature(n, x) for x in levels] for n in counts]
    assert_allclose(jp.price(european(barrier=jp.KnockOut(**terms)), MARKET), true, atol=2e-3)
    knock_in = jp.price(european(barrier=jp.KnockIn(**terms)), MARKET)
    assert_allclose(knock_in, jp.price(european(), MARKET) - np.array(true), atol=2e-3)


@slow
def test_round_values_on_the_grid():
    put = jp.Option(
        strike=100.0, expiry=[[0.0], [1.0]], is_call=False, barrier=jp.KnockIn(90.0, rebate=2.0)
    )
    market = replace(MARKET, spot=[0.0, 50.0, 90.0, 1e4], rate=0.0)
    plain = jp.price(replace(put, barrier=None), market)
    assert_allclose(jp.price(put, market), np.where([1, 1, 1, 0], plain, 2), atol=2e-3)
    with pytest.raises(ValueError, match="vol is too low"):
        jp.price(put, replace(market, vol=0.0))


@pytest.mark.parametrize(
    ("barrier", "cause"),
    [
        (jp.KnockOut(110.0, 90.0), "upper must be above"),
        (jp.KnockOut(-1.0), "lower must not be negative"),
        (jp.KnockOut(90.0, rebate=-1.0), "rebate must not be negative"),
    ],
)
def test_bad_values(barrier, cause):
    with pytest.raises(ValueError, match=cause):
        jp.price(european(barrier=barrier), MARKET)


def test_nothing_ignores_a_barrier_or_a_payoff():
    @jp.pytree()
    class Mine(jp.BlackScholes):
        pass

    others = named_methods().values()
    taking = jp.BlackScholes, jp.FiniteDifference, jp.HestonADI, jp.LeastSquaresMC
    for terms in ({"barrier": jp.KnockOut(90.0)}, {"payoff": jp.CashOrNothing()}):
        option = european(**terms)
        for method in (Mine(), *(x for x in others if type(x) not in taking)):
            with pytest.raises(jp.UnsupportedError, match=r"cannot price (a barrier|the payoff)"):
                jp.price(option, MARKET, method)
        american, simulation = (
            replace(option, exercise=jp.American()),
            jp.LeastSquaresMC(jax.random.key(0)),
        )
        for call in (
            lambda x=american: jp.exercise_boundary(x, MARKET, 0.5),
            lambda x=option: jp.value_surface(x, MARKET),
            lambda x=option: jp.price(x, MARKET, jp.FiniteDifference(theta=1.0)),
            lambda x=american: jp.price(x, MARKET, jp.BlackScholes()),
            lambda x=option, y=simulation: jp.evaluate_multi_asset(x, MARKET, y, on="max"),
        ):
            with pytest.raises(jp.UnsupportedError):
                call()
        with pytest.raises(ValueError, match="plain calls and puts"):
            jp.fit_surface(1.0, 1.1, option, MARKET)


def test_implied_vols():
    down, up = jp.KnockOut(80.0), jp.KnockOut(upper=140.0)
    barrier = jax.tree.map(lambda x, y: np.array([x, y, y, y, x]), down, up)
    option, market = european(barrier=barrier), replace(MARKET, vol=[0.25, 0.2, 0.3, 0.3, 0.3])
    peak = jp.price(european(barrier=up), replace(MARKET, vol=np.linspace(0.1, 0.2, 200))).max()
    quotes = np.r_[jp.price(option, market)[:2], peak - 1e-3, peak + 1e-3, 1.0]
    found = jp.implied_vol(quotes, option, MARKET)
    names = [jp.ImpliedVolStatus(x).name for x in found.status.tolist()]
    assert names == ["OK", "NOT_IDENTIFIABLE", "NOT_IDENTIFIABLE", "ABOVE_BOUND", "BELOW_BOUND"]
    assert found.vol[0] == pytest.approx(0.25, abs=1e-6)


@slow
def test_calibration():
    option = european(strike=[90.0, 100.0, 110.0], barrier=jp.KnockOut(80.0))
    fit = jp.calibrate(lambda vol: replace(MARKET, vol=vol), 0.15, jp.price(option, MARKET), option)
    assert fit.params == pytest.approx(0.25, abs=1e-6)


@slow
def test_a_traced_book_lowers_for_cuda_in_float32():
    def price(lower, market):
        put = jp.Option(strike=100.0, expiry=1.0, is_call=False, barrier=jp.KnockIn(lower))
        return jp.price(put, market)

    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.value_and_grad(price, (0, 1)), (0, None)))
        text = jax.export.export(slopes, platforms=["cuda"])(
            np.float32([80, 90]), MARKET
        ).mlir_module()
    assert not any(x in text for x in ("callback", "xla_cpu", "lapack", "f64"))
