import datetime as dt
import itertools

import numpy as np
import polars as pl
import pytest
import QuantLib as ql

import jaxopt_price as jp
from jaxopt_price.calibration.smiles import Svi
from jaxopt_price.desk.pnl.report import PARTS

from .. import quantlib
from ..formulas import black_scholes

FRIDAY, MONDAY = dt.date(2026, 3, 13), dt.date(2026, 3, 16)
JUNE = dt.date(2026, 6, 18)


def book(date, spot, *rows, rate=0.04, **more):
    """Rows of type, strike, expiry, vol and quantity."""
    names = ["type", "strike", "expiry", "vol", "quantity"]
    frame = pl.DataFrame(rows, names, orient="row", infer_schema_length=None)
    constants = {"underlying": "ACME", "date": date, "spot": spot, "rate": rate} | more
    size = pl.when(pl.col("type") == "share").then(1).otherwise(100)
    return frame.with_columns(multiplier=size, **{k: pl.lit(x) for k, x in constants.items()})


def shares(quantity):
    return "share", None, None, None, quantity


def total(frame):
    row = frame.row(-1, named=True)
    assert row["underlying"] == "(total)"
    assert sum(row[x] for x in PARTS) == pytest.approx(row["pnl"], abs=1e-8)
    moved = row["value_from"] + row["pnl"] - row["income"] + row["trades"]
    assert moved == pytest.approx(row["value_to"], abs=1e-8)
    return row


def american(kind, spot, strike, days, vol, rate, dividend=None):
    row = {"type": kind, "spot": spot, "strike": strike, "expiry": days / 365, "vol": vol}
    row |= {"rate": rate, "dividend_yield": 0}
    if dividend is None:
        return quantlib.instrument(row, quantlib.fixed_point("accurate")).NPV()
    row |= {"dividend_times": str(dividend[0] / 365), "dividend_amounts": str(dividend[1])}

    def grid(process, row):
        return ql.FdBlackScholesVanillaEngine(process, quantlib.dividends(row), 800, 800)

    return quantlib.instrument(row, grid).NPV()


def test_a_crash_against_quantlib_in_every_order():
    old = book(FRIDAY, 100.0, ("put", 95.0, JUNE, 0.25, -10))
    new = book(MONDAY, 78.0, ("put", 95.0, JUNE, 0.6, -10), rate=0.03)
    ends = {"spot": (100, 78), "vol": (0.25, 0.6), "days": (97, 94), "rate": (0.04, 0.03)}
    expected = dict.fromkeys(ends, 0)
    for order in itertools.permutations(ends):
        state = {name: x[0] for name, x in ends.items()}
        for name in order:
            before = american("put", strike=95, **state)
            state[name] = ends[name][1]
            expected[name] -= 1000 * (american("put", strike=95, **state) - before) / 24
    found = total(jp.explain_pnl(old, new))
    ours = found["delta"] + found["gamma"], found["vega"], found["theta"], found["carry"]
    assert ours == pytest.approx([*expected.values()], abs=0.1)
    opening = jp.risk_report(old).positions.row(-1, named=True)
    assert found["delta"] == pytest.approx(-22 * opening["delta"])
    assert found["value_from"] == pytest.approx(opening["value"])
    assert (found["trades"], found["income"]) == (0, 0)


def test_an_ex_date_pays_the_shares_and_is_no_carry():
    paid = pl.DataFrame({"ex_date": [MONDAY, dt.date(2026, 5, 15)], "amount": [2.0, 1.5]})
    rows = ("put", 100.0, JUNE, 0.3, 5), shares(-200)
    found = total(
        jp.explain_pnl(book(FRIDAY, 100.0, *rows), book(MONDAY, 98.0, *rows), dividends=paid)
    )
    assert (found["income"], found["carry"], found["vega"]) == (-400, 0, 0)
    # The stock drops just after Friday's close, so nothing but three days has changed.
    before, after = (american("put", 98, 100, 97 - x, 0.3, 0.04, (62 - x, 1.5)) for x in (0, 3))
    assert found["pnl"] == pytest.approx(500 * (after - before), abs=0.5)


def test_a_change_in_a_dividend_is_carry():
    old, new = (
        book(
            date,
            100.0,
            ("put", 100.0, JUNE, 0.3, 5),
            shares(10),
            dividend_times="2026-03-16 2026-05-15",
            dividend_amounts=x,
        )
        for date, x in ((FRIDAY, "1 1"), (MONDAY, "1 3"))
    )
    found = total(jp.explain_pnl(old, new))
    before, after = (american("put", 99.5, 100, 95.5, 0.3, 0.04, (60.5, x)) for x in (1, 3))
    assert found["carry"] == pytest.approx(500 * (after - before), rel=0.02)
    assert found["income"] == 10


def european(kind, spot, strike, date, vol, expiry=JUNE):
    return 100 * black_scholes(kind, spot, strike, (expiry - date).days / 365, 0.04, vol)


def test_positions_that_are_opened_closed_changed_and_expire(caplog):
    old = book(
        FRIDAY,
        100.0,
        ("call", 100.0, JUNE, 0.2, 2),
        ("put", 90.0, JUNE, 0.3, 4),
        ("call", 97.0, FRIDAY, 0.2, 1),
        ("put", 106.0, MONDAY, 0.2, 1),
        shares(100),
    )
    new = book(MONDAY, 104.0, ("call", 100.0, JUNE, 0.22, 5), ("put", 80.0, JUNE, 0.4, -1))
    found = jp.explain_pnl(old, new, exercise="european", positions=True)
    kept, closed, friday, monday, stock, opened = found.to_dicts()
    assert kept["trades"] == pytest.approx(3 * european("call", 104, 100, MONDAY, 0.22))
    # Its vol rises by a tenth, as that of the call does.
    worth = 4 * european("put", 104, 90, MONDAY, 0.33)
    assert (closed["trades"], closed["value_to"]) == pytest.approx((-worth, 0))
    assert closed["pnl"] == pytest.approx(worth - 4 * european("put", 100, 90, FRIDAY, 0.3))
    assert "closed options have no later mark (rows '2')" in caplog.text
    assert (friday["pnl"], friday["trades"]) == pytest.approx((0, -300))
    assert (monday["trades"], monday["vega"]) == pytest.approx((-200, 0))
    assert (stock["pnl"], stock["delta"], stock["trades"]) == (400, 400, -10_400)
    assert (opened["pnl"], opened["position_from"], opened["position_to"]) == (0, 0, -100)
    assert opened["trades"] == pytest.approx(-european("put", 104, 80, MONDAY, 0.4))
    total(jp.explain_pnl(old, new, exercise="european"))


def test_a_call_that_is_exercised_before_the_ex_date_keeps_its_dividend():
    paid = pl.DataFrame({"ex_date": [MONDAY], "amount": [2.0]})
    old = book(FRIDAY, 100.0, ("call", 60.0, JUNE, 0.2, 3))
    found = total(
        jp.explain_pnl(
            old, book(MONDAY, 98.0, shares(300), ("put", 50.0, JUNE, 0.2, 0)), dividends=paid
        )
    )
    assert (found["pnl"], found["income"], found["trades"]) == pytest.approx(
        (0, 600, 18_000), abs=0.05
    )


def test_a_position_without_a_value_is_named_and_its_sums_are_partial(caplog):
    good = "call", 100.0, JUNE, 0.2, 2
    gone = book(FRIDAY, 50.0, shares(10), good, underlying="BOLT")
    old = pl.concat(
        [book(FRIDAY, 100.0, good, ("put", 90.0, JUNE, 0.3, 1)), gone], how="diagonal_relaxed"
    )
    new = book(MONDAY, 101.0, good, ("put", 90.0, JUNE, -0.3, 1))
    found = jp.explain_pnl(old, new, exercise="european")
    names = ["ACME (partial)", "ACME", "BOLT", "(partial total)", "(total)"]
    gain = pytest.approx(
        2 * (european("call", 101, 100, MONDAY, 0.2) - european("call", 100, 100, FRIDAY, 0.2))
    )
    assert found.select("underlying", "pnl").rows() == [
        *zip(names, [gain, None, None, gain, None], strict=True)
    ]
    assert "ACME 2026-06-18 90 put cannot be valued on both dates" in caplog.text
    assert "BOLT share cannot be valued on both dates: closed" in caplog.text
    spots = pl.DataFrame({"underlying": "BOLT", "date": [FRIDAY, MONDAY], "spot": [50, 52]})
    found = jp.explain_pnl(old, new, exercise="european", spots=spots, positions=True)
    assert found.filter(type="share")["pnl"].item() == 20


def test_sums_by_a_column_and_a_book_of_several_dates():
    rows = ("call", 100.0, JUNE, 0.2, 2), ("call", 100.0, JUNE, 0.2, -1)
    days = (FRIDAY, 100.0), (MONDAY, 103.0), (dt.date(2026, 3, 17), 99.0)
    books = pl.concat(book(*x, *rows).with_columns(desk=pl.Series(["a", "b"])) for x in days)
    found = jp.explain_pnl(books, by="desk", daily=True, exercise="european")
    gains = np.diff([european("call", spot, 100, date, 0.2) for date, spot in days])
    assert found["desk"].to_list() == ["a", "b", None] * 2
    assert found["date"].to_list() == [MONDAY] * 3 + [days[2][0]] * 3
    assert found["pnl"].to_list() == pytest.approx(np.outer(gains, [2, -1, 1]).ravel())


def flat_surface(date, spot, vol, name="ACME", dividends=None):
    """An SVI surface with no smile."""
    times = np.array([0.01, 2.0])
    smiles = Svi(a=vol**2 * times, b=0 * times, rho=0 * times, m=0 * times, sigma=0.1 + 0 * times)
    rates = {"rates": 0.04 + 0 * times, "yields": 0 * times}
    return jp.VolSurface(
        spot=spot,
        times=times,
        smiles=smiles,
        underlying=name,
        date=date,
        dividends=dividends,
        **rates,
    )


def test_one_book_on_surfaces_day_by_day():
    days = [dt.date(2026, 3, x) for x in (12, 13, 16, 17)]
    spots, vols = (100.0, 104.0, 90.0, 93.0), (0.2, 0.22, 0.4, 0.35)
    surfaces = jp.Surfaces(map(flat_surface, days, spots, vols))
    held = book(
        days[0], 555.0, ("put", 95.0, JUNE, 0.9, 3), ("call", 101.0, FRIDAY, 0.9, 1), shares(50)
    )
    given = {"surface": surfaces, "from_": "2026-03-12", "exercise": "european"}
    values = [
        3 * european("put", spot, 95, day, vol) + 50 * spot + 300
        for day, spot, vol in zip(days, spots, vols, strict=True)
    ]
    values[0] += european("call", 100, 101, days[0], 0.2, FRIDAY) - 300
    daily = jp.explain_pnl(held, daily=True, **given).filter(underlying="(total)")
    assert daily["pnl"].to_list() == pytest.approx(np.diff(values))
    whole = total(jp.explain_pnl(held, **given))
    assert (whole["value_to"], whole["pnl"]) == pytest.approx((values[-1], values[-1] - values[0]))
    assert (whole["trades"], whole["carry"]) == pytest.approx((0, 0), abs=1e-9)
    with pytest.raises(jp.BookError, match="nothing of 2026-03-18"):
        jp.explain_pnl(held, to="2026-03-18", **given)


def test_a_surfaces_dividend_is_income():
    paid = jp.CashDividends(np.array([1e-6]), np.array([0.75]))
    surfaces = jp.Surfaces(
        [flat_surface(FRIDAY, 100.0, 0.2, dividends=paid), flat_surface(MONDAY, 99.25, 0.2)]
    )
    held = book(FRIDAY, 100.0, shares(100), ("put", 90.0, JUNE, 0.2, 0))
    found = total(jp.explain_pnl(held, surface=surfaces, from_=FRIDAY, exercise="european"))
    assert (found["income"], found["pnl"]) == pytest.approx((75, 0))


ROWS = shares(100), ("call", 100.0, JUNE, 0.2, 0)


@pytest.mark.parametrize(
    ("new", "keywords", "cause"),
    [
        (book(MONDAY, 50.5, *ROWS), {}, "looks like a split.*--confirm 2026-03-16"),
        (book(dt.date(2026, 3, 12), 99.0, *ROWS), {}, "give the earlier one first"),
        (book(MONDAY, 99.0, *ROWS), {"spot": 99}, "takes no --spot"),
        (
            book(MONDAY, 99.0, *ROWS),
            {"spots": pl.DataFrame({"name": ["ACME"], "spot": 99})},
            "both dates",
        ),
        (None, {}, "needs a second book"),
    ],
)
def test_refusals(new, keywords, cause):
    with pytest.raises(jp.BookError, match=cause):
        jp.explain_pnl(book(FRIDAY, 100.0, *ROWS), new, exercise="european", **keywords)


def test_a_confirmed_crash():
    books = book(FRIDAY, 100.0, *ROWS), book(MONDAY, 50.0, *ROWS)
    assert (
        total(jp.explain_pnl(*books, confirm="acme:2026-03-16", exercise="european"))["pnl"]
        == -5000
    )
