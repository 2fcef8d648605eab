"""`sensitivities` of European options, against bumps of a separate closed form."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_price as jp
from tests.formulas import black_scholes

TIMES, EXPIRIES = np.array([0.5, 1.0, 2.0]), np.array([0.25, 0.75, 1.0])
PUTS = jp.Option(strike=105.0, expiry=EXPIRIES, is_call=False, exercise=jp.European())
INPUTS = {"rates": [0.05, 0.04, 0.03], "vols": [0.3, 0.25, 0.24], "paid": [1.0, 0.0]}
EX_DATES = np.array([0.2, 0.6])


def closed_form(rates, vols, paid):
    def accrued(totals, t):
        return np.interp(t, [0, *TIMES], [0, *totals * TIMES])

    worth = paid * np.exp(-accrued(rates, EX_DATES))
    spot = 100 - (EX_DATES[None] <= EXPIRIES[:, None]) @ worth
    rate, variance = (accrued(x, EXPIRIES) / EXPIRIES for x in (rates, vols**2))
    return black_scholes("put", spot, 105.0, EXPIRIES, rate, variance**0.5)


def test_slopes_in_each_pillar_and_dividend():
    x = {name: np.array(values) for name, values in INPUTS.items()}
    market = jp.Market(
        spot=100.0,
        rate=jp.RateCurve(TIMES, x["rates"]),
        vol=jp.VolCurve(TIMES, x["vols"]),
        dividends=jp.CashDividends(EX_DATES, x["paid"], "escrowed"),
    )
    found = jp.sensitivities(PUTS, market)
    slopes = {"rates": found.rate.rates, "vols": found.vol.vols, "paid": found.dividends.amounts}
    for name, values in x.items():
        bumps = [
            closed_form(**x | {name: values + h}) - closed_form(**x | {name: values - h})
            for h in 1e-5 * np.eye(len(values))
        ]
        assert_allclose(slopes[name], np.transpose(bumps) / 2e-5, atol=1e-6, err_msg=name)


def test_a_futures_price_does_not_move_with_the_rate():
    found = jp.sensitivities(PUTS, jp.Market(spot=100.0, rate=0.05, vol=0.2, is_future=True))
    prices = black_scholes("put", 100.0, 105.0, EXPIRIES, 0.05, 0.2, 0.05)
    assert_allclose(found.rate, -EXPIRIES * prices, atol=1e-9)
    assert_allclose(found.dividend_yield, 0)


def test_the_result_has_the_structure_of_the_market():
    market = jp.Market(spot=100.0, rate=0.05, vol=0.2, dividends=jp.CashDividends([], []))
    found = jp.sensitivities(PUTS, market)
    assert jax.tree.structure(found) == jax.tree.structure(market)
    assert found.spot.shape == (3,) and found.dividends.amounts.shape == (3, 0)


def test_a_bad_value_is_named():
    with pytest.raises(ValueError, match="vol must not be negative"):
        jp.sensitivities(PUTS, jp.Market(spot=100.0, rate=0.05, vol=[0.2, -0.2, 0.2]))
