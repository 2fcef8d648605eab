"""Sum a book's risk, and hedge it."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from ...books.settings import SPOT_SHOCKS, VOL_SHOCKS, BookSettings
from ...tables.frames import like
from ...tables.messages import BookError
from ..opening import open_book
from ..risk.report import RiskReport, same_positions
from ..risk.scenarios import ScenarioGrid, Shocks
from ..what_if import reported
from .keywords import called


def risk_report(
    frame: Any,
    *,
    spot_shocks: Shocks = SPOT_SHOCKS,
    vol_shocks: Shocks = VOL_SHOCKS,
    rate_shocks: Shocks = (),
    days: Shocks = (),
    buckets: bool = False,
    by: str | None = None,
    trade: Any = None,
    client: Any = None,
    **settings: Unpack[BookSettings],
) -> RiskReport:
    """Sum a book's value and Greeks by underlying, and revalue it under a grid of shocks.

    Each position is its `quantity` times its `multiplier`. Every combination of the shocks is a
    scenario, and zero is added to each list. A list of shocks is a number, a sequence, or text
    such as "-10%,10%".

    Args:
        frame: The book, in any form that `price_book` takes. It may hold shares as well as options.
        spot_shocks: Relative moves in the spot: -0.1 is a fall of 10%.
        vol_shocks: Amounts added to every vol: 0.05 takes 0.20 to 0.25. A shocked vol is floored
            at zero. For normal vols the shocks are relative.
        rate_shocks: Amounts added to every rate, or to the whole curve: 0.01 is 100 basis points.
        days: Numbers of calendar days that pass.
        buckets: Whether to compute `RiskReport.buckets` in the same pass over the book. Otherwise
            they are computed on first use, in a second pass.
        by: A column of the book, by which to sum within each underlying.
        trade: A second book, of trades to add. The report is then that of both, and its `before`
            is that of the book alone.
        client: A Dask client, or a scheduler's address, to run on its workers.
        **settings: Any of the `BookSettings`, such as `rate`, `multiplier` or `units`.

    Returns:
        A `RiskReport` whose frames are of the same kind as `frame`; a path or JSON gives polars
        frames. A sum that lacks a failed row is null, and a partial sum comes before it.

    Raises:
        BookError: If the book cannot be read, a setting or a shock cannot be used, or the shocks
            make more than 10,000 scenarios.
        TypeError: If a keyword is unknown, or `frame` is not a book.

    >>> import jaxopt_price as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["put"], "strike": 100, "expiry": 1.0, "quantity": -10})
    >>> report = jp.risk_report(book, spot=100, rate=0.05, vol=0.2, multiplier=100)
    >>> report.positions.select("rows", "failed", pl.col("value", "delta").round()).row(-1)
    (1, 0, -6090.0, 411.0)
    """
    with called(risk_report, settings) as given:
        grid = ScenarioGrid.of(spot_shocks, vol_shocks, rate_shocks, days)
        book = open_book(frame, given, ["vol", "positions"], by)
        report = reported(book, grid, buckets, trade, client)

    def converted(report: RiskReport, trade: Any) -> RiskReport:
        own = "positions", "scenarios", "failures", "exercise"
        later = functools.partial(_buckets_later, frame, book, trade, client, report.positions)
        return replace(
            report,
            **{name: like(frame, getattr(report, name)) for name in own},
            _buckets=like(frame, report.buckets) if buckets else later,
            before=report.before and converted(report.before, None),
        )

    return converted(report, trade)


def _buckets_later(frame: Any, book: Any, trade: Any, client: Any, positions: Any) -> Any:
    """Read and value the book again for its buckets."""
    with called(risk_report, {}):
        report = reported(book, None, True, trade, client)
    if not same_positions(report.positions, positions):
        raise BookError("the book has changed since its report was made: pass buckets=True")
    return like(frame, report.buckets)


def hedge(
    frame: Any,
    chain: Any,
    *,
    flatten: Sequence[str] | str = "delta,vega",
    tolerance: float | str = 0.02,
    max_legs: int = 4,
    share_spread: float | str = 0.01,
    shares: bool = True,
    **settings: Unpack[BookSettings],
) -> Any:
    """Find a few whole contracts and shares that flatten a book's Greeks at the least cost.

    Each underlying is hedged on its own. If the chain cannot flatten a Greek, a warning says so,
    and the trades come as near as they can.

    Args:
        frame: The book, in any form that `risk_report` takes.
        chain: The options on offer, with their bids and asks, in any such form.
        flatten: Any of "delta", "gamma", "vega", "theta" and "rho".
        tolerance: The share of each Greek that may be left. Shares bring delta within half a share.
        max_legs: The most options to trade for one underlying.
        share_spread: The gap between a share's bid and its ask.
        shares: Whether shares may be traded. Those of an index or a future never are.
        **settings: Any of the `BookSettings`. The market's apply to the chain too.

    Returns:
        The trades, as a book for `risk_report(trade=...)`, in the same kind of frame as `frame`.
        `cost` is the ask of a purchase or the bid of a sale, and `spread_cost` is what the trade
        loses against the middle.

    Raises:
        BookError: If the book or the chain cannot be read, or a setting cannot be used.
        TypeError: If a keyword is unknown, or `frame` is not a book.
    """
    from ..hedging.hedge import Wanted, hedged

    with called(hedge, settings) as given:
        wanted = Wanted(flatten, tolerance, max_legs, share_spread, shares)
        return like(
            frame, hedged(open_book(frame, given, ["vol", "positions"]), chain, wanted).trades
        )
