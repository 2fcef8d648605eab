"""A fit for every underlying and date of a file."""

import datetime as dt
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from polars.testing import assert_frame_equal

import jaxopt_price as jp
from jaxopt_price.calibration import mixture_fit, svi_fit
from jaxopt_price.desk import chains

from ..accelerator import for_cuda
from . import synthetic
from .synthetic import DATE, LATER, RATE, TIMES, quoted

MARKET, BOOK = synthetic.market(), synthetic.contracts()
MANY_DATES = Path(__file__).parents[1] / "books" / "exports" / "many_dates.csv"
COLUMNS = (
    "underlying date status spot expiries quotes inside atm_vol_30d atm_vol_60d atm_vol_91d "
    "atm_vol_182d atm_vol_365d skew_30d variance_vol_30d yield_30d yield_365d event_date "
    "event_move "
    "ex_event_vol_30d next_dividend inside_all left_out atm_vol_30d_low atm_vol_30d_high "
    "yield_30d_low yield_30d_high event_move_low event_move_high next_dividend_low "
    "next_dividend_high"
)


def test_each_underlying_and_date_has_a_row_and_a_surface(market_fit):
    report = market_fit.report
    assert report.columns == COLUMNS.split()
    assert report.select("underlying", "date", "status", "spot", "expiries", "inside").rows() == [
        ("ACME", DATE, "ok", 100, 4, 1),
        ("ACME", LATER, "ok", 102, 4, 1),
        ("BOLT", DATE, "ok", 50, 3, 1),
    ]
    assert list(market_fit.surfaces) == report.select("underlying", "date").rows()
    assert_allclose(report["atm_vol_91d"][1] / report["atm_vol_91d"][0], 1.1, rtol=1e-3)


def test_one_chain_is_the_same_fit(market_fit):
    alone = jp.fit_chain(MARKET, rate=RATE, underlying="ACME", on=LATER)
    surface = market_fit.surfaces["ACME", LATER]
    assert jax.tree.all(jax.tree.map(np.array_equal, alone.surface, surface))
    assert alone.quotes == market_fit.report["quotes"][1] and alone.arbitrage.free


def test_neither_the_order_of_rows_nor_the_size_of_a_batch_matters(market_fit, monkeypatch):
    monkeypatch.setattr(chains, "_ROWS", 100)
    again = jp.fit_market(MARKET.sample(fraction=1, shuffle=True, seed=0), rate=RATE, chunk_rows=70)
    assert_frame_equal(again.report, market_fit.report, check_exact=True)


def test_a_pandas_frame_gets_a_pandas_report(market_fit):
    report = jp.fit_market(MARKET.to_pandas(), rate=RATE).report
    assert_array_equal(report["skew_30d"].to_numpy(), market_fit.report["skew_30d"])


def bad_chains():
    good, noise = quoted(BOOK), np.random.default_rng(0).uniform(0.5, 1.5, len(BOOK))
    yield "too few quotes", good.filter(pl.col("strike") == 104, pl.col("type") == "call")
    yield "too few quotes", good.with_columns(bid=0.0)
    yield "no usable quote: crossed quote", good.with_columns(bid=pl.col("ask") + 1)
    yield "no usable quote: spot must be positive", good.with_columns(spot=-1.0)
    yield "a chain has one spot", good.with_columns(spot=100 + pl.col("strike") / 1000)
    yield "poor fit", good.with_columns(pl.col("bid", "ask") * noise)
    yield "poor fit", good.with_columns(bid=pl.col("ask") * noise**4, ask=pl.col("ask") * noise**4)
    yield "too wide", good.with_columns(bid=1e-9, ask=4.8)
    yield "spot too far", good.with_columns(spot=200.0)
    yield "implausible vols", quoted(BOOK.filter(expiry=TIMES[0]).with_columns(vol=7.0))


def test_a_bad_chain_gets_its_cause_and_leaves_the_rest_alone(market_fit):
    causes, frames = zip(*bad_chains(), strict=True)
    named = (x.with_columns(underlying=pl.lit(f"X{chr(65 + i)}")) for i, x in enumerate(frames))
    fit = jp.fit_market(pl.concat([*named, MARKET]), rate=RATE)
    assert_frame_equal(fit.report[:3], market_fit.report)
    for cause, status in zip(causes, fit.report["status"][3:], strict=True):
        assert cause in status
    assert fit.report[3:]["atm_vol_30d"].is_null().all() and len(fit.surfaces) == 3


@pytest.mark.parametrize("model", ["mixture", "svi"])
def test_a_thin_name_gets_a_simpler_smile(model):
    # No expiry has three strikes.
    strikes = {TIMES[0]: [100], TIMES[1]: [96, 104], TIMES[2]: [95, 110]}
    book = pl.concat(
        BOOK.filter(pl.col("strike").cast(int).is_in(x), expiry=t) for t, x in strikes.items()
    )
    fit = jp.fit_market(quoted(book, half=0.03), rate=RATE, model=model)
    assert fit.report.select("status", "expiries", "inside").row(0) == ("ok", 3, 1)
    at_the_money = synthetic.true_vol(synthetic.true_forward(TIMES[:3]), TIMES[:3])
    assert_allclose(fit.surfaces["ACME"].smile(0, TIMES[:3]), at_the_money, atol=0.01)


def test_quotes_at_intrinsic_value_make_no_smile():
    wide = pl.DataFrame({"type": "call", "strike": [60.0, 70, 80], "spot": 100.0})
    wide = wide.with_columns(bid=99.5 - pl.col("strike"), ask=102 - pl.col("strike"))
    wide = quoted(BOOK)[:3].with_columns(*wide, expiry=DATE + dt.timedelta(1))
    fit = jp.fit_chain(pl.concat([wide, quoted(BOOK)]), rate=RATE)
    assert fit.report["fitted"] == [False] + [True] * 4 and fit.report["atm_vol"][0] < 0.25


def test_quotes_seconds_apart_are_one_chain_and_hours_apart_are_not():
    def stamped(seconds):
        start = pl.lit(dt.datetime(2026, 1, 2, 15, 55))
        late = pl.duration(seconds=pl.int_range(pl.len()) % 7 * seconds)
        return jp.fit_market(quoted(BOOK).with_columns(date=start - late), rate=RATE)

    assert stamped(3).report.select("status", "expiries", "inside").rows() == [("ok", 4, 1)]
    assert stamped(3).surfaces["ACME", DATE].date == dt.datetime(2026, 1, 2, 15, 55)
    assert "several in a day" in stamped(600).report["status"][0]


def test_the_command_fits_each_date(run):
    code, out, err = run("calibrate", MANY_DATES, "--rate", "4%")
    report = pl.read_csv(out.encode())
    assert code == 0 and "--date" not in err
    assert report.select("date", "status", "spot").rows() == [
        ("2026-01-15", "ok", 100),
        ("2026-01-16", "ok", 103),
    ]
    assert_allclose(report["atm_vol_30d"], 0.3, atol=0.002)
    code, _, err = run("calibrate", MANY_DATES, "--rate", "4%", "--date", "2026-01-16")
    assert code == 2 and "--on keeps the rows of one date" in err and "--spot" not in err


def test_one_chain_gets_a_summary_only_if_asked(run):
    quoted(BOOK).write_csv("chain.csv")
    for flags, first in [
        ((), "expiry"),
        (["--summary"], "underlying"),
        (["-o", "x.parquet"], "underlying"),
    ]:
        assert run("calibrate", "chain.csv", "--rate", "4%", *flags)[1].startswith(first)
    assert run("calibrate", "chain.csv", "--rate", "4%", "--summary", "-o", "x.json")[0] == 0
    assert jp.VolSurface.load("x.json").underlying == "ACME"


def test_the_exit_code_tells_of_failures(run, tmp_path):
    dead = quoted(BOOK, "DEAD").with_columns(bid=0.0)
    pl.concat([quoted(BOOK), dead]).write_csv("some.csv")
    dead.write_csv("none.csv")
    assert run("calibrate", "some.csv", "--rate", "4%")[0] == 0
    assert run("calibrate", "some.csv", "--rate", "4%", "--strict")[0] == 1
    code, _, err = run("calibrate", "none.csv", "--rate", "4%", "-o", "x.parquet")
    assert code == 1 and "too few quotes" in err and not (tmp_path / "x.parquet").exists()


def test_pictures_of_a_name(run, market_fit, tmp_path):
    figure = jp.plots.history(market_fit, "acme")
    drawn = {line.get_label(): line.get_ydata() for axes in figure.axes for line in axes.lines}
    assert_array_equal(drawn["skew_30d"], market_fit.report["skew_30d"][:2])
    figure = jp.plots.term(market_fit.surfaces["BOLT"])
    drawn = {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}
    for label in ("at the money", "variance swap"):
        assert_allclose(drawn[label], [[28, 0.4], [91, 0.4], [182, 0.4]], atol=0.004)
    jp.plots.figures.pyplot.close("all")
    with pytest.raises(ValueError, match="name the one to draw"):
        jp.plots.history(market_fit)

    MARKET.write_csv("market.csv")
    given = "market.csv", "--rate", "4%", "-o", "x.svg"
    assert "choose with --underlying" in run("plot", "history", *given)[2]
    assert "choose with --on" in run("plot", "term", *given, "--underlying", "ACME")[2]
    for picture, name in (("history", "ACME"), ("term", "BOLT")):
        assert run("plot", picture, *given, "--underlying", name)[0] == 0
        assert f"{name} {picture}" in (tmp_path / "x.svg").read_text()


def test_pictures_from_saved_surfaces(run, market_fit, tmp_path):
    market_fit.surfaces.save("all.parquet")
    given = "all.parquet", "-o", "x.svg", "--underlying", "acme"
    assert run("plot", "history", *given)[0] == 0
    assert "skew_30d" in (tmp_path / "x.svg").read_text()
    assert "choose with --on" in run("plot", "term", *given)[2]
    assert "take no --rate" in run("plot", "term", *given, "--rate", "4%")[2]
    assert run("plot", "term", *given, "--on", LATER)[0] == 0
    assert f"ACME term structure {LATER}" in (tmp_path / "x.svg").read_text()


def batch_of(module, name, monkeypatch, model):
    """The arguments and the result of the first batch of a real fit."""
    calls, real = [], module.map_padded

    def recorded(fn, *rows):
        calls.append((rows, real(fn, *rows)))
        return calls[-1][1]

    monkeypatch.setattr(module, "map_padded", recorded)
    monkeypatch.setattr("jaxopt_price.calibration.chains_fit.ahead", lambda *_: None)
    jp.fit_market(MARKET, rate=RATE, model=model)
    return getattr(module, name), *calls[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "name", "model"),
    [(mixture_fit, "fit_period", "mixture"), (svi_fit, "fit_expiry", "svi")],
)
def test_the_accelerators_program_gives_the_same_smiles(module, name, model, monkeypatch):
    fit, rows, expected = batch_of(module, name, monkeypatch, model)
    leaves, treedef = jax.tree.flatten(rows)

    def side_by_side(*leaves):
        return jax.tree.leaves(jax.vmap(fit)(*treedef.unflatten(leaves)))

    found = for_cuda(side_by_side, *leaves)()
    assert_allclose(found, jax.tree.leaves(expected), atol=1e-5)


@pytest.mark.slow
def test_the_diffusions_slopes_are_those_of_its_weights(monkeypatch):
    _, (periods, _), _ = batch_of(mixture_fit, "fit_period", monkeypatch, "mixture")
    period, random = jax.tree.map(lambda x: x[0], periods), np.random.default_rng(0)
    hats, (x, step) = random.uniform(0, 0.1, (241, 16)), random.normal(size=(2, 16))
    diffuse = jax.jit(mixture_fit.diffuse)
    up, down = (diffuse(period, hats, x + h * step)[0] for h in (1e-5, -1e-5))
    assert_allclose(diffuse(period, hats, x)[1] @ step, (up - down) / 2e-5, atol=1e-8)


@pytest.mark.slow
def test_a_cluster_gives_the_same_results(market_fit, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(chains, "_ROWS", 100)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as local, Client(local) as client:
        fit = jp.fit_market(MARKET, rate=RATE, client=client)
        vols = jp.implied_vol_book(MARKET, rate=RATE, dividend_yield="implied", client=client)
    # The tests' own process compiles a little differently from the workers.
    assert_frame_equal(fit.report, market_fit.report, abs_tol=1e-7)
    assert list(fit.surfaces) == list(market_fit.surfaces)
    assert_frame_equal(vols, jp.implied_vol_book(MARKET, rate=RATE, dividend_yield="implied"))
