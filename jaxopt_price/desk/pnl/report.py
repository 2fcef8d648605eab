"""The profit of each position between two dates, in parts, and its sums."""

import functools
from typing import Any, NamedTuple

import polars as pl

from ...books.book import Book
from ...books.contracts.written import TERMS, as_dates, written_terms
from ...timekeeping.instants import as_moment
from ..batches.pricer import Pricer
from ..risk.holdings import FAILED, failures_of
from ..risk.totals import HOLDING, NAME, Totals, under, with_partial_sums
from ..splits import Confirmed, check_not_splits
from .ageing import income
from .shapley import CAUSES, paired, shares_of_change

PARTS = ("delta", "gamma", "vega", "theta", "carry", "income")
SUMS = ("value_from", "value_to", "pnl", *PARTS, "trades")
# The positions that are revalued at a time.
_ROWS = 16_384


class Step(NamedTuple):
    """The valued rows `old` of `books[0]`, and the same contracts as `new` on a later day.

    `now` are the rows that are held on that day, or None if they are the same.
    """

    books: tuple[Book, Book]
    old: pl.DataFrame
    new: pl.DataFrame
    now: pl.DataFrame | None
    day: float


class Explained(NamedTuple):
    sums: pl.DataFrame
    positions: pl.DataFrame
    failures: pl.DataFrame
    period: pl.DataFrame  # the sums over all the days
    dates: tuple[Any, Any]


def _changes(step: Step, new: pl.DataFrame, client: Any) -> pl.DataFrame:
    pairs = paired(step.old, new, step.books[0])
    job = functools.partial(shares_of_change, (Pricer.of(step.books[0]), Pricer.of(step.books[1])))
    parts = [*pairs.iter_slices(step.books[0].settings.chunk_rows or _ROWS)] or [pairs]
    if client is None:
        return pl.concat(map(job, parts))
    from ..cluster import on_partitions

    return pl.concat(x for _, x in on_partitions(parts, job, client))


def _old_lines(step: Step, client: Any) -> pl.DataFrame:
    """The profit of the old positions. `held` is their later value."""
    old, new = step.old, step.new
    new = new.with_columns(status=old["status"].fill_null(new["status"]))
    found = _changes(step, new, client)
    size, side = old["position"], 2 * old["is_call"].cast(pl.Float64) - 1
    shares = pl.select(
        pl.when(old["share"]).then(1.0).when(new["exercised"]).then(side).otherwise(0.0)
    )
    delta = old["model_delta"] * (new["spot"] - old["spot"])
    paid = shares.to_series() * income(old, new, step.books[0])
    each = {
        "value_from": found["before"],
        "held": found["after"],
        "delta": delta,
        "gamma": (found["spot"] - delta).set(old["share"], 0),
        **dict(zip(PARTS[2:5], (found[x] for x in CAUSES[1:]), strict=True)),
        "income": paid,
    }
    lines = old.select(*HOLDING, "contract", "row", position_from="position").hstack(
        written_terms(old)
    )
    lines = lines.with_columns(**{name: size * x for name, x in each.items()})
    lost = pl.when(~pl.sum_horizontal(*each, ignore_nulls=False).is_finite().fill_null(False))
    status = pl.coalesce(new["status"], lost.then(pl.lit("no value between the two markets")))
    return lines.with_columns(status=status)


def lines_of(step: Step, confirm: Confirmed, client: Any) -> pl.DataFrame:
    """Return a row for each contract, with the `SUMS` or a status."""
    spots = step.old.select("underlying", day=step.day, before="spot", after=step.new["spot"])
    spots = spots.filter(step.old["status"].is_null() & step.new["status"].is_null())
    check_not_splits(spots.unique(), confirm, "restate the earlier book in today's shares")
    lines = _old_lines(step, client)
    if step.now is None:
        lines = lines.with_columns(value_to="held", position_to="position_from")
    else:
        value = pl.col("position") * pl.col("model_price")
        now = step.now.select(
            *HOLDING, "contract", "status", "row", position_to="position", value_to=value
        )
        lines = pl.concat([lines, now.hstack(written_terms(step.now))], how="diagonal_relaxed")
    amounts = "value_from", "value_to", "held", *PARTS
    lines = lines.group_by("contract", "group", maintain_order=True).agg(
        pl.col("underlying", "currency", *TERMS, "status", "row").drop_nulls().first(),
        pl.col("position_from", "position_to", *amounts).sum(),
    )
    # Two programs can differ in the last digits of a price, which is no trade.
    same = pl.col("position_from") == pl.col("position_to")
    lines = lines.with_columns(value_to=pl.when(same).then("held").otherwise("value_to"))
    lines = lines.with_columns(
        pnl=pl.sum_horizontal(PARTS), trades=pl.col("value_to") - pl.col("held")
    )
    return lines.with_columns(pl.when(~FAILED).then(pl.col(SUMS) + 0.0).name.keep(), day=step.day)


def _summed(lines: pl.DataFrame) -> pl.DataFrame:
    counted = lines.with_columns(rows=pl.lit(1, pl.Int64), failed=FAILED.cast(pl.Int64))
    counted = counted.with_columns(pl.when(~FAILED).then(pl.col(SUMS)).name.keep())
    sums = Totals(counted).summed(counted, [], [*SUMS, "rows", "failed"])
    return with_partial_sums(sums, SUMS).with_columns(day=pl.lit(lines["day"].first(), pl.Float64))


def explained(each: list[pl.DataFrame], by: str | None, daily: bool, start: float) -> Explained:
    """Sum the `lines_of` each step."""

    def table(frame: pl.DataFrame, *columns: str) -> pl.DataFrame:
        frame = frame.with_columns(date=as_dates(frame["day"]))
        return under(by, frame.select(*NAME, *["date"] * daily, *columns))

    lines = pl.concat(each)
    listed = lines.with_columns(pl.col("status").fill_null("ok"))
    whole = lines.group_by("contract", "group").agg(
        pl.col("underlying", "currency", "status", "row").drop_nulls().first(),
        pl.col("value_from").filter(pl.col("day") == each[0]["day"].first()).sum(),
        pl.col("value_to").filter(pl.col("day") == each[-1]["day"].first()).sum(),
        pl.col(SUMS[2:]).sum(),
        pl.max("day"),
    )
    return Explained(
        table(pl.concat(map(_summed, each)), *SUMS, "rows", "failed"),
        table(listed, *TERMS, "position_from", "position_to", *SUMS, "status"),
        failures_of(whole),
        _summed(whole),
        (as_moment(start // 1), as_moment(max(lines["day"], default=start))),
    )
