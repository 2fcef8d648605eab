"""The summary's figures, against the known surface, closed forms and Cboe's method."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, simpson
from scipy.optimize import brentq
from scipy.stats import norm

import jaxopt_price as jp
from jaxopt_price.calibration.summary import figures

from ..formulas import black_scholes
from .conftest import SAVED
from .synthetic import DATE, RATE, TIMES, contracts, quoted, true_forward, true_vol, true_yield

MONTH = 30 / 365
# A tenth of a vol point.
CLOSE = 0.001


def test_vols_and_yields_by_term(market_fit):
    row = market_fit.report.row(0, named=True)
    for days in (30, 60, 91, 182):
        t = days / 365
        assert_allclose(row[f"atm_vol_{days}d"], true_vol(true_forward(t), t), atol=CLOSE)
    assert_allclose(row["yield_30d"], true_yield(MONTH), atol=1e-5)
    # The last expiry is a day short of a year.
    assert row["atm_vol_365d"] is None and row["yield_365d"] is None


def test_skew_is_the_25_delta_puts_vol_less_the_calls(market_fit):
    def vol_at(call_delta):
        def gap(strike):
            std = true_vol(strike, MONTH) * MONTH**0.5
            return norm.cdf(np.log(true_forward(MONTH) / strike) / std + std / 2) - call_delta

        return true_vol(brentq(gap, 80, 120), MONTH)

    assert_allclose(market_fit.report["skew_30d"][0], vol_at(0.75) - vol_at(0.25), atol=CLOSE)
    assert abs(market_fit.report["skew_30d"][2]) < CLOSE


# The stock is one of two lognormals: its chance, its forward over the whole one's, and its vol.
REGIMES = [(0.85, 1.006, 0.18), (0.15, 0.966, 0.45)]


def two_regimes(days):
    strikes, years = np.arange(40.0, 170), days / 365
    book = pl.DataFrame({"type": ["call", "put"]}).join(
        pl.DataFrame({"strike": strikes}), how="cross"
    )
    sides, strike = book["type"].to_numpy(), book["strike"].to_numpy()
    prices = sum(
        p * black_scholes(sides, 100 * f, strike, years, RATE, vol) for p, f, vol in REGIMES
    )
    return book.with_columns(
        expiry=years,
        bid=np.floor(100 * prices - 0.3).clip(0) / 100,
        ask=np.ceil(100 * prices + 0.3) / 100,
    )


def cboe_variance(chain):
    """One term of the VIX, by the steps of Cboe's "Volatility Index Methodology"."""
    years = chain["expiry"][0]
    calls, puts = (chain.filter(type=side).sort("strike") for side in ("call", "put"))
    strikes, growth = calls["strike"].to_numpy(), np.exp(RATE * years)
    call, put = (((x["bid"] + x["ask"]) / 2).to_numpy() for x in (calls, puts))
    at = np.argmin(abs(call - put))
    forward = strikes[at] + growth * (call - put)[at]
    first = np.flatnonzero(strikes <= forward)[-1]
    used = {strikes[first]: (call[first] + put[first]) / 2}
    for side, mids, places in (
        (puts, put, range(first - 1, -1, -1)),
        (calls, call, range(first + 1, len(call))),
    ):
        zeros = 0
        for i in places:
            zeros = zeros + 1 if side["bid"][int(i)] == 0 else 0
            if zeros == 2:
                break
            if not zeros:
                used[strikes[i]] = mids[i]
    k, prices = np.array(sorted(used.items())).T
    return 2 * growth * np.sum(np.gradient(k) / k**2 * prices) - (forward / strikes[first] - 1) ** 2


def test_the_variance_vol_meets_its_closed_form_and_cboes_method():
    terms = {days: two_regimes(days) for days in (25, 32)}
    report = jp.fit_market(
        pl.concat(terms.values()), spot=100, rate=RATE, exercise="european"
    ).report

    def at_30_days(totals):
        return np.sqrt(np.interp(30, list(terms), totals) / MONTH)

    exact = [sum(p * (vol**2 * d / 365 - 2 * np.log(f)) for p, f, vol in REGIMES) for d in terms]
    vol = report["variance_vol_30d"][0]
    assert_allclose(vol, at_30_days(exact), atol=CLOSE)
    # Cboe's sum stops at the last bid, and has a coarse step.
    assert_allclose(vol, at_30_days([*map(cboe_variance, terms.values())]), atol=2 * CLOSE)
    assert vol > report["atm_vol_30d"][0] + 0.02


def replicated(surface, t):
    k = np.linspace(-12, 12, 2001) * t**0.5
    sides, vols = np.where(k < 0, "put", "call"), np.asarray(surface.smile(k, t))
    return 2 * simpson(black_scholes(sides, 1, np.exp(k), t, 0, vols) * np.exp(-k), x=k)


def test_each_models_variance_is_that_of_its_own_strip_of_options(saved):
    totals = [replicated(saved, t) for t in TIMES[:2]]
    expected = np.sqrt(np.interp(MONTH, TIMES[:2], totals) / MONTH)
    assert_allclose(figures([saved])["variance_vol_30d"], expected, atol=1e-4)


@pytest.mark.slow
def test_hestons_variance_is_the_mean_of_its_expected_variance():
    surface = replace(
        jp.VolSurface.load(SAVED["svi"]), smiles=jp.Heston(0.09, 6.0, 0.04, 0.5, -0.6)
    )
    totals = [quad(lambda t: 0.04 + 0.05 * np.exp(-6 * t), 0, end)[0] for end in TIMES[:2]]
    found = figures([surface])
    assert_allclose(found["variance_vol_30d"] ** 2 * MONTH, np.interp(MONTH, TIMES[:2], totals))
    assert 0.01 < found["skew_30d"][0] < 0.05


def test_on_a_clock_the_figures_include_the_events():
    # A flat 30%, and a move of 5% in the first period.
    book = contracts().with_columns(vol=(0.09 + 0.05**2 / pl.col("expiry")).sqrt())
    events = pl.DataFrame({"underlying": ["ACME"], "date": DATE.replace(day=14), "move": 0.05})
    report = jp.fit_market(quoted(book, half=0.002), rate=RATE, events=events).report
    for name in ("atm_vol_30d", "variance_vol_30d"):
        assert_allclose(report[name], np.sqrt(0.09 + 0.05**2 / MONTH), atol=CLOSE)
