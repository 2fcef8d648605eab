import datetime as dt
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import jaxopt_price as jp

from ..formulas import black_scholes
from .test_explain import american, flat_surface
from .test_what_if import SURFACE

DATES = np.busday_offset("2024-01-02", np.arange(501)).astype(dt.date).tolist()


def made(name, seed, count=501):
    """Heavy tails, a crash, and vols that rise as the spot falls."""
    draws = np.random.default_rng(seed).standard_t(3, (2, count)) * [[0.011], [0.03]]
    draws[0, count // 2] = -0.22
    logs = np.cumsum(draws[0]), np.cumsum(draws[1] - 3 * draws[0])
    columns = {"date": DATES[:count], "spot": 80 * np.exp(logs[0]), "vol": 0.3 * np.exp(logs[1])}
    return pl.DataFrame({"underlying": name} | columns)


def ratios(history, column, horizon=1):
    values = history[column].to_numpy()
    return values[horizon:] / values[:-horizon]


HISTORY = pl.concat([made("ACME", 1), made("BOLT", 2)])
BOOK = pl.DataFrame(
    [
        ("ACME", "put", 100.0, 85.0, 0.1, 0.3, -2000),
        ("ACME", "call", 100.0, 101.0, 1 / 365, 0.15, -500),
        ("ACME", "call", 100.0, 100.0, 0.0, 0.2, 300),
        ("BOLT", "put", 40.0, 42.0, 0.5, 0.4, 3000),
        ("BOLT", "share", 40.0, None, None, None, 1500),
    ],
    ["underlying", "type", "spot", "strike", "expiry", "vol", "quantity"],
    orient="row",
)
GIVEN = {"rate": 0.04, "exercise": "european", "multiplier": 1}


def profits(history, horizon=1):
    found = {"ACME": 0, "BOLT": 0}
    for name, kind, spot, strike, expiry, vol, quantity in BOOK.rows():
        own = history.filter(underlying=name)
        spots = spot * np.append(ratios(own, "spot", horizon), 1)
        if kind == "share":
            values = spots
        elif expiry == 0:
            values = np.maximum(spots - strike, 0)
        else:
            vols = vol * (np.append(ratios(own, "vol", horizon), 1) if "vol" in own else 1)
            values = black_scholes(kind, spots, strike, expiry, 0.04, vols)
        found[name] += quantity * (values[:-1] - values[-1])
    return found | {"(total)": sum(found.values())}


@pytest.mark.parametrize(("dropped", "horizon", "tail"), [([], 1, 5), (["vol"], 1, 5), ([], 10, 5)])
def test_every_scenario_and_the_losses(dropped, horizon, tail):
    history = HISTORY.drop(dropped).sample(fraction=1, shuffle=True, seed=0)
    expected = profits(HISTORY.drop(dropped), horizon)
    given = GIVEN | {"horizon": horizon, "chunk_rows": 3}
    each = jp.value_at_risk(BOOK, history, scenarios=True, **given)
    for row in jp.value_at_risk(BOOK, history, **given).to_dicts():
        pnl = expected[row["underlying"]]
        worst = -np.sort(pnl)[:tail]
        found = row["var"], row["expected_shortfall"], row["worst"]
        assert found == pytest.approx((worst[-1], worst.mean(), worst[0]), rel=5e-3)
        assert (row["worst_date"], row["scenarios"]) == (
            DATES[horizon + pnl.argmin()],
            501 - horizon,
        )
        ours = each.filter(underlying=row["underlying"])["pnl"].to_numpy()
        assert ours == pytest.approx(pnl, rel=5e-3, abs=1e-3 * abs(worst[-1]))


def test_american_options_against_quantlib():
    history = made("ACME", 3, 101)
    book = pl.DataFrame({"type": ["put"], "strike": 105, "expiry": 60 / 365, "quantity": -1})
    found = jp.value_at_risk(book, history, spot=100, rate=0.04, vol=0.3, scenarios=True)
    moves = zip(ratios(history, "spot"), ratios(history, "vol"), strict=True)
    values = np.array([american("put", 100 * x, 105, 60, 0.3 * y, 0.04) for x, y in moves])
    expected = american("put", 100, 105, 60, 0.3, 0.04) - values
    assert found["pnl"].tail(100).to_numpy() == pytest.approx(expected, rel=5e-3, abs=1e-3)


def test_each_vol_moves_as_the_surface_did_at_its_moneyness_and_term():
    draws = np.random.default_rng(0).uniform(0.8, 1.2, (3, 11))
    surfaces = [
        flat_surface(date, 70 * x, 0.2 * y) for date, x, y in zip(DATES, *draws[:2], strict=False)
    ]
    surfaces = [
        replace(x, smiles=replace(x.smiles, b=0.1 * z * x.times, rho=np.full(2, -0.7)))
        for x, z in zip(surfaces, draws[2], strict=True)
    ]
    vols = np.array([x.smile(np.log(0.85) - 0.004, 0.1) for x in surfaces])
    spots, vols = 100 * draws[0, 1:] / draws[0, :-1], 0.3 * vols[1:] / vols[:-1]
    values = black_scholes("put", np.append(spots, 100), 85, 0.1, 0.04, np.append(vols, 0.3))
    found = jp.value_at_risk(
        BOOK[:1],
        jp.Surfaces(surfaces),
        confidence="90%",
        scenarios=True,
        confirm=[*map(str, DATES[:11])],
        **GIVEN,
    )
    assert found["pnl"].tail(10).to_numpy() == pytest.approx(
        -2000 * (values[:-1] - values[-1]), rel=5e-3, abs=0.05
    )


def test_many_options_read_the_surfaces_from_a_table():
    fitted, draws = jp.VolSurface.load(SURFACE), np.random.default_rng(0)
    surfaces = jp.Surfaces(
        replace(fitted, date=date, spot=100 * x, times=fitted.times * y**8)
        for date, (x, y) in zip(DATES, draws.uniform(0.95, 1.05, (21, 2)), strict=False)
    )
    book = pl.DataFrame({"strike": np.linspace(70, 130, 100), "expiry": [0.1, 0.7] * 50})
    book = book.with_columns(type=pl.lit("put"), spot=100, vol=0.3)
    given = GIVEN | {"confidence": 0.9, "scenarios": True}
    parts = [jp.value_at_risk(x, surfaces, **given)["pnl"] for x in book.iter_slices(50)]
    whole = jp.value_at_risk(book, surfaces, **given)["pnl"]
    assert whole.to_numpy() == pytest.approx(sum(parts).to_numpy(), rel=1e-3)
    assert not whole.equals(sum(parts))


def test_dates_that_are_left_out(caplog):
    lacking = (pl.col("underlying") == "BOLT") & (pl.col("date") == DATES[7])
    history = HISTORY.filter(~lacking & ~pl.col("date").is_in(DATES[20:30]))
    found = jp.value_at_risk(BOOK, history, scenarios=True, **GIVEN).filter(underlying="(total)")
    assert found.filter(pl.col("pnl").is_null()).select("date", "left_out").rows() == [
        (DATES[7], f"'BOLT' lacks {DATES[7]}"),
        (DATES[8], f"'BOLT' lacks {DATES[7]}"),
        (DATES[30], f"the history jumps from {DATES[19]} to {DATES[30]}"),
    ]
    assert found["pnl"][-1] == pytest.approx(profits(HISTORY)["(total)"][-1], rel=5e-3)
    assert f"left out the move to {DATES[7]}, {DATES[8]}" in caplog.text


def split(ratio):
    after = (pl.col("underlying") == "BOLT") & (pl.col("date") >= DATES[9])
    ratio *= ratios(HISTORY.filter(underlying="BOLT"), "spot")[8] / 1.01
    return HISTORY.with_columns(spot=pl.col("spot") / pl.when(after).then(ratio).otherwise(1))


@pytest.mark.parametrize(
    ("history", "keywords", "cause"),
    [
        *(
            (split(x), {}, f"'BOLT' went .* on {DATES[9]}, which looks like a split")
            for x in (1.5, 2, 4, 0.1)
        ),
        (split(2), {"confirm": f"ACME:{DATES[9]}"}, "looks like a split"),
        (HISTORY.filter(underlying="ACME"), {}, "nothing of 'BOLT'"),
        (HISTORY.filter(pl.col("date") < DATES[100]), {}, "99 scenarios are too few .* needs 100"),
        (HISTORY, {"confidence": 99}, "percent sign"),
        (HISTORY, {"confidence": 0.01}, "from 50%"),
        (HISTORY, {"horizon": 0}, "whole number"),
        (HISTORY, {"horizon": 600}, "0 scenarios are too few"),
        (pl.concat([HISTORY, split(1.1)]), {}, "contradicts an earlier row"),
        (HISTORY.with_columns(spot=0), {}, "needs a positive spot"),
    ],
)
def test_refusals(history, keywords, cause):
    with pytest.raises(jp.BookError, match=cause):
        jp.value_at_risk(BOOK, history, **GIVEN | keywords)


def test_a_confirmed_move_is_a_scenario():
    found = jp.value_at_risk(BOOK, split(0.5), confirm=str(DATES[9]), scenarios=True, **GIVEN)
    pnl = found.filter(underlying="BOLT", date=DATES[9])["pnl"].item()
    assert pnl == pytest.approx(profits(split(0.5))["BOLT"][8], rel=5e-3)


def test_a_failed_row_and_sums_by_a_column():
    book = pl.concat([BOOK, BOOK[:1].with_columns(strike=-1.0)]).with_columns(
        desk=pl.Series([*"aaabbc"])
    )
    found = jp.value_at_risk(book, HISTORY, by="desk", **GIVEN)
    whole = jp.value_at_risk(BOOK, HISTORY, **GIVEN)["var"].to_list()
    assert found.select("underlying", "desk", "var").rows() == [
        ("ACME", "a", pytest.approx(whole[0])),
        ("ACME", "c", None),
        ("BOLT", "b", pytest.approx(whole[1])),
        ("(partial total)", None, pytest.approx(whole[2])),
        ("(total)", None, None),
    ]
