import numpy as np
import pytest
import QuantLib as ql
from scipy import special

import jaxopt_price as jp
from jaxopt_price.numerics.normal import cdf
from tests import quantlib
from tests.data import contracts, select, table


def test_the_normal_law_is_accurate_into_the_tail():
    x = np.linspace(-37, 9, 20001)
    assert np.all(abs(cdf(x) / special.ndtr(x) - 1) < 5e-15 + 5e-16 * x * x)


def test_textbook_prices():
    rows = table("textbook")
    np.testing.assert_allclose(
        jp.price(*contracts(rows, jp.European())), rows["european"], atol=1e-7
    )


def test_greeks_match_quantlib():
    rows = select(table("wide"), slice(60))
    ours = jp.greeks(*contracts(rows, jp.European()))
    for i, row in enumerate(quantlib.each_row(rows)):
        peer = quantlib.instrument(row, lambda p, _: ql.AnalyticEuropeanEngine(p), "european")
        scale = quantlib.time_scale(row)
        expected = {
            "price": peer.NPV(),
            "delta": peer.delta(),
            "gamma": peer.gamma(),
            "vega": peer.vega() * scale**0.5,
            "theta": peer.theta() / scale,
            "rho": peer.rho() * scale,
            "dividend_rho": peer.dividendRho() * scale,
        }
        assert {k: float(getattr(ours, k)[i]) for k in expected} == pytest.approx(
            expected, abs=1e-9
        )


def test_higher_greeks_match_their_closed_forms():
    option = jp.Option(strike=90.0, expiry=2.0, is_call=True, exercise=jp.European())
    result = jp.greeks(option, jp.Market(spot=100.0, rate=0.03, vol=0.25), higher=True)
    deviation = 0.25 * 2**0.5
    d1 = (np.log(100 / 90) + 0.06) / deviation + deviation / 2
    d2, density = d1 - deviation, np.exp(-d1 * d1 / 2) / np.sqrt(2 * np.pi)
    assert result.vanna == pytest.approx(-density * d2 / 0.25)
    assert result.volga == pytest.approx(100 * density * 2**0.5 * d1 * d2 / 0.25)
    assert result.charm == pytest.approx(-density * (0.03 / deviation - d2 / 4))


def test_curves_and_escrowed_dividends_reduce_to_flat_numbers():
    option = jp.Option(strike=95.0, expiry=1.5, is_call=[True, False], exercise=jp.European())
    curved = jp.Market(
        spot=100.0,
        rate=jp.RateCurve([1.0, 2.0], [0.02, 0.04]),
        vol=jp.VolCurve([1.0, 2.0], [0.3, 0.25]),
        dividends=jp.CashDividends([0.5, 1.6, -0.1], [3.0, 9.0, 9.0], "escrowed"),
    )
    flat = jp.Market(spot=100 - 3 * np.exp(-0.01), rate=0.05 / 1.5, vol=(0.1075 / 1.5) ** 0.5)
    result = jp.greeks(option, curved)
    np.testing.assert_allclose(result.price, jp.price(option, flat), rtol=1e-12)
    # Theta obeys the pricing equation with today's rate and vol, on the stock less its escrow.
    risky = flat.spot
    theta = 0.02 * (result.price - 100 * result.delta) - 0.3**2 / 2 * risky**2 * result.gamma
    np.testing.assert_allclose(result.theta, theta, rtol=1e-10)
