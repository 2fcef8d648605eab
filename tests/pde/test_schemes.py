"""Each time scheme, space and edge rule."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from tests.data import contracts, errors, table

AMERICAN = jp.Option(strike=10.0, expiry=1.0, is_call=False)
EUROPEAN = replace(AMERICAN, exercise=jp.European())
MARKET = jp.Market(spot=10.0, rate=0.06, vol=0.3)
PAIR = replace(AMERICAN, is_call=[False, True])
PAIR_PRICES = [0.953096, 1.471707]


def order(coarse, middle, fine):
    return np.log2(abs((coarse - middle) / (middle - fine)))


@pytest.mark.parametrize(
    ("method", "steps", "expected"),
    [
        (jp.FiniteDifference(theta=0.0), 40, 1),
        (jp.FiniteDifference(theta=1.0), 40, 1),
        (jp.FiniteDifference(graded=False, richardson=False), 20, 2),
        (jp.MethodOfLines(), 20, 4),
    ],
    ids=["explicit", "implicit", "crank-nicolson", "runge-kutta"],
)
@pytest.mark.slow
def test_order_in_time(method, steps, expected):
    methods = (replace(method, space_steps=32, time_steps=steps * k) for k in (1, 2, 4))
    assert order(*(jp.price(EUROPEAN, MARKET, m) for m in methods)) == pytest.approx(
        expected, abs=0.2
    )


@pytest.mark.parametrize("space", ["log", "spot", "heat"])
@pytest.mark.slow
def test_second_order_in_space_wherever_the_strike_falls(space):
    option = replace(EUROPEAN, strike=10.37)
    coarse, fine = (
        jp.price(
            option,
            MARKET,
            jp.FiniteDifference(space=space, space_steps=n, time_steps=400, richardson=False),
        )
        - jp.price(option, MARKET)
        for n in (100, 400)
    )
    assert np.log2(abs(coarse / fine)) / 2 == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("edges", ["dirichlet", "linear", "one-sided"])
@pytest.mark.parametrize(
    "method",
    [
        jp.FiniteDifference(theta=0.0, space="spot", spot_min=0.0, spot_max=30.0, time_steps=2400),
        jp.FiniteDifference(spot_min=3.0, spot_max=30.0, richardson=False),
        jp.MethodOfLines(space="heat"),
    ],
    ids=["explicit", "crank-nicolson", "runge-kutta"],
)
@pytest.mark.slow
def test_edge_rules(method, edges):
    np.testing.assert_allclose(
        jp.price(PAIR, MARKET, replace(method, edges=edges)), PAIR_PRICES, atol=1e-3
    )


def test_method_of_lines_on_a_short_domain():
    method = jp.MethodOfLines(
        space="spot", spot_min=0.0, spot_max=15.0, space_steps=150, time_steps=1500
    )
    # The put is not yet worthless at 15: calling it so loses value, and a wider domain does not.
    pinned = jp.price(AMERICAN, MARKET, method)
    wider = jp.price(AMERICAN, MARKET, replace(method, spot_max=30.0))
    assert abs(wider - 0.953096) < 5e-4 < 0.953096 - pinned < 5e-3


@pytest.mark.parametrize("method", [jp.FiniteDifference(theta=0.2), jp.MethodOfLines()])
@pytest.mark.slow
def test_an_unstable_step_is_refused_with_the_steps_needed(method):
    method = replace(method, space_steps=80, time_steps=10)
    with pytest.raises(ValueError, match="time_steps is too few") as caught:
        jp.price(AMERICAN, MARKET, method)
    needed = int(re.search(r"(\d+) are needed", str(caught.value))[1])
    assert np.isnan(jax.jit(jp.price)(AMERICAN, MARKET, method))
    assert jp.price(AMERICAN, MARKET, replace(method, time_steps=needed)) == pytest.approx(
        0.953096, abs=3e-3
    )


def test_rannacher_steps_cure_crank_nicolsons_oscillation():
    def roughness(rannacher):
        method = jp.FiniteDifference(
            space_steps=400, time_steps=10, graded=False, rannacher=rannacher
        )
        surface = jp.value_surface(EUROPEAN, MARKET, method)
        return np.diff(np.diff(surface.values[0]) / np.diff(surface.spots[0])).min()

    assert roughness(0) < -0.05 and roughness(4) > -1e-4


@pytest.mark.optimised
@pytest.mark.slow
def test_psor_converges_with_its_defaults():
    rows = table("wide")
    result = jp.evaluate(*contracts(rows), jp.FiniteDifference(solver=jp.PSOR()))
    assert result.residual.max() < 1e-7
    np.testing.assert_allclose(
        result.price, jp.price(*contracts(rows), jp.FiniteDifference()), atol=1e-5
    )
    np.testing.assert_array_less(errors(result.price, rows["price"]), (4e-4, 6e-3))


@pytest.mark.slow
def test_cheaper_solvers_report_what_they_leave_unsolved():
    for solver, error in ((jp.PSOR(iterations=20, omega=1.0), 5e-2), (jp.SolveThenProject(), 5e-3)):
        result = jp.evaluate(AMERICAN, MARKET, jp.FiniteDifference(solver=solver, richardson=False))
        assert result.residual > 1e-6
        assert 1e-4 < abs(result.price - 0.953096) < error


@pytest.mark.parametrize(
    "settings",
    [
        {"theta": 2},
        {"space": "cubic"},
        {"edges": "open"},
        {"time_steps": 0},
        {"richardson": True, "time_steps": 7},
    ],
)
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        jp.FiniteDifference(**settings)
