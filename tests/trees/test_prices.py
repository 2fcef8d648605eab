"""Tree prices against a literal textbook tree, QuantLib and the reference tables."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxopt_price as jp
from tests import quantlib
from tests.data import contracts, errors, select, table

WIDE = table("wide")
SOME = select(WIDE, slice(0, 60))


def textbook_price(row, steps, tree, exercise_steps):
    dt, vol = row["expiry"] / steps, row["vol"]
    growth = np.exp((row["rate"] - row["dividend_yield"]) * dt)
    up = np.exp(vol * np.sqrt(dt))
    if tree == "moment-matched":
        mean = (1 / growth + growth * np.exp(vol**2 * dt)) / 2
        up = mean + np.sqrt(mean**2 - 1)
    p = (growth - 1 / up) / (up - 1 / up)

    def payoff(step):
        gain = row["spot"] * up ** np.arange(-step, step + 1, 2.0) - row["strike"]
        return np.maximum(gain if row["type"] == "call" else -gain, 0)

    values = payoff(steps)
    for step in range(steps - 1, -1, -1):
        values = np.exp(-row["rate"] * dt) * (p * values[1:] + (1 - p) * values[:-1])
        if step in exercise_steps:
            values = np.maximum(values, payoff(step))
    return values[0]


@pytest.mark.parametrize(("tree", "steps"), [("crr", 512), ("moment-matched", 1)])
def test_american_is_the_textbook_price(tree, steps):
    expected = [textbook_price(row, steps, tree, range(steps)) for row in quantlib.each_row(SOME)]
    np.testing.assert_allclose(
        jp.price(*contracts(SOME), jp.Binomial(steps, tree)), expected, atol=1e-8
    )


def test_bermudan_is_the_textbook_price():
    # Out of order, with dates in the past and after expiry.
    dates = jp.Bermudan(SOME["expiry"][:, None] * np.array([[30, -5, 10, 99, 21]]) / 45)
    expected = [
        textbook_price(row, 45, "moment-matched", {10, 21, 30}) for row in quantlib.each_row(SOME)
    ]
    found = jp.price(*contracts(SOME, dates), jp.Binomial(45, "moment-matched"))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("tree", "name"), [("jarrow-rudd", "jr"), ("tian", "tian"), ("leisen-reimer", "lr")]
)
def test_european_matches_quantlib(tree, name):
    expected = quantlib.prices(
        SOME, lambda process, _: ql.BinomialVanillaEngine(process, name, 51), "european"
    )
    found = jp.price(*contracts(SOME, jp.European()), jp.Binomial(51, tree))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "order"), [(jp.Binomial(tree="leisen-reimer"), 2), (jp.Trinomial(smoothing=True), 2)]
)
def test_order_of_convergence(method, order):
    option, market = contracts(SOME, jp.European())
    exact = np.asarray(jp.price(option, market))
    coarse, fine = (
        errors(jp.price(option, market, replace(method, steps=n)), exact)[0] for n in (31, 93)
    )
    assert np.log(coarse / fine) / np.log(3) == pytest.approx(order, abs=0.15)


def test_smoothing_and_extrapolation_beat_a_tree_four_times_the_size():
    plain, better = (
        np.median(np.abs(jp.price(*contracts(WIDE), method) - WIDE["price"]))
        for method in (jp.Binomial(512), jp.Binomial(128, smoothing=True, richardson=True))
    )
    assert better < plain / 2


@pytest.mark.parametrize("method", [jp.Binomial(512), jp.Trinomial(300)])
@pytest.mark.slow
def test_spot_dividends(method):
    rows = select(table("cash_dividends"), slice(0, 64))
    rmse, largest = errors(jp.price(*contracts(rows), method), rows["price"])
    assert rmse < 4e-3 and largest < 2e-2


@pytest.mark.slow
def test_large_dividends_at_any_date_and_vol():
    cases = itertools.product([1e-4, 0.1, 0.25], [30.0, 95.0, 130.0], [0.0, 0.03, 0.5])
    date, amount, vol = np.array(list(cases)).T
    strike, rate = np.maximum(100 - amount, 10), 0.05
    # Quadrature over the stock just before the drop, of the Black-Scholes value after it.
    z = np.linspace(-8, 8, 4001)[:, None]
    before = 100 * np.exp((rate - vol**2 / 2) * date + vol * np.sqrt(date) * z)
    put = jp.Option(strike=strike, expiry=0.25, is_call=False, exercise=jp.European())
    after = jp.price(
        replace(put, expiry=0.25 - date),
        jp.Market(spot=np.maximum(before - amount, 0), rate=rate, vol=vol),
    )
    exact = np.exp(-rate * date) * np.average(after, axis=0, weights=np.exp(-(z[:, 0] ** 2) / 2))
    dividends = jp.CashDividends(date[:, None], amount[:, None])
    market = jp.Market(spot=100.0, rate=rate, vol=vol, dividends=dividends)
    np.testing.assert_allclose(jp.price(put, market, jp.Binomial(400)), exact, atol=0.03)


def test_invalid_probabilities_fall_back_to_another_tree():
    vol = np.array([0.0, 1e-9, 1e-3, 0.01, 0.2])
    option = jp.Option(strike=100 * np.exp(0.3), expiry=1.0, is_call=True, exercise=jp.European())
    market = jp.Market(spot=100.0, rate=0.3, vol=vol)
    for method in (jp.Binomial(90), jp.Trinomial(90)):
        result = jp.evaluate(option, market, method)
        assert result.used_fallback.tolist() == result.mended.tolist() == [True] * 4 + [False]
        np.testing.assert_allclose(result.price, jp.price(option, market), rtol=0.02, atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_edge_cases(dtype):
    rows = table("edge_cases")
    rows = select(rows, rows["dividend_times"] == "")
    inputs = jax.tree.map(lambda x: x.astype(dtype) if x.dtype == float else x, contracts(rows))
    found = jp.price(*inputs, jp.Binomial(512))
    # A tree's own error is of the order of strike × σ√T / steps.
    allowed = rows["tolerance"] + rows["strike"] * rows["vol"] * rows["expiry"] ** 0.5 / 1000
    allowed[rows["case"] == "tiny vol at the money"] = 6e-4
    assert found.dtype == dtype
    np.testing.assert_array_less(np.abs(np.asarray(found) - rows["price"]), allowed)


def test_refusals():
    option, market = contracts(select(WIDE, 0))
    with pytest.raises(jp.UnsupportedError, match="FiniteDifference"):
        jp.price(option, replace(market, rate=jp.RateCurve([1.0], [0.05])), jp.Trinomial())
    with pytest.raises(ValueError, match="overflow"):
        jp.price(replace(option, expiry=50.0), replace(market, vol=5.0), jp.Binomial(1))
    for settings in ({"steps": 0}, {"steps": 2.5}, {"steps": 1, "richardson": True}):
        with pytest.raises(ValueError, match="steps"):
            jp.Binomial(**settings)
    with pytest.raises(ValueError, match="leisen-reimer"):
        jp.Binomial(tree="oak")
