"""The events and dividends that each chain implies, for the clock and for the user."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ...books.book import Book
from ...tables.messages import listed, log, quoted
from ...timekeeping.instants import as_moment
from ...timekeeping.trading_clock import Event, TradingClock
from .events import COLUMNS

_SHOWN = 5
_SCHEMA: Any = {"underlying": pl.String, "new_amounts": pl.List(pl.Float64)}
_SCHEMA |= dict.fromkeys(("date", "end", "dividend_width", *COLUMNS), pl.Float64)


def by_chain(lines: pl.DataFrame | None) -> pl.DataFrame:
    """Return a row for each `underlying` and `day`, with nulls for what was not implied."""
    lines = pl.concat(
        [pl.DataFrame(schema=_SCHEMA), *([] if lines is None else [lines])], how="diagonal"
    )
    last = lines.sort("date", "end").group_by("underlying", day=pl.col("date").floor()).last()
    first = pl.col("new_amounts").list.first().round(10)
    return last.select("underlying", "day", *COLUMNS, "dividend_width", next_dividend=first).sort(
        "underlying", "day"
    )


def with_moves(clock: TradingClock, implied: pl.DataFrame) -> TradingClock:
    """Give the clock each chain's events. One whose move is not implied stays in the vols."""

    def known(events: tuple[Event, ...], move: float | None) -> tuple[Event, ...]:
        moved = (x._replace(move=move or 0.0) if np.isnan(x.move) else x for x in events)
        return tuple(
            x for x, given in zip(moved, events, strict=True) if move is not None or x == given
        )

    dated = {
        (name, day): known(clock.events_of(name, day), move)
        if found is None
        else (Event(int(found), move, False),)
        for name, day, found, move in implied.drop_nulls("event_move")
        .select("underlying", "day", *COLUMNS[:2])
        .rows()
    }
    if not clock.finds_events:
        lacking = implied.filter(pl.col("event_move").is_null()).select("underlying", "day").rows()
        due = (
            name
            for name, day in lacking
            if any(np.isnan(x.move) and x.day >= day for x in clock.events_of(name, day))
        )
        if names := sorted({*due}, key=str):
            log.warning(
                f"too few expiries imply the events of {listed(names, _SHOWN)}, so their vols "
                "include any that they span"
            )
    events = {name: known(x, None) for name, x in clock.events.items()}
    return replace(clock, events=events, dated=dated, finds_events=False)


def report_implied(book: Book, implied: pl.DataFrame) -> None:
    def say(what: str, column: str, words: Any) -> None:
        found = implied.drop_nulls(column)
        each = [
            f"{quoted(x['underlying'])} " * bool(x["underlying"]) + words(x)
            for x in found.head(_SHOWN).to_dicts()
        ]
        rest = f"; and {len(found) - _SHOWN:,} more" * (len(found) > _SHOWN)
        log.info(f"implied {what}: {'; '.join(each) or 'none'}{rest}")

    def event(own: dict[str, Any]) -> str:
        when = f", by {as_moment(own['event_day'])}" if own["event_day"] else ""
        return (
            "{event_move:.1%} ({event_move_low:.1%} to {event_move_high:.1%})".format(**own) + when
        )

    if book.implies_events:
        say("the move of the next event", "event_move", event)
    if book.implies_dividends:
        say(
            "the next dividend",
            "next_dividend",
            "{next_dividend:.3g} ± {dividend_width:.2g}".format_map,
        )
