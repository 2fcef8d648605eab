from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from tests.data import contracts, select, table

PUT = jp.Option(strike=100.0, expiry=1.0, is_call=False)
MARKET = jp.Market(spot=100.0, rate=0.05, vol=0.2)


@pytest.mark.parametrize(
    ("name", "atol", "rtol"),
    [
        ("delta", 1e-4, 0),
        ("gamma", 1e-4, 1e-3),
        *((k, 5e-3, 1e-3) for k in ("vega", "theta", "rho")),
    ],
)
def test_reference_greeks(name, atol, rtol):
    rows = table("wide")
    known = np.isfinite(rows[name])
    ours = np.asarray(getattr(jp.greeks(*contracts(rows)), name))
    np.testing.assert_allclose(ours[known], rows[name][known], atol=atol, rtol=rtol)


@pytest.mark.slow
def test_higher_greeks_are_the_slopes_of_the_lower_ones():
    rows = select(table("wide"), slice(200))
    result = jp.greeks(*contracts(rows), higher=True)

    def slope(name, field):
        h = 1e-5 * rows[field]
        up, down = (jp.greeks(*contracts({**rows, field: rows[field] + x})) for x in (h, -h))
        return (getattr(up, name) - getattr(down, name)) / (2 * h)

    np.testing.assert_allclose(result.vanna, slope("delta", "vol"), rtol=2e-3, atol=2e-4)
    np.testing.assert_allclose(result.volga, slope("vega", "vol"), rtol=2e-3, atol=5e-2)
    np.testing.assert_allclose(result.charm, -slope("delta", "expiry"), rtol=2e-3, atol=2e-4)


def test_rhos_where_rate_and_yield_meet():
    """The boundary starts at min(1, r / q), whose kink the price does not have."""
    market = replace(MARKET, dividend_yield=0.05 + np.array([-1e-3, -1e-6, 0, 1e-6, 1e-3]))
    result = jp.greeks(PUT, market)
    for field, ours in (("rate", result.rho), ("dividend_yield", result.dividend_rho)):
        up, down = (
            jp.price(
                PUT,
                replace(market, **{field: getattr(market, field) + h}),
                jp.IntegralEquation("high"),
            )
            for h in (1e-4, -1e-4)
        )
        np.testing.assert_allclose(ours, (up - down) / 2e-4, rtol=3e-4)


def test_gamma_right_up_to_the_boundary_and_nothing_beyond_it():
    edge = float(jp.exercise_boundary(PUT, MARKET, 1.0))
    result = jp.greeks(PUT, replace(MARKET, spot=edge * (1 + np.array([1e-9, 1e-6, 1e-4, -1e-6]))))
    # On the boundary theta is 0 and delta -1, so the pricing equation gives gamma.
    np.testing.assert_allclose(result.gamma[:3], 2 * 0.05 * 100 / (0.2 * edge) ** 2, rtol=2e-3)
    assert [float(x[3]) for x in jax.tree.leaves(result)[1:]] == [-1, 0, 0, 0, 0, 0]


@pytest.mark.optimised
@pytest.mark.slow
def test_greeks_under_two_boundaries_match_bumps():
    rows = table("two_boundaries")
    # A bump next to a boundary would cross it.
    rows = select(
        rows, np.flatnonzero(rows["price"] > abs(rows["spot"] - rows["strike"]) + 0.5)[:16]
    )
    result = jp.greeks(*contracts(rows))
    for name, field, h in (("delta", "spot", 0.05), ("vega", "vol", 1e-3), ("rho", "rate", 1e-4)):
        up, down = (jp.price(*contracts({**rows, field: rows[field] + x})) for x in (h, -h))
        np.testing.assert_allclose(
            getattr(result, name), (up - down) / (2 * h), rtol=1e-2, atol=2e-3
        )


def test_the_boundary_and_its_limits():
    option = replace(PUT, is_call=[False, False, True, True, False])
    market = replace(
        MARKET, rate=[0.05, 0.02, 0.08, 0.05, -0.01], dividend_yield=[0, 0.08, 0.02, 0, 0]
    )
    edges = jp.exercise_boundary(option, market, [0.0, 1e-9, 2000.0])
    np.testing.assert_allclose(edges[:, 0], [100, 25, 400, np.inf, 0])
    np.testing.assert_allclose(edges[:, 1], edges[:, 0], rtol=1e-4)
    assert edges[0, 2] == pytest.approx(100 * 2.5 / 3.5, rel=1e-5)  # the perpetual put


@pytest.mark.slow
def test_both_of_two_boundaries_enclose_the_exercise_region():
    market = jp.Market(spot=100.0, rate=-0.005, dividend_yield=-0.01, vol=0.08)
    near, far = (float(jp.exercise_boundary(PUT, market, 1.0, far=x)) for x in (False, True))
    spots = np.array([far * 0.99, far * 1.01, near * 0.99, near * 1.01])
    time_value = jp.price(PUT, replace(market, spot=spots)) - (100 - spots)
    assert 50 < far < near < 100
    assert (time_value > 1e-9).tolist() == [True, False, False, True]
