"""`Fourier`, against Merton's series, published values and QuantLib."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_price as jp
from tests import quantlib
from tests import round_values as rv
from tests.data import select, table
from tests.heston.books import book

from . import books


def europeans(rows):
    return books.merton(rows, jp.European(), dividends=False)


def test_mertons_model_meets_the_reference():
    rows = table("jumps")
    rows = select(rows, np.isnan(rows["dividend_time"]))
    assert_allclose(jp.price(*europeans(rows)), rows["european"], atol=1e-5)


def test_from_an_hour_to_decades_and_from_rare_crashes_to_many_small_jumps():
    rows = rv.combinations(
        {
            "type": ("call", "put"),
            "strike": (30.0, 95.0, 100.0, 300.0),
            "expiry": (1e-4, 0.02, 1.0, 20.0),
            "vol": (0.15, 0.3, 1.5),
            "intensity": (0.0, 0.1, 3.0),
            "jump_mean": (-0.9, -0.02, 0.2),
            "jump_vol": (0.03, 0.4),
        }
    )
    rows = book(**rows, rate=0.04, dividend_yield=0.01)
    found = jp.evaluate(*europeans(rows))
    assert_allclose(found.price, books.merton_series(rows), atol=2e-4)
    assert np.median(found.error) < 1e-6


def test_greeks_and_slopes_in_the_jumps():
    rows = book(strike=np.array([80.0, 100, 130]), expiry=0.5, rate=0.03, vol=0.2)
    rows |= {"intensity": 0.7, "jump_mean": -0.2, "jump_vol": 0.15}

    def slope(name, step=1e-4):
        up, down = (books.merton_series(rows | {name: rows[name] + h}) for h in (step, -step))
        return (up - down) / (2 * step), (up + down - 2 * books.merton_series(rows)) / step**2

    greeks, jumps = jp.greeks(*europeans(rows)), jp.sensitivities(*europeans(rows)).jumps
    found = {"spot": greeks.delta, "vol": greeks.vega, "rate": greeks.rho, "expiry": -greeks.theta}
    found |= {"intensity": jumps.intensity, "jump_mean": jumps.mean, "jump_vol": jumps.vol}
    for name, values in found.items():
        assert_allclose(values, slope(name)[0], atol=1e-5, err_msg=name)
    assert_allclose(greeks.gamma, slope("spot", 0.01)[1], atol=1e-7)


def test_a_law_that_is_nearly_a_lattice_is_refused_and_not_mispriced():
    rows = book(strike=np.array([90.0, 100]), vol=0.0, intensity=2.0, jump_mean=-0.3, jump_vol=0.0)
    with pytest.raises(ValueError, match="more panels, or use FiniteDifference"):
        jp.price(*europeans(rows))


def test_bates_meets_published_values_and_quantlib():
    found = jp.price(*books.bates(books.published_bates(), jp.European()))
    assert_allclose(found, books.BATES_EUROPEAN, atol=1e-5)
    rows = books.random_bates(60)
    rows = select(rows, rows["expiry"] > 0.05)  # QuantLib's quadrature is rough below that
    expected = quantlib.prices(rows, quantlib.exact_bates, "european")
    assert_allclose(jp.price(*books.bates(rows, jp.European())), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        (jp.KouJumps(1.0, 0.4, [0.1, 1.0], 0.2), "jumps.up_mean must be below 1.* at index 1"),
        (jp.KouJumps(1.0, 0.4, [0.1, 0.0], 0.2), "jumps.up_mean must be positive"),
        (jp.KouJumps(1.0, 0.4, 0.1, [0.2, -0.2]), "jumps.down_mean must be positive"),
        (jp.KouJumps(1.0, [0.4, 40], 0.1, 0.2), "jumps.up_probability must lie between 0 and 1"),
        (jp.MertonJumps([1.0, -1.0], 0.0, 0.1), "jumps.intensity must not be negative"),
        (jp.MertonJumps(1.0, 0.0, [0.1, -0.1]), "jumps.vol must not be negative"),
    ],
)
def test_parameters_without_a_model_are_named(jumps, message):
    option = jp.Option(strike=100.0, expiry=1.0, is_call=True, exercise=jp.European())
    with pytest.raises(ValueError, match=message):
        jp.price(option, jp.Market(spot=100.0, rate=0.05, vol=0.2, jumps=jumps))
