"""Turn a history into scenarios: the relative moves of every underlying over each past period."""

import os
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...books.book import Book
from ...books.contracts.written import as_dates
from ...books.parsing.vocabulary import ticker, unpunctuated
from ...books.side_tables.history import read_history
from ...calibration.surface import VolSurface
from ...calibration.surfaces import Surfaces, is_surface_file
from ...tables.messages import BookError, NoResultError, listed, log
from ...timekeeping.instants import as_moment
from ..risk.holdings import UNNAMED
from ..risk.scenarios import MAX_SCENARIOS
from ..splits import Confirmed, check_not_splits
from ..surfaces.choice import days_of, opened

# Holidays can take this many weekdays in a row. A longer gap is not one day's move.
_HOLIDAYS = 3


class History(NamedTuple):
    """Arrays by (underlying, date), and the positions among the dates of each period's ends."""

    names: list[str]
    days: np.ndarray
    spots: np.ndarray
    vols: np.ndarray  # ones where there is none
    surfaces: list[list[VolSurface | None]] | None
    starts: np.ndarray
    ends: np.ndarray
    left_out: pl.DataFrame  # the `date` on which a period ends, and the `reason`

    def log_ratios(self, values: np.ndarray) -> np.ndarray:
        """The move over each period, and then a move of zero from which profit is measured."""
        return np.pad(np.log(values[:, self.ends] / values[:, self.starts]), ((0, 0), (0, 1)))


def _table(source: Any, book: Book) -> tuple[pl.DataFrame, list[VolSurface] | None]:
    is_file = isinstance(source, str | os.PathLike) and is_surface_file(source)
    if not (is_file or isinstance(source, Surfaces | VolSurface)):
        zone = book.schema.reader.calendar.timezone
        return read_history(source, book.settings, zone).with_row_index("number"), None
    each = opened(source)
    rows = [
        (x.underlying and ticker(x.underlying), days_of(x.date) // 1, float(x.spot), None)
        for x in each
    ]
    schema = {"underlying": pl.String} | dict.fromkeys(("day", "spot", "vol"), pl.Float64)
    table = pl.DataFrame(rows, schema, orient="row").with_row_index("number")
    return table.filter(pl.col("day").is_finite()), each


def _of_book(table: pl.DataFrame, held: pl.Series) -> pl.DataFrame:
    """Keep the rows of the `held` underlyings, with the position of each among those as `place`."""
    theirs = table.drop_nulls("spot")["underlying"].unique().to_list()
    if None in (*theirs, *held) and len(theirs) == len(held) == 1:
        return table.with_columns(place=0)
    if theirs == [None]:
        raise BookError(f"the history needs an underlying column, as the book has {listed(held)}")
    places = {unpunctuated(x): i for i, x in enumerate(held.fill_null(UNNAMED))}
    known = {x: places[unpunctuated(x)] for x in theirs if unpunctuated(x) in places}
    if absent := sorted({*range(len(held))} - {*known.values()}):
        names = held.fill_null(UNNAMED).gather(absent)
        raise BookError(
            f"the history has nothing of {listed(names)}: it has {listed(sorted(theirs))}"
        )
    place = pl.col("underlying").replace_strict(known, default=None, return_dtype=pl.Int64)
    return table.with_columns(place=place).drop_nulls("place")


def _reasons(
    names: list[str], days: np.ndarray, lacking: np.ndarray, horizon: int
) -> list[str | None]:
    """Why each period, from a date to the one `horizon` after it, is left out."""
    dates = days.astype("datetime64[D]")
    gaps = np.busday_count(dates[:-1], dates[1:]) > 1 + _HOLIDAYS
    absent = [
        f"{listed(np.array(names)[x], 3)} lacks {date}" if x.any() else None
        for date, x in zip(dates, lacking.T, strict=True)
    ]
    broken = [
        f"the history jumps from {a} to {b}" if x else None
        for a, b, x in zip(dates, dates[1:], gaps, strict=False)
    ]
    return [
        next(filter(None, (absent[i], absent[i + horizon], *broken[i : i + horizon])), None)
        for i in range(len(days) - horizon)
    ]


def _report(left_out: pl.DataFrame, flat: list[str], days: np.ndarray, book: Book) -> None:
    for reason, dates in (
        left_out.group_by("reason", maintain_order=True).agg("date").head(10).rows()
    ):
        log.warning(f"left out the move to {', '.join(map(str, dates[:5]))}: {reason}")
    if left_out["reason"].n_unique() > 10:
        log.warning(f"{len(left_out):,} periods are left out in all: --scenarios lists them")
    others = pl.Series(np.setdiff1d(np.arange(days[0], days[-1]), days))
    skipped = others.filter(book.schema.close.trading_days(others) == others)
    if len(skipped):
        log.info(f"trading days that the history lacks: {listed(as_dates(skipped), 5)}")
    if flat:
        log.info(f"the history has no vols of {listed(flat, 5)}, so theirs stay as they are")
    if (today := max(book.quote_days(), default=np.inf)) < days[-1]:
        log.warning(
            f"the history runs to {as_moment(days[-1])}, after the book's {as_moment(today)}"
        )


def history_for(book: Book, source: Any, horizon: int, confirm: Confirmed) -> History:
    if horizon < 1 or horizon % 1:
        raise BookError("the value of --horizon must be a whole number of days, from 1")
    held, (table, each), horizon = book.held_names(), _table(source, book), int(horizon)
    held = held.drop_nulls() if held.count() else held
    if held.is_empty():
        raise NoResultError("the book holds no option and no share")
    table, names = _of_book(table, held), held.fill_null(UNNAMED).to_list()
    days, at = np.unique(table["day"].to_numpy(), return_inverse=True)
    if len(days) > MAX_SCENARIOS + horizon:
        raise BookError(f"the history makes more scenarios than the limit of {MAX_SCENARIOS:,}")
    spots, vols, numbers = grids = np.full((3, len(names), len(days)), np.nan)
    grids[:, table["place"].to_numpy(), at] = table.select("spot", "vol", "number").to_numpy().T
    before = pl.col("spot").shift().over("place")
    moves = table.drop_nulls("spot").sort("day").select("place", "day", before=before, after="spot")
    moves = moves.with_columns(underlying=pl.Series(names).gather(moves["place"]))
    check_not_splits(moves, confirm, "adjust the history")
    flat = np.isnan(vols).all(axis=1)
    vols[flat] = 1
    reasons = pl.Series(_reasons(names, days, np.isnan(spots + vols), horizon), dtype=pl.String)
    left_out = pl.DataFrame(
        {"date": as_dates(pl.Series(days[horizon:])), "reason": reasons}
    ).drop_nulls()
    _report(left_out, [] if each else [*np.array(names)[flat]], days, book)
    surfaces = (
        [[None if np.isnan(x) else each[int(x)] for x in row] for row in numbers] if each else None
    )
    starts = reasons.is_null().arg_true().to_numpy().astype(int)
    return History(names, days, spots, vols, surfaces, starts, starts + horizon, left_out)
