"""Each bucket is the change in the book's value when its input is bumped."""

import io
import pickle
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxopt_price as jp
from jaxopt_price import cli, pricing

from ..compiling import compilations

BOOK = pl.DataFrame(
    {
        "underlying": ["ACME", "ACME", "ACME", "ACME", "BOLT", "BOLT", "ACME", "DUD"],
        "type": ["call", "put", "put", "stock", "put", "call", "put", "call"],
        "spot": [100.0, 100, 100, 100, 40, 40, 100, 10],
        "strike": [95.0, 110, 100, None, 42, 38, -1, -1],
        "expiry": ["2026-07-17", "2027-06-18", "2026-07-17", None, "2026-07-17", "2028-06-16"]
        + ["2026-07-17"] * 2,
        "vol": [0.25, 0.3, 0.27, None, 0.4, 0.35, 0.3, 0.5],
        "quantity": [10, -5, 20, 300, 7, 3, 1, 1],
    }
)
CURVE = pl.DataFrame({"years": [0.25, 0.5, 1.0, 2.0], "rate": [0.03, 0.035, 0.04, 0.038]})
LEVEL = CURVE.with_columns(rate=0.04)
DIVIDENDS = pl.DataFrame(
    {
        "underlying": ["ACME", "ACME", "BOLT"],
        "ex_date": ["2026-03-13", "2026-09-11", "2026-03-13"],
        "amount": [1.0, 1.5, 0.4],
    }
)
GIVEN = {"date": "2026-01-16", "multiplier": 100}
EUROPEAN = GIVEN | {"exercise": "european"}
NO_SHOCKS = {"spot_shocks": [], "vol_shocks": []}


def years(date):
    return (np.datetime64(date) - np.datetime64(GIVEN["date"])).astype(int) / 365


def value(book, **settings):
    """Of the options, by `price_book`, which knows nothing of buckets."""
    book = book.filter(pl.col("strike") > 0)
    prices = jp.price_book(book, **settings)["model_price"]
    return (prices * book["quantity"] * 100).sum()


def slope(frame, column, where, value_of, step):
    up, down = (
        value_of(frame.with_columns(pl.col(column) + h * where.fill_null(False)))
        for h in (step, -step)
    )
    return (up - down) / (2 * step)


def amounts(report, kind, underlying="(partial total)"):
    return dict(report.buckets.filter(underlying=underlying, kind=kind)["when", "amount"].rows())


def report_of(book=BOOK, **settings):
    """Its buckets are checked to add up."""
    report = jp.risk_report(book, buckets=True, **NO_SHOCKS, **settings)
    for row in report.positions.drop_nulls("vega").to_dicts():
        for kind in ("vega", "rho"):
            found = amounts(report, kind, row["underlying"])
            assert None not in found and sum(found.values()) == pytest.approx(row[kind], 1e-10)
    return report


def assert_pillars(report, curve, tolerance, **settings):
    found = amounts(report, "rho")
    assert list(found) == curve["years"].to_list()
    bumped = [
        slope(curve, "rate", pl.col("years") == x, lambda c: value(BOOK, curve=c, **settings), 1e-4)
        for x in found
    ]
    np.testing.assert_allclose(list(found.values()), bumped, atol=tolerance * max(map(abs, bumped)))


def test_vega_and_a_flat_rho_are_by_expiry():
    book = BOOK.with_columns(rate=0.03)
    report = report_of(book, **EUROPEAN)
    assert report.buckets.columns == ["underlying", "kind", "when", "amount"]
    for kind, column in (("vega", "vol"), ("rho", "rate")):
        bumped = {
            years(x): slope(
                book, column, pl.col("expiry") == x, lambda b: value(b, **EUROPEAN), 1e-5
            )
            for x in ("2026-07-17", "2027-06-18", "2028-06-16")
        }
        assert amounts(report, kind) == pytest.approx(bumped, 1e-6)
    assert report.buckets["underlying"].unique(maintain_order=True).to_list() == [
        *("ACME (partial)", "ACME", "BOLT", "DUD", "(partial total)", "(total)")
    ]


@pytest.mark.parametrize("curve", [CURVE, CURVE.head(1)], ids=["curve", "level"])
def test_a_europeans_rho_by_pillar(curve):
    assert_pillars(report_of(curve=curve, **EUROPEAN), curve, 1e-6, **EUROPEAN)


# A hedge is sized to well within a percent of the largest bucket.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "more"),
    [
        (CURVE, {"dividends": DIVIDENDS}),
        (LEVEL, {"dividends": DIVIDENDS}),
        (CURVE, {"asset": "future"}),
        (CURVE, {"dividends": DIVIDENDS, "calendar": "XNYS"}),
    ],
    ids=["dividends", "level", "futures", "clock"],
)
def test_an_americans_rho_by_pillar(curve, more):
    assert_pillars(report_of(curve=curve, **GIVEN, **more), curve, 5e-3, **GIVEN, **more)


@pytest.mark.slow
def test_each_dividend():
    given = GIVEN | {"curve": CURVE}
    report = report_of(dividends=DIVIDENDS, **given)
    for name, date, _ in DIVIDENDS.rows():
        this = (pl.col("underlying") == name) & (pl.col("ex_date") == date)
        bumped = slope(DIVIDENDS, "amount", this, lambda d: value(BOOK, dividends=d, **given), 0.01)
        found = amounts(report, "dividend", name + " (partial)" * (name == "ACME"))
        assert {round(365 * (years(date) - x)): y for x, y in found.items()}[1] == pytest.approx(
            bumped, 5e-3
        )
    assert len(amounts(report, "dividend")) == 2

    halves = pl.concat([DIVIDENDS, DIVIDENDS]).with_columns(pl.col("amount") / 2)
    assert_frame_equal(report_of(dividends=halves, **given).buckets, report.buckets)
    points = pl.when(kind="dividend").then(1).otherwise(100)
    desk = report_of(dividends=DIVIDENDS, units="desk", **given).buckets
    assert_frame_equal(desk.with_columns(pl.col("amount") * points), report.buckets)


@pytest.mark.slow
def test_a_row_without_slopes_is_named_and_its_rho_kept(monkeypatch, caplog):
    find = pricing.find_sensitivities

    def spoilt(option, *args, **more):
        slopes = find(option, *args, **more)
        rates = np.where(option.strike[:, None] == 110, np.nan, slopes.rate.rates)
        return replace(slopes, rate=replace(slopes.rate, rates=rates))

    stand_in = type("pricing", (), {"find_sensitivities": spoilt})
    monkeypatch.setattr("jaxopt_price.desk.risk.buckets.pricing", stand_in)
    report = jp.risk_report(BOOK, buckets=True, curve=CURVE, dividends=DIVIDENDS, **GIVEN)
    assert "1 row had no finite slopes" in caplog.text and "(counted from 1: 2)" in caplog.text
    rhos = amounts(report, "rho")
    assert rhos[None] > 0 and sum(rhos.values()) == pytest.approx(report.positions["rho"][-2])
    assert amounts(report, "dividend")[None] is None


@pytest.mark.slow
def test_with_a_surface():
    surface = jp.fit_chain("examples/chain.csv", rate=0.04).surface
    book = BOOK.head(1).drop("vol", "expiry").with_columns(expiry=0.75)
    report = report_of(book, surface=surface, curve=CURVE)
    rho = report.positions["rho"][0]
    # The rate to 9 months, times 3/4, is the mean of 1/2 and 1 times those of its neighbours.
    assert amounts(report, "rho", "ACME") == pytest.approx(
        {0.25: 0, 0.5: rho / 3, 1: 2 * rho / 3, 2: 0}
    )


def test_chunks_units_and_frames():
    plain = report_of(curve=CURVE, **EUROPEAN).buckets
    desk = report_of(curve=CURVE, units="desk", chunk_rows=2, **EUROPEAN).buckets
    assert_frame_equal(desk.with_columns(pl.col("amount") * 100), plain)
    theirs = jp.risk_report(BOOK.to_pandas(), curve=CURVE, **NO_SHOCKS, **EUROPEAN).buckets
    assert isinstance(theirs, pd.DataFrame)
    np.testing.assert_allclose(theirs["amount"], plain["amount"].to_numpy())


def test_rows_quoted_at_different_times_share_their_expirys_bucket():
    book = pl.concat([BOOK.head(1)] * 2).with_columns(
        date=pl.Series(["2026-01-16 10:00", "2026-01-16 15:00"])
    )
    report = report_of(book, rate=0.03, exercise="european")
    assert len(amounts(report, "vega", "ACME")) == 1


def test_books_with_no_option_to_show():
    assert report_of(BOOK.filter(type="stock"), curve=CURVE, **EUROPEAN).buckets.is_empty()
    report = report_of(BOOK.tail(1), curve=CURVE, **EUROPEAN)
    assert report.buckets["amount"].to_list() == [None] * 4
    with pytest.raises(ValueError, match="no option of the book has a result"):
        jp.plots.buckets(report)


def test_buckets_cost_nothing_until_they_are_used(tmp_path, monkeypatch):
    BOOK.write_csv(path := tmp_path / "book.csv")
    settings = EUROPEAN | NO_SHOCKS | {"rate": 0.03}
    with monkeypatch.context() as patch:
        patch.delattr("jaxopt_price.desk.risk.report.chunk_buckets")
        report, stale = (jp.risk_report(path, **settings) for _ in range(2))
    positions = pickle.loads(pickle.dumps(report)).positions
    assert_frame_equal(positions, report.positions)
    with compilations() as compiled:
        assert_frame_equal(report.buckets, report_of(path, rate=0.03, **EUROPEAN).buckets)
    assert not compiled and pickle.loads(pickle.dumps(report)).buckets.equals(report.buckets)
    BOOK.with_columns(pl.col("quantity") * 2).write_csv(path)
    with pytest.raises(jp.BookError, match="has changed"):
        _ = stale.buckets


def test_the_command(tmp_path, capsys, monkeypatch):
    BOOK.with_columns(exercise=pl.lit("european")).write_csv(path := tmp_path / "book.csv")
    flags = [str(path), "--rate", "3%", "--date", GIVEN["date"], "--multiplier", "100"]
    assert cli.run(["risk", *flags, "--buckets"]) == 1
    out, err = capsys.readouterr()
    assert_frame_equal(pl.read_csv(io.StringIO(out)), report_of(rate=0.03, **EUROPEAN).buckets)
    assert "the sums with failed rows are blank" in err and "under a shock" not in err
    assert cli.run(["risk", *flags, "--buckets", "--days", "7"]) == 2
    assert cli.run(["plot", "buckets", *flags, "-o", str(tmp_path / "buckets.png")]) == 1
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    capsys.readouterr()
    assert cli.run(["risk", *flags, "--buckets"]) == 1
    out = capsys.readouterr().out
    assert "Risk by bucket" in out and "Failed rows" in out and "Profit" not in out


def test_the_picture_shows_the_buckets_and_counts_failed_rows():
    report = report_of(curve=CURVE, **EUROPEAN)
    figure = jp.plots.buckets(report, "acme")
    for axes, kind in zip(figure.axes, ("vega", "rho"), strict=True):
        heights = [bar.get_height() for bar in axes.patches]
        assert heights == list(amounts(report, kind, "ACME (partial)").values())
    assert [x.get_text() for x in figure.axes[0].get_xticklabels()] == ["182", "518"]
    assert "1 failed row is left out" in figure.get_suptitle()
