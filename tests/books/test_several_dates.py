"""Books that are quoted on more than one date."""

from pathlib import Path

import pandas as pd
import polars as pl
import pytest

import jaxopt_price as jp

EXPORTS = Path(__file__).parent / "exports"
CHAIN, SPOTS = EXPORTS / "alphavantage_many_dates.csv", EXPORTS / "alphavantage_spots.csv"


def spots_by_day(contracts):
    return contracts.group_by("date").agg(pl.col("spot").unique()).sort("date")["spot"].to_list()


@pytest.mark.parametrize(
    "spots",
    [
        SPOTS,
        "Date,Open,Close\n01/14/2026,1,99\n01/15/2026,1,100\n01/16/2026,1,103\n",
        "ticker,date,close\nBOLT,2026-01-15,7\nacme,2026-01-16 16:00,103\nacme,2026-01-15,100\n",
    ],
)
def test_spots_by_date(read, file, caplog, spots):
    spots = file(spots, "spots.csv") if isinstance(spots, str) else spots
    assert spots_by_day(read(CHAIN, rate=0.04, spots=spots)) == [[100], [103]]
    assert "is used for" not in caplog.text


def test_a_date_without_a_spot_fails_its_rows(read, caplog):
    spots = pl.DataFrame({"underlying": ["ACME"], "date": "2026-01-16", "spot": 103})
    contracts = read(CHAIN, rate=0.04, spots=spots)
    assert spots_by_day(contracts) == [[None], [103]]
    assert "on some dates" in caplog.text


def test_yesterdays_close_serves_a_book_of_one_date_with_a_warning(read, caplog):
    spots = pl.DataFrame({"underlying": ["ACME"], "date": "2026-01-14", "spot": 99})
    assert spots_by_day(read(CHAIN, rate=0.04, spots=spots, on="2026-01-15")) == [[99]]
    assert "are dated '2026-01-14', and are used for 2026-01-15" in caplog.text


@pytest.mark.parametrize(
    "settings", [{"spot": 100}, {"spots": pl.DataFrame({"underlying": ["ACME"], "spot": 100})}]
)
def test_one_spot_for_several_dates_is_warned_of(read, caplog, settings):
    read(CHAIN, rate=0.04, **settings, on="2026-01-15")
    assert "is used for" not in caplog.text
    read(CHAIN, rate=0.04, **settings)
    assert "is used for 2 dates, from 2026-01-15 to 2026-01-16" in caplog.text


def test_a_flag_that_merges_dates_is_warned_of(read, caplog):
    read(EXPORTS / "many_dates.csv", rate=0.04, date="2026-01-15")
    assert "--on" in caplog.text


def test_on_keeps_the_rows_of_a_date_with_their_index():
    frame = pd.read_csv(EXPORTS / "many_dates.csv")
    found = jp.implied_vol_book(frame, rate=0.04, on="2026-01-16")
    assert list(found.index) == list(frame.index[frame["quotedate"] == "01/16/2026"])
    assert found["model_iv"].tolist() == pytest.approx([0.3] * len(found), abs=0.004)


def test_shares_give_each_date_its_own_spot(read, caplog):
    text = "date,symbol,quantity,mark\n" + "".join(
        f"{day},ACME,100,{spot}\n{day},ACME  260220C00100000,1,4\n"
        for day, spot in (("2026-01-15", 100), ("2026-01-16", 103))
    )
    assert read(text, ["vol", "positions"], rate=0)["spot"].to_list() == [100, 100, 103, 103]
    assert "add up the positions of 2 dates" in caplog.text


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (
            {"on": "2026-01-20", "spot": 100},
            "no rows on 2026-01-20: it has 2 dates, from 2026-01-15",
        ),
        ({"on": "soon", "spot": 100}, "cannot read 'soon' for --on"),
        ({}, "no spot for its several dates: pass --spots FILE with .* date"),
        ({"spots": pl.DataFrame({"date": ["2026-01-15"] * 2, "close": [1, 2]})}, "contradicts"),
        (
            {
                "spot": 1,
                "rate": None,
                "curve": pl.DataFrame({"date": ["2027-01-15"], "rate": 0.04}),
            },
            "pick one with --on",
        ),
    ],
)
def test_refusals_never_advise_one_date_for_all(read, settings, cause):
    with pytest.raises(jp.BookError, match=cause) as refusal:
        read(CHAIN, **{"rate": 0.04} | settings)
    assert "--date" not in str(refusal.value)


def test_on_picks_the_rows_and_date_then_values_them(read, caplog):
    contracts = read(CHAIN, rate=0.04, spot=100, on="2026-01-15", date="2026-01-15 10:00")
    assert (contracts["expiry"] * 365).to_list() == pytest.approx([36.25] * 10)
    assert "--on" not in caplog.text
