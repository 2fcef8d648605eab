"""From a chain to a surface."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxopt_price as jp

from ..compiling import compilations
from ..formulas import black_scholes
from . import synthetic
from .conftest import CHAIN
from .synthetic import RATE, SPOT, TIMES, YIELDS, true_forward, true_vol

BOOK = synthetic.contracts()


def fitted(prices, half=0.005, book=BOOK, exercise=None, market=None, **choices):
    option = jp.Option(
        strike=book["strike"].to_numpy(),
        expiry=book["expiry"].to_numpy(),
        is_call=(book["type"] == "call").to_numpy(),
        exercise=exercise or jp.European(),
    )
    market = jp.Market(**{"spot": SPOT, "rate": RATE} | (market or {}))
    return jp.fit_surface(np.maximum(prices - half, 0), prices + half, option, market, **choices)


def vol_errors(fit):
    return np.concatenate([abs(x.vol - true_vol(x.strike, x.expiry)) for x in fit.expiries])


def test_the_example_is_what_its_generator_writes():
    assert synthetic.chain().write_csv(float_precision=2) == CHAIN.read_text()


def test_american_quotes_give_back_their_forwards_and_vols(fit):
    assert_allclose(fit.surface.forward(TIMES), true_forward(TIMES), atol=0.006)
    assert vol_errors(fit).max() < 0.004 and np.median(vol_errors(fit)) < 5e-4
    assert fit.inside == 1 and fit.arbitrage.free
    assert fit.report["source"] == ["implied"] * 4
    between = np.array([[0.15], [0.4], [0.75]])
    strikes = np.array([90.0, 100, 110])
    assert_allclose(fit.surface.vol(strikes, between), true_vol(strikes, between), atol=0.002)


def test_the_report_agrees_with_quantlib_repricing_the_quotes(fit):
    last = fit.expiries[-1]
    book = pl.DataFrame({"type": np.where(last.is_call, "call", "put"), "strike": last.strike})
    book = book.with_columns(
        spot=SPOT, rate=RATE, expiry=last.expiry, dividend_yield=last.dividend_yield
    )
    for vol, price in (last.vol, last.price), (last.bid_vol, last.bid), (last.ask_vol, last.ask):
        assert_allclose(synthetic.american(book.with_columns(vol=vol)), price, atol=1e-4)
    errors = 100 * (last.vol - last.mid_vol)
    assert_allclose(fit.report["vol_error"][-1], np.sqrt(np.mean(errors**2)))


@pytest.mark.parametrize(("rate", "borrow"), [(0.12, 0.0), (0.01, 0.3)])
@pytest.mark.slow
def test_forwards_allow_for_early_exercise(rate, borrow):
    book = BOOK.with_columns(rate=rate, dividend_yield=borrow)
    prices, market = synthetic.american(book), {"rate": rate}
    fit = fitted(prices, exercise=jp.American(), market=market)
    assert_allclose(fit.surface.yields, borrow, atol=2e-5)
    assert abs(fitted(prices, market=market).surface.yields[-1] - borrow) > 0.005


@pytest.mark.parametrize("model", ["mixture", "svi"])
def test_exact_prices_are_fitted_closely(model):
    fit = fitted(synthetic.european(BOOK), half=0, model=model)
    assert vol_errors(fit).max() < 2e-4
    assert np.isnan(fit.inside)


@pytest.mark.parametrize("model", ["mixture", "svi"])
def test_stale_and_broken_quotes_do_not_move_the_fit(model):
    prices = synthetic.european(BOOK)
    prices[5::13] *= 1.5
    half = np.where(np.arange(len(prices)) % 17 == 3, -0.5, 0.01)
    prices[8] = np.nan
    fit = fitted(prices, half, model=model)
    assert_allclose(fit.surface.yields * TIMES, YIELDS * TIMES, atol=5e-5)
    assert np.quantile(vol_errors(fit), 0.9) < 0.002
    assert 0.85 < fit.inside < 0.97


def test_quotes_with_calendar_arbitrage_give_it_to_svi_alone():
    bump = pl.when(pl.col("expiry") == TIMES[1]).then(1.7).otherwise(1)
    prices = synthetic.european(BOOK.with_columns(pl.col("vol") * bump))
    free, close = fitted(prices), fitted(prices, model="svi")
    assert close.inside == 1 and close.arbitrage.calendar > 0
    assert free.inside < 0.8 and free.arbitrage.free

    # The same again, from prices, on another grid and without the package's check.
    times, strikes = np.linspace(0.005, 2, 150)[:, None], np.linspace(0.2, 3, 141)
    calls = black_scholes("call", 1, strikes, times, 0, free.surface.smile(np.log(strikes), times))
    assert np.diff(calls, axis=0).min() > -1e-12 and np.diff(calls, 2).min() > -1e-12


def test_calls_alone_keep_the_given_yield():
    calls = BOOK.filter(type="call")
    market = {"dividend_yield": jp.RateCurve(TIMES, YIELDS)}
    fit = fitted(synthetic.european(calls), book=calls, market=market)
    assert fit.report["source"] == ["given"] * 4
    assert_allclose(fit.surface.vol(90.0, TIMES), true_vol(90.0, TIMES), atol=0.002)


def test_given_forwards_are_kept():
    fit = fitted(synthetic.european(BOOK), market={"dividend_yield": 0.01}, given_forwards=True)
    assert_allclose(fit.surface.yields, 0.01)


def test_a_thin_expiry_is_reported_and_priced_from_its_neighbours():
    thin = BOOK.filter(expiry=TIMES[1], strike=104, type="call").with_columns(expiry=0.3)
    book = pl.concat([BOOK, thin])
    fit = fitted(synthetic.european(book), book=book)
    assert fit.report["fitted"] == [True, True, False, True, True]
    assert fit.report["source"][2] == "interpolated" and fit.report["quotes"][2] == 1
    assert_allclose(fit.expiries[2].vol, true_vol(104, 0.3), atol=0.003)


def test_cash_dividends_leave_only_the_borrow_to_imply(tmp_path):
    paid = (pl.col("expiry") > 0.3) * 2 * np.exp(-(RATE - 0.01) * 0.3)
    prices = synthetic.european(BOOK.with_columns(spot=SPOT - paid, dividend_yield=0.01))
    dividends = pl.DataFrame({"ex_date": [0.3], "amount": [2.0]})
    chain = BOOK.select("type", "strike", "expiry", "spot", bid=prices - 0.005, ask=prices + 0.005)
    chain = chain.with_columns(exercise=pl.lit("european"))
    fit = jp.fit_chain(chain, rate=RATE, dividends=dividends, dividend_model="escrowed")
    assert_allclose(fit.surface.yields, 0.01, atol=1e-7)
    fit.surface.save(tmp_path / "surface.json")
    priced = jp.price_book(chain, surface=tmp_path / "surface.json")
    assert_allclose(priced["model_price"], prices, atol=0.005)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prices": np.zeros(120), "half": 0}, "no quote has a positive bid"),
        ({"prices": np.full(120, 1e3)}, "no expiry has 3 strikes"),
        ({"market": {"spot": np.linspace(99, 100, 120)}}, "one positive spot"),
        ({"market": {"rate": np.linspace(0, 0.1, 120)}}, "rate differs"),
        ({"market": {"dividends": jp.CashDividends([0.1], [200.0])}}, "worth more than the stock"),
        ({"book": BOOK.with_columns(strike=-1.0)}, "strike must be positive"),
        ({"exercise": jp.Bermudan([0.1])}, "American or European"),
        ({"model": "sabr"}, "model must be mixture, svi, heston or bates"),
    ],
)
def test_an_unusable_chain_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        fitted(**{"prices": synthetic.european(BOOK)} | changes)


def test_a_chain_of_another_shape_compiles_nothing(fit):
    for expiries, strikes in ((TIMES[:1], 112), (TIMES[1:], 200)):
        book = BOOK.filter(pl.col("expiry").is_in(expiries.tolist()), pl.col("strike") < strikes)
        prices = synthetic.american(book)
        with compilations() as compiled:
            other = fitted(prices, book=book, exercise=jp.American())
        assert other.inside == 1 and len(other.expiries) == len(expiries)
        assert not compiled


def test_an_expiry_leaves_room_under_the_next_ones_asks():
    # Its own wide quotes lean high, and the next day's tight ones tell the truth.
    first = BOOK.filter(expiry=TIMES[1]).with_columns(vol=0.3, dividend_yield=0.0)
    book = pl.concat([first, first.with_columns(pl.col("expiry") + 1 / 365)])
    prices, wide = synthetic.european(book), np.arange(len(book)) < len(first)
    fit = fitted(prices * (1 + 0.08 * wide), np.where(wide, 0.12 * prices, 0.002), book)
    assert fit.inside == 1 and fit.arbitrage.free


def test_calls_that_are_exercised_at_once_have_no_say_in_the_forward():
    book = BOOK.with_columns(dividend_yield=0.3, vol=0.15).filter(pl.col("expiry") < 0.6)
    prices = synthetic.american(book)
    lean = np.random.default_rng(0).uniform(-0.5, 0.5, len(book))
    fit = fitted(prices * (1 + 0.04 * lean), 0.04 * prices + 0.01, book, jp.American())
    assert_allclose(fit.surface.yields, 0.3, atol=0.02)
    assert fit.inside == 1
