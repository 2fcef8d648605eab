"""Open the books of `explain`, and pair their dates."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...books.book import Book
from ...books.columns.times import read_day
from ...books.contracts.quote_day import dates_in_words
from ...books.settings import Settings, flag_for
from ...calibration.surfaces import Surfaces
from ...tables.dates import Calendar
from ...tables.messages import BookError, log
from ...timekeeping.instants import as_moment
from ..batches.pricer import Pricer
from ..chains import Progress
from ..jobs import Job, whole
from ..opening import open_book
from ..risk.holdings import FAILED, held
from ..splits import Confirmed
from ..surfaces.choice import days_of, opened
from .ageing import aged
from .later import in_export, keyed, on_day, with_hits
from .report import Explained, Step, explained, lines_of

_FAILURES_NAMED = 20


class Asked(NamedTuple):
    """What `explain_pnl` takes besides the books."""

    settings: Settings
    start: Any = None
    end: Any = None
    by: str | None = None
    daily: bool = False
    confirm: Confirmed = ()
    client: Any = None

    def open(self, source: Any, **changes: Any) -> Book:
        book = open_book(source, replace(self.settings, **changes), ["vol", "positions"], self.by)
        if book.settings.spots is not None and not book.schema.given.by_date:
            raise BookError("--spots must give both dates: the columns underlying, date and spot")
        return book

    def span(self, days: list[float], what: str) -> list[float]:
        """Return the first and the last of the `days` that are asked for, or all if `daily`."""
        calendar = Calendar(self.settings.date_order, "UTC")
        ends = [
            default if given is None else read_day(flag, given, calendar)[1] // 1
            for flag, given, default in (
                ("--from", self.start, days[0]),
                ("--to", self.end, days[-1]),
            )
        ]
        if absent := [x for x in ends if x not in days]:
            have = dates_in_words(set(days))
            raise BookError(f"{what} have nothing of {as_moment(absent[0])}: they have {have}")
        if ends[0] >= ends[1]:
            raise BookError(
                "{} is not before {}: check --from and --to".format(*map(as_moment, ends))
            )
        within = [x for x in days if ends[0] <= x <= ends[1]]
        if len(within) > 2 and not self.daily:
            log.info(
                f"the period is taken in one step: --daily gives each of its {len(within) - 1} days"
            )
        return within if self.daily else ends


def _valued(book: Book, client: Any) -> pl.DataFrame:
    rows = whole(Job(book, client))
    if not rows["date"].count():
        raise BookError(f"{book.table.name} has no date: pass --from and --to")
    return rows


def _between(books: tuple[Book, Book], old: pl.DataFrame, now: pl.DataFrame) -> Step:
    first, last = (x["date"].to_numpy() for x in (old.drop_nulls("date"), now.drop_nulls("date")))
    if last.max() < (first.max() if now["instant"].count() else first.max() // 1):
        raise BookError(
            f"the first book is of {as_moment(first.max())}, and the second of "
            f"{as_moment(last.max())}: give the earlier one first"
        )
    listings = (
        pl.concat(x.select("underlying", "currency") for x in (old, now)).drop_nulls().unique()
    )
    old, now = (keyed(x, listings["underlying"].is_duplicated().any()) for x in (old, now))
    # A broker may still list an option that has expired since.
    settled = (pl.col("status") == "expired") & pl.col("contract").is_in(old["contract"].implode())
    later = aged(old, last.max(), max(now["instant"].drop_nulls(), default=None))
    now = now.filter(~settled.fill_null(False))
    new = in_export(books[1], old, later, now)
    return Step(books, old, new, now, last.max() // 1)


def _of_exports(books: Iterator[Book], count: int, client: Any) -> Iterator[tuple[Step, float]]:
    valued = ((book, _valued(book, client)) for book in books)
    for done, ((first, old), (second, now)) in enumerate(itertools.pairwise(valued), 1):
        yield _between((first, second), old, now), done / (count - 1)


def _on_surfaces(source: Any, asked: Asked) -> Iterator[tuple[Step, float]]:
    each = opened(asked.settings.surface)
    days = sorted({x // 1 for x in (days_of(x.date) for x in each) if not np.isnan(x)})
    if len(days) < 2:
        raise BookError("with one book, --surface needs surfaces of two dates or more")
    asked = asked._replace(settings=replace(asked.settings, surface=Surfaces(each)))
    if asked.start is None:
        raise BookError(f"pass --from: the surfaces have {dates_in_words(set(days))}")
    days = asked.span(days, "the surfaces")
    book = asked.open(source, date=as_moment(days[0]))
    bare = pl.concat((x.contracts for x in book.chunks(bare=True)), how="diagonal")
    bare, pricer = keyed(bare, True), Pricer.of(book)
    bare, old = bare.with_columns(row=pl.int_range(1, pl.len() + 1)), None
    for done, day in enumerate(days):
        new = held(pricer, on_day(book, bare, day)).rows
        if old is not None:
            step = Step((book, book), old, new.with_columns(exercised=False), None, day)
            yield step, done / (len(days) - 1)
        bare, old = with_hits(bare, new), with_hits(new, new)


def _steps(old: Any, new: Any, asked: Asked) -> Iterator[tuple[Step, float]]:
    """Yield each step, and the share of the work that it completes."""
    given = asked.settings
    for name in ("date", "on", "spot", "add"):
        if getattr(given, name) is not None and str(getattr(given, name)).lower() != "implied":
            instead = {"spot": "--spots FILE with both dates", "add": "price"}.get(
                name, "--from and --to"
            )
            raise BookError(
                f"explain spans two dates, and takes no {flag_for(name)}: use {instead}"
            )
    if new is not None:
        if asked.daily:
            raise BookError("two books are one step: leave out --daily")
        books = (asked.open(x, date=date) for x, date in ((old, asked.start), (new, asked.end)))
        return _of_exports(books, 2, asked.client)
    if given.surface is not None:
        return _on_surfaces(old, asked)
    if len(days := asked.open(old).quote_days()) < 2:
        raise BookError("explain needs a second book, a book of several dates, or --surface")
    days = asked.span(days, "the positions")
    return _of_exports((asked.open(old, on=as_moment(x)) for x in days), len(days), asked.client)


def explain(
    old: Any, new: Any, asked: Asked, advance: Progress = lambda done, rows: None
) -> Explained:
    each, by, start = [], None, np.inf
    for step, done in _steps(old, new, asked):
        each.append(lines_of(step, asked.confirm, asked.client))
        by, start = step.books[0].by, min([start, *step.old["date"].drop_nulls().unique()])
        advance(done, len(step.old))
    failed = (
        pl.concat(each)
        .filter(FAILED)
        .unique(["contract", "group"], keep="first", maintain_order=True)
    )
    named = failed.head(_FAILURES_NAMED).select("underlying", "expiry", "strike", "type", "status")
    for *terms, status in named.rows():
        name = " ".join(
            f"{x:g}" if isinstance(x, float) else str(x) for x in terms if x is not None
        )
        log.warning(f"{name} cannot be valued on both dates: {status}")
    return explained(each, by, asked.daily, start)
