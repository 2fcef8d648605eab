"""`calibrate` recovers known parameters, and says when it has not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, least_squares

import jaxopt_price as jp

from .. import quantlib
from ..compiling import compilations
from ..formulas import black_scholes, bumped_greeks

STRIKES = np.array([85.0, 95, 100, 105, 115, 90, 100, 110])
EXPIRIES = np.array([0.5] * 5 + [1.0] * 3)
CALLS = np.array([False, False, True, True, True, False, True, True])
ROWS = {
    "type": np.where(CALLS, "call", "put"),
    "strike": STRIKES,
    "expiry": EXPIRIES,
    "spot": 100.0,
    "rate": 0.05,
    "dividend_yield": 0.02,
    "vol": 0.25,
}
AMERICAN = jp.Option(strike=STRIKES, expiry=EXPIRIES, is_call=CALLS)
EUROPEAN = jp.Option(strike=STRIKES, expiry=EXPIRIES, is_call=CALLS, exercise=jp.European())
EXACT = black_scholes(**ROWS)
NOISY = EXACT + np.array([0.05, -0.1, 0.08, 0.02, -0.04, 0.1, -0.07, 0.03])
START = {"q": 0.0, "vol": 0.5}
GRID = jp.FiniteDifference(space_steps=120, time_steps=32, richardson=False)


def flat(params, spot=100.0):
    return jp.Market(spot=spot, rate=0.05, dividend_yield=params["q"], vol=params["vol"])


def table(**changes):
    return {name: np.broadcast_to(x, 8) for name, x in (ROWS | changes).items()}


def by_scipy(quotes, weights=1.0, **settings):
    def misses(x):
        return weights * (black_scholes(**ROWS | {"dividend_yield": x[0], "vol": x[1]}) - quotes)

    return least_squares(misses, [0.0, 0.2], xtol=1e-14, ftol=1e-14, gtol=1e-14, **settings).x


def covariance_by_scipy(kept=slice(None), sigma=None, q=None):
    def prices(_, *x):
        fields = {"dividend_yield": x[0] if q is None else q, "vol": x[-1]}
        return black_scholes(**ROWS | fields)[kept]

    return curve_fit(prices, None, NOISY[kept], [0.02, 0.2] if q is None else [0.2], sigma)[1]


def found(fit):
    assert np.all(fit.converged)
    return np.array([fit.params["q"], fit.params["vol"]])


@pytest.mark.slow
def test_many_underlyings_recover_their_yields_from_american_quotes():
    truths = np.array([[0.02, 0.25], [0.07, 0.4], [0.0, 0.15]])
    engine = quantlib.fixed_point("accurate")
    quotes = np.array([quantlib.prices(table(dividend_yield=q, vol=v), engine) for q, v in truths])
    method = jp.IntegralEquation("fast")
    fits = jax.vmap(lambda x: jp.calibrate(flat, START, x, AMERICAN, method))(quotes)
    assert_allclose(found(fits).T, truths, atol=5e-5)


@pytest.mark.slow
def test_a_vol_term_structure_and_a_cash_dividend_are_recovered():
    def engine(process, row):
        dates = [quantlib.date(row, t) for t in (0.5, 1.0)]
        vols = [x * quantlib.time_scale(row) ** 0.5 for x in (0.3, 0.25)]
        curve = ql.BlackVarianceCurve(quantlib.TODAY, dates, vols, ql.Actual360())
        rates = process.dividendYield(), process.riskFreeRate()
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(100.0)), *rates, ql.BlackVolTermStructureHandle(curve)
        )
        paid = ql.DividendVector([quantlib.date(row, 0.3)], [2.0])
        return ql.FdBlackScholesVanillaEngine(process, paid, 200, 200)

    def model(params):
        vols, amount = params
        dividends = jp.CashDividends([0.3], amount[None])
        return jp.Market(
            spot=100.0, rate=0.05, vol=jp.VolCurve([0.5, 1], vols), dividends=dividends
        )

    quotes = quantlib.prices(table(dividend_yield=0.0), engine)
    start = np.array([0.2, 0.2]), 0.5
    fit = jp.calibrate(model, start, quotes, AMERICAN, bounds=(0.01, (1.0, None)))
    assert fit.converged
    assert_allclose(fit.params[0], [0.3, 0.25], atol=1e-3)
    assert_allclose(fit.params[1], 2.0, atol=0.02)


@pytest.mark.slow
def test_a_local_vol_is_recovered_through_the_grid():
    def cev(params, spot, time):
        return params["level"] * (spot / 100) ** params["power"]

    def model(params):
        return jp.Market(spot=100.0, rate=0.0, vol=jp.LocalVol(cev, params))

    def engine(process, row):
        # With no rate or yield early exercise is worthless, so the closed form is exact.
        alpha = 0.25 * 100**0.6 * (quantlib.time_scale(row)) ** 0.5
        return ql.AnalyticCEVEngine(100.0, alpha, 0.4, process.riskFreeRate())

    quotes = quantlib.prices(table(rate=0.0), engine, "european")
    fit = jp.calibrate(model, {"level": 0.4, "power": 0.0}, quotes, AMERICAN, GRID)
    assert fit.converged
    assert_allclose(fit.params["level"], 0.25, atol=1e-3)
    assert_allclose(fit.params["power"], -0.6, atol=0.02)


def test_the_result_describes_the_least_squares_minimum():
    fit = jp.calibrate(flat, START, NOISY, EUROPEAN)
    q, vol = found(fit)
    assert_allclose([q, vol], by_scipy(NOISY), atol=1e-7)
    misses = black_scholes(**ROWS | {"dividend_yield": q, "vol": vol}) - NOISY
    assert_allclose(fit.residuals, misses, atol=1e-10)
    first = black_scholes(**ROWS | {"dividend_yield": 0.0, "vol": 0.5}) - NOISY
    history, steps = np.asarray(fit.history), int(fit.steps)
    assert_allclose(history[[0, steps]], [np.mean(first**2) / 2, np.mean(misses**2) / 2])
    assert_allclose(fit.loss, history[steps])
    assert steps < 40 and np.isnan(history[steps + 1 :]).all()


@pytest.mark.parametrize("lower", [None, {"q": None, "vol": 0.1}, -1.0])
def test_a_minimum_on_a_bound_is_found_from_a_start_on_the_bound(lower):
    fit = jp.calibrate(
        flat, {"q": 0.01, "vol": 0.2}, NOISY, EUROPEAN, bounds=(lower, {"q": 0.01, "vol": 1})
    )
    assert_allclose(found(fit), by_scipy(NOISY, bounds=(-1, [0.01, 1])), atol=1e-6)
    assert fit.params["q"] <= 0.01


def test_equal_bounds_pin_a_parameter():
    bounds = {"q": 0.02, "vol": 0.0}, {"q": 0.02, "vol": None}
    fit = jp.calibrate(flat, {"q": 0.02, "vol": 0.5}, EXACT, EUROPEAN, bounds=bounds)
    assert_allclose(found(fit), [0.02, 0.25], atol=1e-6)


def test_weights_by_spread_and_by_vega():
    spreads = np.linspace(0.02, 0.5, 8)
    fit = jp.calibrate(flat, START, NOISY, EUROPEAN, spreads=spreads)
    assert_allclose(found(fit), by_scipy(NOISY, 1 / spreads), atol=1e-7)

    vols = least_squares(lambda v: black_scholes(**ROWS | {"vol": v}) - NOISY, np.full(8, 0.2)).x
    vegas = bumped_greeks(ROWS | {"vol": vols})["vega"]
    fit = jp.calibrate(flat, {"q": 0.02, "vol": 0.5}, NOISY, EUROPEAN, weights="vega")
    assert_allclose(found(fit), by_scipy(NOISY, 1 / vegas), atol=1e-6)


def test_the_covariance_is_that_of_curve_fit_whatever_the_bounds():
    spreads = np.linspace(0.02, 0.5, 8)
    fit = jp.calibrate(flat, START, NOISY, EUROPEAN, spreads=spreads, bounds=(-0.5, 2.0))
    assert_allclose(fit.covariance, covariance_by_scipy(sigma=spreads), rtol=1e-4)
    pinned = {"q": 0.02, "vol": 0.0}, {"q": 0.02, "vol": None}
    fit = jp.calibrate(flat, {"q": 0.02, "vol": 0.5}, NOISY, EUROPEAN, bounds=pinned)
    assert_allclose(fit.covariance, np.diag([0, covariance_by_scipy(q=0.02).item()]), rtol=1e-4)


def test_parameters_that_the_quotes_leave_open_have_an_infinite_variance():
    def model(x):
        return flat({"q": x[0] + 3 * x[1], "vol": x[2]})

    fit = jp.calibrate(model, np.array([0, 0, 0.5, 7]), NOISY, EUROPEAN)
    variance = covariance_by_scipy()[1, 1]
    assert_allclose(np.diag(fit.covariance), [np.inf, np.inf, variance, np.inf], rtol=1e-4)
    fit = jp.calibrate(flat, START, NOISY, EUROPEAN, weights=np.arange(8) < 2)
    assert np.isinf(np.diag(fit.covariance)).all()


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
@pytest.mark.slow
def test_a_robust_fits_covariance_is_the_scatter_of_repeated_fits(optimizer):
    option = jp.Option(
        strike=np.linspace(80, 120, 60), expiry=1.0, is_call=True, exercise=jp.European()
    )
    noise = 0.05 * np.random.default_rng(0).standard_t(2, (1000, 60))
    quotes = np.asarray(jp.price(option, flat({"q": 0.02, "vol": 0.25}))) + noise.clip(-2, 2)
    settings = {"loss": "huber", "loss_scale": 0.07, "optimizer": optimizer, "max_steps": 20}
    fits = jax.vmap(lambda x: jp.calibrate(flat, START, x, option, **settings))(quotes)
    scatter = np.cov([fits.params["q"], fits.params["vol"]])
    assert_allclose(fits.covariance.mean(axis=0), scatter, rtol=0.15)


def test_a_robust_loss_shrugs_off_a_stale_quote():
    stale = NOISY + 5 * (STRIKES == 95)
    fit = jp.calibrate(flat, START, stale, EUROPEAN, loss="huber", loss_scale=0.1)
    assert_allclose(found(fit), by_scipy(stale, loss="huber", f_scale=0.1), atol=1e-6)
    assert abs(fit.params["vol"] - 0.25) < abs(by_scipy(stale)[1] - 0.25) / 5


def test_a_zero_weight_leaves_out_padding_but_other_nans_spread():
    holed = np.where(STRIKES == 95, np.nan, 1)
    option = jp.Option(
        strike=STRIKES * holed, expiry=EXPIRIES, is_call=CALLS, exercise=jp.European()
    )
    fit = jp.calibrate(flat, START, NOISY * holed, option, weights=STRIKES != 95)
    assert_allclose(found(fit), by_scipy(NOISY, STRIKES != 95), atol=1e-7)
    assert_allclose(fit.covariance, covariance_by_scipy(STRIKES != 95), rtol=1e-4)
    fit = jp.calibrate(flat, START, NOISY * holed, option, spreads=holed, weights=STRIKES != 95)
    assert_allclose(found(fit), by_scipy(NOISY, STRIKES != 95), atol=1e-7)
    fit = jp.calibrate(flat, START, NOISY * holed, EUROPEAN)
    assert not fit.converged and np.isnan(fit.params["vol"]) and np.isnan(fit.covariance).all()


def test_any_optimiser_serves_and_one_that_crawls_has_not_converged():
    def fit(rate):
        return jp.calibrate(flat, START, NOISY, EUROPEAN, optimizer=optax.adam(rate), max_steps=999)

    good = fit(0.01)
    assert_allclose(found(good), by_scipy(NOISY), atol=1e-5)
    assert_allclose(good.covariance, covariance_by_scipy(), rtol=1e-3)
    assert not fit(1e-14).converged


def test_a_plateau_is_not_convergence():
    far = jp.Option(
        strike=2 * STRIKES, expiry=EXPIRIES, is_call=CALLS | True, exercise=jp.European()
    )
    quotes = black_scholes(**ROWS | {"strike": 2 * STRIKES, "type": "call"})
    assert not jp.calibrate(flat, {"q": 0.0, "vol": 0.001}, quotes, far).converged


def test_new_numbers_do_not_compile_again():
    def model(params, spot):
        return flat(params, spot)

    for spot in (100.0, 104.0):
        quotes = black_scholes(**ROWS | {"spot": spot})
        with compilations() as compiled:
            fit = jp.calibrate(model, START, quotes, EUROPEAN, args=(spot,))
        assert_allclose(found(fit), [0.02, 0.25], atol=1e-6)
        assert bool(compiled) == (spot == 100)


@pytest.mark.slow
def test_the_fit_is_differentiable_in_the_quotes():
    slopes = jax.grad(lambda x: jp.calibrate(flat, START, x, EUROPEAN).params["vol"])(NOISY)
    bumped = [(by_scipy(NOISY + h)[1] - by_scipy(NOISY - h)[1]) / 0.02 for h in 0.01 * np.eye(8)]
    assert_allclose(slopes, bumped, rtol=1e-3)


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        fit = jp.calibrate(flat, START, NOISY, EUROPEAN)
        assert fit.loss.dtype == jnp.float32
        assert_allclose(found(fit), by_scipy(NOISY), atol=1e-4)
        assert_allclose(fit.covariance, covariance_by_scipy(), rtol=1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": (0.0, 0.4)}, r"params\['vol'\] must start within its bounds"),
        ({"params": {"q": 0.0, "vol": -0.1}}, "vol must not be negative"),
        ({"quotes": -NOISY}, "quotes must not be negative"),
        ({"quotes": NOISY[:1]}, "shape"),
        ({"spreads": np.arange(8)}, "spreads must be positive: got 0 at index 0"),
        ({"weights": "spread"}, "give spreads="),
        ({"weights": -1.0}, "weights must not be negative"),
        ({"loss": "l1"}, "loss must be one of"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jp.calibrate(flat, **{"params": START, "quotes": NOISY, "option": EUROPEAN} | changes)


def test_lookahead_is_refused_with_a_remedy():
    option = jp.Option(strike=100.0, expiry=1.0, is_call=True, exercise=jp.European())
    with pytest.raises(ValueError, match="pass its inner optimiser"):
        jp.calibrate(
            lambda vol: jp.Market(spot=100.0, rate=0.0, vol=vol),
            0.3,
            8.0,
            option,
            optimizer=optax.lookahead(optax.sgd(1e-3), 5, 0.5),
        )


def test_progress_shows_on_a_terminal_alone(capsys, monkeypatch):
    option = jp.Option(strike=[90.0, 110.0], expiry=1.0, is_call=True, exercise=jp.European())

    def fit():
        found = jp.calibrate(lambda x: jp.Market(spot=100.0, rate=0.0, vol=x), 0.4, [14, 4], option)
        return int(found.steps), capsys.readouterr().err

    assert fit()[1] == ""
    monkeypatch.setattr("jaxopt_price.calibration.progress.has_terminal", lambda: True)
    steps, shown = fit()
    assert "compiling" in shown and f"step {steps}, loss" in shown and shown.endswith(" \r")
