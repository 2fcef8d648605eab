"""Barriers under each model, against QuantLib's grid, exact results, and simulation."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxopt_price as jp

from .test_barriers import MARKET, REFERENCE, TODAY, curve, european, reference_inputs, slow

HESTON = jp.Heston(v0=0.05, kappa=1.5, theta=0.06, sigma=0.5, rho=-0.7)
JUMPS = jp.MertonJumps(1.0, -0.1, 0.15)
SIMULATION = jp.LeastSquaresMC(jax.random.key(0), paths=60_000)


def skew(params, spot, time):
    return 0.25 * (spot / 100) ** -0.5 + 0.05 * time


def agree(option, market, shortfall=0.0):
    """Simulation is within its noise of the grid, less what its exercise rule may lose."""
    grid, found = jp.price(option, market), jp.evaluate(option, market, SIMULATION)
    noise = 4 * found.standard_error + 1e-3 * grid
    assert (found.price < grid + noise).all(), (found, grid)
    assert (found.price > grid * (1 - shortfall) - noise).all(), (found, grid)


@slow
def test_heston_against_quantlib():
    numbers = (getattr(HESTON, x) for x in ("v0", "kappa", "theta", "sigma", "rho"))
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    model = ql.HestonModel(ql.HestonProcess(curve(0.05), curve(0.02), spot, *numbers))
    theirs = []
    for kind, level in ((ql.Barrier.DownOut, 90), (ql.Barrier.UpOut, 130)):
        terms = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(TODAY + 365)
        option, values = ql.BarrierOption(kind, level, 0.0, *terms), []
        for n in (1, 2):
            option.setPricingEngine(ql.FdHestonBarrierEngine(model, 50 * n, 200 * n, 40 * n, 2))
            values.append(option.NPV())
        theirs.append(values)
    option = european(barrier=jp.KnockOut([90.0, 0.0], [np.inf, 130.0]))
    ours = jp.price(option, replace(MARKET, vol=HESTON))
    # QuantLib's error is of first order where the payoff jumps at the barrier.
    assert_allclose(ours, np.array(theirs) @ [-1, 2], atol=1e-2)


@slow
def test_a_barrier_out_of_reach_under_bates():
    market = replace(MARKET, vol=HESTON, jumps=JUMPS)
    put = jp.Option(strike=[90.0, 110.0], expiry=1.0, is_call=False)
    far = replace(put, barrier=jp.KnockOut(upper=1e4))
    assert_allclose(jp.price(far, market), jp.price(put, market), atol=5e-3)
    agree(replace(put, barrier=jp.KnockOut(80.0, rebate=1.0)), market, 0.02)


@slow
def test_a_normal_vol():
    """A future's knock-out is the plain option less its reflection."""

    def call(spot):
        return (spot + 1) * norm.cdf((spot + 1) / 8) + 8 * norm.pdf((spot + 1) / 8)

    future = jp.Market(spot=-2.0, rate=0.05, vol=jp.NormalVol(8.0), is_future=True)
    found = jp.price(european(strike=-1.0, barrier=jp.KnockOut(-5.0)), future)
    assert found == pytest.approx(np.exp(-0.05) * (call(-2) - call(-8)), abs=1e-4)


@slow
@pytest.mark.parametrize(
    ("terms", "model", "shortfall"),
    [
        ({"barrier": jp.KnockOut([90.0, 70.0], [np.inf, 130.0], 2.0)}, {"jumps": JUMPS}, 0),
        (
            {"barrier": jp.KnockIn(85.0), "exercise": jp.American(), "is_call": False},
            {"vol": jp.LocalVol(skew)},
            0.01,
        ),
        (
            {
                "barrier": jp.KnockOut(95.0, 140.0, 1.0, np.arange(1, 13) / 12),
                "exercise": jp.Bermudan([0.25, 0.5]),
            },
            {"dividends": jp.CashDividends([0.25, 0.6], [3.0, 3.0])},
            0.01,
        ),
        (
            {
                "barrier": jp.KnockOut(90.0),
                "strike": 115.0,
                "payoff": jp.CashOrNothing(),
                "exercise": jp.American(),
            },
            {"vol": HESTON},
            0,
        ),
    ],
    ids=["jumps", "local", "dates", "touch"],
)
def test_grids_against_simulation(terms, model, shortfall):
    agree(european(**terms), replace(MARKET, **model), shortfall)


@slow
def test_simulation_against_the_reference():
    rows = REFERENCE.filter(exercise="american", knock="out").head(8)
    found = jp.evaluate(*reference_inputs(rows), SIMULATION)
    true = rows["price"].to_numpy()
    assert (abs(found.price - true) < 4 * found.standard_error + 0.01 * true + 1e-3).all()


@slow
@pytest.mark.parametrize("model", [{"vol": HESTON, "jumps": JUMPS}, {"vol": jp.LocalVol(skew)}])
def test_paths_under_a_model(model):
    market = replace(MARKET, **model)
    spots = np.asarray(jp.gbm_paths(jax.random.key(1), market, [0.0, 0.5, 1.0], 40_000))
    puts = np.exp(-0.05 * np.array([0.5, 1])) * np.maximum(95 - spots[:, 1:], 0)
    true = jp.price(european(strike=95.0, expiry=[0.5, 1.0], is_call=False), market)
    assert (spots[:, 0] == 100).all()
    assert (abs(puts.mean(axis=0) - true) < 4 * puts.std(axis=0) / 200).all()
