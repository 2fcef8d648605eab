"""Value at risk and expected shortfall, from the profit in each scenario."""

import math
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...books.book import Book
from ...books.contracts.written import as_dates
from ...books.parsing.units import typed_number
from ...tables.messages import BookError, log
from ..chains import Progress
from ..jobs import Job
from ..risk.holdings import failures_of
from ..risk.totals import HOLDING, NAME, Totals, under, with_partial_sums
from ..splits import Confirmed
from .history import history_for
from .revalue import Scenarios, chunk_profits
from .rungs import Rungs
from .smiles import PastSmiles

LOSSES = ("var", "expected_shortfall", "worst", "worst_date")
# The prices that a chunk holds at once, and the profits that a report may hold.
_CHUNK_CELLS, MAX_CELLS = 2_000_000, 20_000_000


class Losses(NamedTuple):
    """`pnl` has a row for each row of `sums`, and a column for each of the `dates`."""

    sums: pl.DataFrame
    pnl: np.ndarray
    dates: pl.Series
    left_out: pl.DataFrame
    failures: pl.DataFrame

    def scenarios(self, name: str | None = None) -> pl.DataFrame:
        """The `pnl` by `date` of each sum, or of one `name`. It is blank where `left_out`."""
        names = self.sums.select(self.sums.columns[: self.sums.columns.index(LOSSES[0])])
        wanted = (names["underlying"] == (name or names["underlying"])).to_numpy()
        dates = pl.concat([self.dates.to_frame("date"), self.left_out], how="diagonal")
        order = dates["date"].arg_sort().to_numpy()
        pnl = np.pad(self.pnl[wanted], ((0, 0), (0, len(self.left_out))), constant_values=np.nan)[
            :, order
        ]
        cells = names.filter(wanted).join(dates[order], how="cross", maintain_order="left_right")
        cells = cells.with_columns(pnl=pl.Series(pnl.ravel(), nan_to_null=True))
        return cells.select(pl.exclude("reason"), left_out="reason")


def _tail(confidence: float | str, count: int) -> int:
    """The number of the worst scenarios that lie in the tail."""
    share = 1 - typed_number("confidence", confidence, 1)
    if not 0 < share <= 0.5:
        raise BookError("the value of --confidence must be from 50% to below 100%, such as 99%")
    if (tail := round(count * share, 9)) < 1:
        most = (
            f", or a confidence of at most {math.floor(1000 * (1 - 1 / count)) / 10:g}%"
            if count > 1
            else ""
        )
        raise BookError(
            f"{count:,} scenarios are too few for --confidence {100 * (1 - share):g}%: it needs "
            f"{math.ceil(round(1 / share, 6)):,}{most}"
        )
    return math.ceil(tail)


def _summed(sums: dict[Any, np.ndarray], count: int) -> tuple[pl.DataFrame, np.ndarray]:
    """Name and add up each holding's rows, failed rows and profits."""
    holdings = pl.DataFrame([*sums], dict.fromkeys(HOLDING, pl.String), orient="row")
    members = holdings.with_row_index("members")
    named = Totals(holdings).gathered(members, "members")
    numbers = np.reshape([*sums.values()], (len(sums), count + 2))
    found = np.stack([numbers[x].sum(axis=0) for x in named["members"].to_list()])
    counts = {"rows": found[:, 0].astype(int), "failed": found[:, 1].astype(int)}
    return named.drop("members").with_columns(**counts), found[:, 2:]


def losses(
    book: Book,
    source: Any,
    confidence: float | str,
    horizon: int,
    confirm: Confirmed = (),
    client: Any = None,
    advance: Progress = lambda done, rows: None,
) -> Losses:
    if book.settings.additions:
        raise BookError("var takes no --add: use price or risk")
    history = history_for(book, source, horizon, confirm)
    count, dates = len(history.ends), as_dates(pl.Series(history.days[history.ends]))
    tail, moves = _tail(confidence, count), np.expm1(history.log_ratios(history.spots))
    log.info(
        f"{count:,} scenarios, from {dates[0]} to {dates[-1]}: var is loss number {tail}, from "
        "the worst"
    )
    smiles = PastSmiles.of(history, book) if history.surfaces else None
    scenarios = Scenarios(
        history, moves, Rungs.among(moves), np.linspace(moves.min(), moves.max(), 65), smiles
    )
    if book.surface:
        book.surface.shocks = scenarios.shocks
        log.info(book.surface.rule)
    sums: dict[Any, np.ndarray] = {}
    failures, before = [], 0
    job = Job(book, client, size=min(_CHUNK_CELLS // count, 16_384))
    for chunk, found in job.tallied(chunk_profits, scenarios):
        numbers = np.hstack([found.holdings.select("rows", "failed").to_numpy(), found.pnl])
        for holding, own in zip(found.holdings.select(HOLDING).rows(), numbers, strict=True):
            sums[holding] = own + sums.get(holding, 0)
        if len(sums) * count > MAX_CELLS:
            raise BookError(
                f"the sums times the scenarios pass the limit of {MAX_CELLS:,}: split the book"
            )
        failures.append(found.failures.with_columns(pl.col("first_row") + before))
        before += len(chunk.rows)
        advance(chunk.done, len(chunk.rows))
    named, pnl = _summed(sums, count)
    worst = -np.sort(pnl, axis=1)[:, :tail] + 0.0
    figures = worst[:, -1], worst.mean(axis=1), worst[:, 0], dates.gather(pnl.argmin(axis=1))
    named = named.with_columns(
        **dict(zip(LOSSES, figures, strict=True)), scenarios=pl.lit(count, pl.Int64)
    )
    named = with_partial_sums(named.with_row_index(), LOSSES)
    pnl = pnl[named["index"].to_numpy()] + 0 * named["var"].to_numpy()[:, None]
    table = under(
        book.by, named.select(*NAME, *LOSSES, "scenarios", "rows", "failed"), "date", "pnl"
    )
    return Losses(table, pnl, dates, history.left_out, failures_of(pl.concat(failures)))
