"""Explain a book's profit, and find what it would have lost in the past."""

import datetime
from collections.abc import Sequence
from typing import Any, Unpack

from ...books.settings import BookSettings
from ...tables.frames import like
from ..opening import open_book
from .keywords import called


def explain_pnl(
    old: Any,
    new: Any = None,
    *,
    from_: datetime.date | str | None = None,
    to: datetime.date | str | None = None,
    by: str | None = None,
    daily: bool = False,
    positions: bool = False,
    confirm: Sequence[str] | str = (),
    client: Any = None,
    **settings: Unpack[BookSettings],
) -> Any:
    """Split the change in a book's value between two dates into its causes, with nothing left over.

    Args:
        old: The earlier book, in any form that `risk_report` takes. Without `new`, it is valued on
            the two dates of a `surface` that has several, or it holds the positions of both dates.
        new: The later book.
        from_: The earlier date. Two books that give their own dates need neither this nor `to`.
        to: The later date. With one book, the default is the last that there is.
        by: A column of the book, by which to sum within each underlying.
        daily: With one book, whether to explain each day between the two dates.
        positions: Whether to list each contract in place of the sums.
        confirm: The dates, each perhaps as "ACME:2026-03-16", of real moves that look like splits.
        client: A Dask client, or a scheduler's address, to run on its workers.
        **settings: Any of the `BookSettings` that hold on both dates. Give spots in `spots`.

    Returns:
        A frame of the same kind as `old`, with a row for each `underlying` and then "(total)".
        `pnl` is that of the old positions, and the sum of `delta`, `gamma`, `vega`, `theta`,
        `carry` and `income`. `trades` is the later value of the change in positions, so `value_to`
        is `value_from` + `pnl` - `income` + `trades`. A sum that lacks a failed position is null,
        and a partial sum comes before it.

    Raises:
        BookError: If a book cannot be read, the dates cannot be used, or a move looks like a split.
        TypeError: If a keyword is unknown, or `old` is not a book.

    >>> import jaxopt_price as jp, polars as pl
    >>> put = pl.DataFrame({"type": ["put"], "strike": 100, "expiry": "2027-01-04", "vol": 0.2})
    >>> old, new = put.with_columns(spot=100), put.with_columns(spot=90)
    >>> found = jp.explain_pnl(old, new, from_="2026-01-04", to="2026-01-05", rate=0.05)
    >>> found.select(pl.col("pnl", "delta", "gamma", "vega").round(2)).row(-1)
    (5.4, 4.11, 1.29, 0.0)
    """
    from ..pnl.steps import Asked, explain

    with called(explain_pnl, settings) as given:
        found = explain(old, new, Asked(given, from_, to, by, daily, confirm, client))
    return like(old, found.positions if positions else found.sums)


def value_at_risk(
    frame: Any,
    history: Any,
    *,
    confidence: float | str = 0.99,
    horizon: int = 1,
    by: str | None = None,
    scenarios: bool = False,
    confirm: Sequence[str] | str = (),
    client: Any = None,
    **settings: Unpack[BookSettings],
) -> Any:
    """Revalue a book under each past period's relative moves, and measure the worst losses.

    Args:
        frame: The book, in any form that `risk_report` takes.
        history: `Surfaces` of many dates or their file, or a table with the columns `underlying`,
            `date`, `spot` and perhaps `vol`.
        confidence: With n scenarios, `var` is the k-th worst loss, where k is n × (1 - confidence)
            rounded up.
        horizon: The length of a period, in the history's dates. Longer periods overlap.
        by: A column of the book, by which to sum within each underlying.
        scenarios: Whether to give the `pnl` of each `date` in place of the losses.
        confirm: The dates, each perhaps as "ACME:2026-03-16", of real moves that look like splits.
        client: A Dask client, or a scheduler's address, to run on its workers.
        **settings: Any of the `BookSettings`, such as `rate` or `surface`.

    Returns:
        A frame of the same kind as `frame`, with a row for each `underlying` and then "(total)":
        `var`, `expected_shortfall` (the mean of the k worst losses), `worst`, `worst_date` and the
        number of `scenarios`. Losses are positive. A sum that lacks a failed position is null, and
        a partial sum comes before it.

    Raises:
        BookError: If an underlying has no history, the scenarios are too few for the confidence, a
            move looks like a split, or a file or a setting cannot be used.
        TypeError: If a keyword is unknown, or `frame` is not a book.
    """
    from ..var.report import losses

    with called(value_at_risk, settings) as given:
        book = open_book(frame, given, ["vol", "positions"], by)
        found = losses(book, history, confidence, horizon, confirm, client)
    return like(frame, found.scenarios() if scenarios else found.sums)
