"""Events, dividends and ranges from made chains, and quotes that contradict the rest."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import jaxopt_price as jp
from jaxopt_price.calibration.contradictions import CONTRADICTS

from ..formulas import black_scholes
from .synthetic import DATE, RATE, contracts, quoted

MADE = Path(__file__).parents[1] / "reference" / "events"
TRUTH = pl.read_csv(MADE / "truth.csv", try_parse_dates=True).sort("underlying")
GIVEN = {"rate": 0.04, "events": MADE / "events.csv", "dividends": MADE / "dividends.csv"}
DAYS = [7, 14, 21, 28, 35, 49, 77, 105, 168, 259, 350]


@pytest.mark.slow
def test_the_made_american_chains(tmp_path):
    fit = jp.fit_market(MADE / "quotes.csv.gz", **GIVEN)
    for found, true in zip(fit.report.to_dicts(), TRUTH.to_dicts(), strict=True):
        assert found["event_date"] == true["event_date"]
        assert found["yield_30d"] == pytest.approx(true["borrow"], abs=0.005)
        for name, tolerance in (("event_move", 0.004), ("next_dividend", 0.05)):
            assert found[name] == (pytest.approx(true[name], abs=tolerance) if true[name] else None)
            assert not true[name] or found[f"{name}_low"] < true[name] < found[f"{name}_high"]
        if true["event_move"]:
            assert found["ex_event_vol_30d"] == pytest.approx(true["ex_event_vol_30d"], abs=0.01)
    fit.surfaces.save(tmp_path / "all.parquet")
    priced = jp.price_book(
        pl.read_csv(MADE / "quotes.csv.gz").filter(pl.col("bid") > 0),
        surface=tmp_path / "all.parquet",
    )
    inside = priced.group_by("underlying").agg(
        pl.col("model_price").is_between("bid", "ask").mean()
    )
    assert inside.sort("underlying")["model_price"].to_list() == pytest.approx(
        fit.report["inside_all"].to_list(), abs=0.005
    )
    found = jp.fit_market(MADE / "quotes.csv.gz", rate=0.04, events="implied").report
    assert found["event_date"].to_list() == [
        dt.date(2026, 1, 30),
        None,
        None,
        None,
        dt.date(2026, 1, 23),
    ]


def chain(variance, date=DATE, name="ACME", half=0.01, days=DAYS, borrow=0.0):
    """European quotes with no smile, from the total `variance` by day."""
    rows = [
        (
            side,
            100.0 + step * np.ceil(np.sqrt(day) / 4),
            day / 365,
            (variance(day) / day * 365) ** 0.5,
        )
        for day in days
        for step in range(-3, 4)
        for side in ("call", "put")
    ]
    book = pl.DataFrame(rows, ["type", "strike", "expiry", "vol"], orient="row")
    return quoted(book.with_columns(spot=100.0, rate=RATE, dividend_yield=borrow), name, date, half)


SHAPES = {
    "flat": lambda day: 0.09 * day / 365,
    "falling": lambda day: (0.25 + 0.2 * np.exp(-day / 60)) ** 2 * day / 365,
    "power": lambda day: (0.3 * (day / 30) ** 0.08) ** 2 * day / 365,
    "humped": lambda day: (0.25 + 0.08 * day / 70 * np.exp(1 - day / 70)) ** 2 * day / 365,
}


def with_earnings(shape, first=17, move=0.06):
    return lambda day: shape(day) + move**2 * len(range(first, day + 1, 91))


def test_events_on_other_term_structures():
    quotes = pl.concat(
        chain(variance, name=name + suffix)
        for name, shape in SHAPES.items()
        for suffix, variance in (("", shape), ("E", with_earnings(shape)))
    )
    dates = pl.DataFrame({"date": [DATE + dt.timedelta(18 + 91 * i) for i in range(4)]})
    dates = dates.join(pl.DataFrame({"underlying": [x + "E" for x in SHAPES]}), how="cross")
    for events, day in (("implied", 21), (dates, 18)):
        report = jp.fit_market(quotes, rate=RATE, events=events).report
        assert report["event_date"].to_list() == [None, DATE + dt.timedelta(day)] * 4
        assert report["event_move"].drop_nulls().to_list() == pytest.approx([0.06] * 4, abs=0.004)
        vols = [(SHAPES[x](30) * 365 / 30) ** 0.5 for x in sorted(SHAPES)]
        assert report["ex_event_vol_30d"].drop_nulls().to_list() == pytest.approx(vols, abs=0.01)


def test_each_date_has_its_own_move_in_vols_and_in_surfaces():
    later, moves = DATE + dt.timedelta(7), (0.05, 0.08)
    quotes = pl.concat(
        chain(with_earnings(SHAPES["flat"], first, move), date, days=DAYS[:7])
        for date, first, move in zip((DATE, later), (18, 11), moves, strict=True)
    )
    events = pl.DataFrame({"date": [DATE + dt.timedelta(18)], "move": "implied"})
    vols = jp.implied_vol_book(quotes, rate=RATE, events=events)
    assert vols["model_event_move"].unique().sort().to_list() == pytest.approx(moves, abs=1e-3)
    assert vols["model_iv"].to_numpy() == pytest.approx(0.3, abs=3e-3)
    surfaces = jp.fit_market(quotes, rate=RATE, events=events).surfaces
    assert (
        jp.price_book(quotes, surface=surfaces)
        .select(pl.col("model_price").is_between("bid", "ask").all())
        .item()
    )
    (axes, _) = jp.plots.term(surfaces["ACME", DATE]).axes
    (line,) = (x for x in axes.lines if x.get_label() == "without events")
    assert line.get_ydata() == pytest.approx(0.3, abs=3e-3)
    with pytest.raises(jp.BookError, match="only a chain's quotes can imply --events"):
        jp.price_book(quotes, rate=RATE, vol=0.3, events=events)


@pytest.mark.parametrize("amounts", [(0.8, 0.8, 0.8), (0.5, 1.5, 1.5), (0, 0, 0)])
def test_dividends_apart_from_borrow(amounts):
    paid = pl.DataFrame(
        {
            "ex_date": [DATE + dt.timedelta(x) for x in (25, 116, 207)],
            "amount": np.array(amounts, float),
        }
    )
    book = chain(SHAPES["flat"]).drop("bid", "ask")
    price = jp.price_book(book, rate=RATE, vol=0.3, dividend_yield=0.03, dividends=paid)[
        "model_price"
    ]
    quotes, unknown = (
        book.with_columns(bid=price - 0.01, ask=price + 0.01),
        paid.with_columns(amount=pl.lit("implied")),
    )
    surface = jp.fit_chain(quotes, rate=RATE, dividends=unknown).surface
    assert surface.dividends.amounts == pytest.approx(amounts, abs=0.02)
    assert len(set(surface.dividends.amounts)) == len(set(amounts))
    assert surface.yields == pytest.approx(0.03, abs=2e-3)
    vols = jp.implied_vol_book(quotes, rate=RATE, dividends=unknown)
    assert vols["model_iv"].to_numpy() == pytest.approx(0.3, abs=1e-3)
    assert vols["model_next_dividend"][0] == pytest.approx(amounts[0], abs=0.02)
    calls = jp.implied_vol_book(quotes.filter(type="call"), rate=RATE, dividends=unknown)
    assert calls["status"][-1] == "no call and put on one strike imply the dividends"


def test_ranges_follow_the_spreads():
    quotes = pl.concat(
        chain(SHAPES["flat"], name=x, half=y, borrow=0.05) for x, y in (("A", 0.01), ("B", 0.2))
    )
    for row, half in zip(
        jp.fit_market(quotes, rate=RATE).report.to_dicts(), (0.01, 0.2), strict=True
    ):
        vega = 40 * (30 / 365) ** 0.5
        assert (row["atm_vol_30d_low"], row["atm_vol_30d_high"]) == pytest.approx(
            (0.3 - half / vega, 0.3 + half / vega), abs=half / vega / 5
        )
        reach = 2 * half / 100 / (30 / 365)
        assert (row["yield_30d_low"], row["yield_30d_high"]) == pytest.approx(
            (0.05 - reach, 0.05 + reach), abs=reach / 5
        )


def test_quotes_in_the_money_are_scored_too():
    quotes = chain(SHAPES["flat"], days=[28, 77])
    deep = pl.when((pl.col("type") == "call") & (pl.col("strike") == 94)).then(0.3).otherwise(0)
    fit = jp.fit_chain(
        quotes.with_columns(pl.col("bid", "ask") + deep), rate=RATE, dividend_yield=0
    )
    assert (fit.inside, fit.inside_all) == (1, pytest.approx(26 / 28))


def at(spot, strikes):
    rows = [(side, x, t) for t in (35 / 365, 91 / 365) for x in strikes for side in ("call", "put")]
    book = pl.DataFrame(rows, ["type", "strike", "expiry"], orient="row")
    quotes = quoted(book.with_columns(spot=spot, rate=RATE, dividend_yield=0, vol=0.5), half=0.02)
    return quotes.with_columns(spot=20.0, stale=spot != 20)


@pytest.mark.parametrize("before", [80.0, 40.0, 5.0])
def test_strikes_from_before_a_split(before):
    good, stale = (
        at(20.0, np.arange(15.5, 25, 0.5)),
        at(before, before * np.linspace(0.72, 1.28, 15)),
    )
    quotes = pl.concat([good, stale]).sample(fraction=1, shuffle=True, seed=0)
    row = jp.fit_market(quotes, rate=RATE).report.row(0, named=True)
    assert (row["status"], row["left_out"], row["inside_all"]) == ("ok", 60, 1)
    assert row["atm_vol_30d"] == pytest.approx(0.5, abs=1e-3)
    vols = jp.implied_vol_book(quotes, rate=RATE, chunk_rows=50)
    assert vols.filter("stale")["status"].unique().to_list() == [CONTRADICTS]
    assert vols.filter(~pl.col("stale"))["model_iv"].to_numpy() == pytest.approx(0.5, abs=1e-3)
    years = (quotes["expiry"] - DATE).dt.total_days() / 365
    option = jp.Option(
        strike=quotes["strike"],
        expiry=years,
        is_call=quotes["type"] == "call",
        exercise=jp.European(),
    )
    assert (
        jp.fit_surface(quotes["bid"], quotes["ask"], option, jp.Market(spot=20, rate=RATE)).left_out
        == 60
    )


def test_unrelated_contracts_do_not_contradict_each_other():
    strike, vol = np.random.default_rng(0).uniform([[70], [0.15]], [[130], [0.9]], (2, 60))
    book = pl.DataFrame(
        {"strike": strike, "price": black_scholes("call", 100, strike, 1, RATE, vol)}
    )
    found = jp.implied_vol_book(
        book.with_columns(type=pl.lit("call")), spot=100, expiry=1, rate=RATE, exercise="european"
    )
    assert found["model_iv"].to_numpy() == pytest.approx(vol)


@pytest.mark.parametrize(
    "columns", [("strike", "expiry", "vol"), ("strike", "expiry", "vol", "type")]
)
def test_a_table_of_vols(columns):
    table = contracts().select(columns)
    surface = jp.fit_chain(table, spot=100, rate=RATE).surface
    assert np.asarray(surface.vol(table["strike"], table["expiry"])) == pytest.approx(
        table["vol"].to_numpy(), abs=1e-3
    )
    table = table.with_columns(type=pl.lit("put"))
    with pytest.raises(jp.BookError, match="holds vols, not prices"):
        jp.fit_chain(table, spot=100, rate=RATE, columns={"price": "vol"})
    with pytest.raises(jp.BookError, match="calibrate fits the vols"):
        jp.implied_vol_book(table, spot=100, rate=RATE)
