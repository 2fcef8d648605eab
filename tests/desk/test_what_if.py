"""Trades, sums by a column, the smile's rule, hedges and payoffs."""

import itertools
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxopt_price as jp
from jaxopt_price.books.settings import Settings
from jaxopt_price.desk.opening import open_book
from jaxopt_price.desk.payoff import payoff_curves

from ..formulas import black_scholes, bumped_greeks

SURFACE = Path(__file__).parents[1] / "calibration" / "surface-v1-mixture.json"
BOOK = pl.DataFrame(
    {
        "underlying": "ACME",
        "type": ["put", "call", "share"],
        "strike": [90.0, 110, None],
        "expiry": ["2026-04-03", "2026-07-03", None],
        "vol": [0.3, 0.2, None],
        "quantity": [-40, -25, 300],
        "multiplier": [100, 100, 1],
        "desk": ["b", "a", None],
    }
).with_columns(spot=100.0, rate=0.04, date=pl.lit("2026-01-02"))
EUROPEAN = {"exercise": "european"}


def test_trades_take_what_they_lack_from_the_book():
    trade = pl.DataFrame(
        {"type": ["put"], "strike": 90, "expiry": "2026-04-03", "vol": 0.3, "quantity": 40}
    )
    report = jp.risk_report(BOOK, trade=trade, **EUROPEAN)
    assert_frame_equal(report.before.positions, jp.risk_report(BOOK, **EUROPEAN).positions)
    rest = jp.risk_report(BOOK[1:], **EUROPEAN)
    assert_frame_equal(report.scenarios, rest.scenarios, abs_tol=1e-8)
    assert_frame_equal(report.positions.drop("rows"), rest.positions.drop("rows"))
    assert report.buckets.filter(kind="vega")["amount"][0] == pytest.approx(0, abs=1e-8)
    with pytest.raises(jp.BookError, match="has no quantity"):
        jp.risk_report(BOOK, trade=trade.drop("quantity"), **EUROPEAN)


def test_sums_by_a_column():
    report = jp.risk_report(BOOK, by="Desk", buckets=True, chunk_rows=2, **EUROPEAN)
    assert report.positions["desk"].to_list() == ["(blank)", "a", "b", None]
    for desk, rows in (("b", BOOK[:1]), ("a", BOOK[1:2]), (None, BOOK)):
        alone = jp.risk_report(rows, buckets=True, **EUROPEAN)
        for name in ("positions", "scenarios", "buckets"):
            ours = getattr(report, name).filter(pl.col("desk").eq_missing(desk))
            theirs = getattr(alone, name).filter(underlying="(total)")
            assert_frame_equal(ours.drop("underlying", "desk"), theirs.drop("underlying"))
    with pytest.raises(jp.BookError, match="no column 'book' for --by"):
        jp.risk_report(BOOK, by="book")
    account = Path(__file__).parents[2] / "examples" / "account.csv"
    expiries = jp.risk_report(account, rate=0.04, by="expiry", **EUROPEAN).positions["expiry"]
    assert expiries.head(3).to_list() == ["(blank)", "2026-02-20", "2026-04-17"]


@pytest.mark.parametrize("sticky", [None, "strike", "moneyness"])
def test_a_shock_and_a_new_spot_follow_the_same_rule(sticky):
    surface, book = jp.VolSurface.load(SURFACE), BOOK[:1].drop("vol", "spot", "rate")
    given = {"surface": surface, "sticky": sticky, "spot_shocks": -0.1, "vol_shocks": ()} | EUROPEAN
    today, fallen = (jp.risk_report(book, spot=x, **given) for x in (100, 90))
    years = 91 / 365
    rate, paid = float(surface.rate(years)), float(surface.dividend_yield(years))
    values = {
        rule: -4000
        * black_scholes("put", 90, 90, years, rate, float(surface.vol(strike, years)), paid)
        for rule, strike in (("strike", 90), ("moneyness", 100))
    }
    shocked = today.positions["value"][0] + today.scenarios["pnl"][0]
    assert shocked == pytest.approx(values[sticky or "strike"])
    assert fallen.positions["value"][0] == pytest.approx(values[sticky or "moneyness"])
    assert (sticky or "--sticky") in today.smile_rule


def test_the_smiles_delta_is_the_slope_under_sticky_moneyness():
    given = {"surface": SURFACE, "sticky": "moneyness", "add": "smile", "vol_shocks": ()}
    report = jp.risk_report(
        BOOK.drop("vol", "rate"), spot_shocks=[-1e-3, 1e-3], **given, **EUROPEAN
    )
    down, _, up = report.scenarios["pnl"][:3]
    found = report.positions.row(0, named=True)
    assert (found["smile_delta"], found["smile_gamma"]) == pytest.approx(
        ((up - down) / 0.2, (up + down) / 0.01), rel=2e-3
    )


def chain(*strikes):
    rows = itertools.product(("call", "put"), strikes, (91, 182))
    frame = pl.DataFrame([*rows], ["type", "strike", "days"], orient="row")
    kind, strike, days = (x.to_numpy() for x in frame)
    mid = black_scholes(kind, 100, strike, days / 365, 0.04, 0.25)
    half = np.random.default_rng(0).uniform(0.01, 0.1, len(mid))
    return frame.with_columns(bid=mid - half, ask=mid + half)


def test_a_hedge_is_flat_and_as_cheap_as_the_best_pair():
    offers = chain(90.0, 100.0, 110.0)
    trades = jp.hedge(BOOK, offers, max_legs=2, **EUROPEAN)
    report = jp.risk_report(BOOK, trade=trades, **EUROPEAN)
    before, after = (x.positions.row(0, named=True) for x in (report.before, report))
    assert abs(after["delta"]) <= 0.5 and abs(after["vega"]) <= 0.02 * abs(before["vega"])
    assert trades["quantity"].dtype.is_integer() and len(trades) <= 3
    market = {"spot": 100, "rate": 0.04, "vol": 0.25, "dividend_yield": 0}
    greeks = [bumped_greeks(market | x | {"expiry": x["days"] / 365}) for x in offers.to_dicts()]
    delta, vega = (100 * np.array([x[name] for x in greeks]) for name in ("delta", "vega"))
    spread, sizes = 50 * (offers["ask"] - offers["bid"]).to_numpy(), np.mgrid[-150:151, -150:151]
    costs = []
    for pair in map(list, itertools.combinations(range(len(offers)), 2)):
        flat = abs(before["vega"] + np.tensordot(vega[pair], sizes, 1)) <= 0.02 * abs(
            before["vega"]
        )
        stock = 0.005 * abs(before["delta"] + np.tensordot(delta[pair], sizes, 1))
        costs.append(
            np.min((np.tensordot(spread[pair], abs(sizes), 1) + stock)[flat], initial=np.inf)
        )
    assert trades["spread_cost"].sum() == pytest.approx(min(costs), rel=0.03)


def test_a_chain_that_cannot_flatten_the_book(caplog):
    book = pl.concat([BOOK, BOOK.with_columns(underlying=pl.lit("BOLT"))])
    offers = chain(100.0).filter(days=91).with_columns(underlying=pl.lit("ACME"))
    trades = jp.hedge(book, offers, flatten="delta,gamma,vega", **EUROPEAN)
    assert "the chain cannot flatten it" in caplog.text
    assert "BOLT is not flat in gamma, vega: the chain quotes no option on it" in caplog.text
    assert trades.filter(underlying="BOLT")["type"].to_list() == ["share"]
    with pytest.raises(jp.BookError, match="cannot flatten 'vanna'"):
        jp.hedge(BOOK, offers, flatten="vanna", **EUROPEAN)


def curves(book, per=None):
    return payoff_curves(
        open_book(book, Settings(**EUROPEAN), ["vol", "positions", "costs"]), None, per
    )


@pytest.mark.parametrize(
    "costs",
    [
        {"cost": [2, 3]},
        {"cost": [8000, 7500]},
        {"Cost Basis": [-8000, -7500]},
        {"Avg Cost": [200, 300]},
    ],
)
def test_a_payoff_from_costs(costs):
    found = curves(BOOK[:2].hstack(pl.DataFrame(costs)))
    assert found.break_evens("2026-07-03") == pytest.approx(
        [90 - 15_500 / 4000, 110 + 15_500 / 2500]
    )
    call = black_scholes("call", found.spots, 110, 91 / 365, 0.04, 0.2)
    expected = 15_500 - 4000 * np.maximum(90 - found.spots, 0) - 2500 * call
    assert found.profits["2026-04-03"] == pytest.approx(expected, abs=1e-4)


def test_a_payoff_from_the_marks():
    found = curves(BOOK[:1])
    assert found.break_evens("today") == pytest.approx([100])
    assert found.break_evens("2026-04-03") == pytest.approx(
        [90 - black_scholes("put", 100, 90, 91 / 365, 0.04, 0.3)]
    )
    (axes,) = jp.plots.payoff(BOOK[:1], **EUROPEAN).axes
    assert axes.get_legend().get_texts()[0].get_text() == "today: even at 100"
