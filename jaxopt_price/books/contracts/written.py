"""Put contracts back into the terms in which a book gives them."""

import polars as pl

from ...tables.cells import as_text
from ...tables.dates import DAYS_A_YEAR, as_datetimes
from ...tables.messages import BookError, listed, quoted
from ..parsing.vocabulary import key, named

TERMS = ("type", "strike", "expiry")
BLANK = "(blank)"


def expiry_day() -> pl.Expr:
    """The day of expiry since 1970. The margin covers rounded years, and a change of the clocks."""
    return (pl.col("date") + pl.col("expiry") * DAYS_A_YEAR + 0.1).floor()


def as_dates(days: pl.Series) -> pl.Series:
    return as_datetimes(days.floor()).dt.date()


def written_terms(contracts: pl.DataFrame) -> pl.DataFrame:
    """Return the `TERMS`. An expiry is a date if the contracts have one, and else in years."""
    kind = pl.when("share").then(pl.lit("share")).when("is_call").then(pl.lit("call"))
    strike = pl.col("strike") * pl.col("ratio")
    strike += pl.col("special").fill_null(0) if "special" in contracts else 0
    terms = contracts.select(
        type=kind.when(~pl.col("is_call")).then(pl.lit("put")),
        strike=strike.round(8),
        expiry=expiry_day() if contracts["date"].count() else "expiry",
    )
    return terms.with_columns(as_dates(terms["expiry"])) if contracts["date"].count() else terms


def group_column(by: str, sample: pl.DataFrame) -> str:
    """Return the column that --by names, or one of the `TERMS` if only symbols give it."""
    for name in (*{by} & {*sample.columns}, *named([key(by)], sample), *{key(by)} & {*TERMS}):
        return name
    raise BookError(
        f"there is no column {quoted(by)} for --by: the columns are {listed(sample.columns, 40)}"
    )


def groups(by: str | None, rows: pl.DataFrame, contracts: pl.DataFrame) -> pl.Series:
    """Return the text by which each row is summed, or nulls without a column `by`."""
    if by is None:
        return pl.repeat(None, len(rows), dtype=pl.String, eager=True)
    source = written_terms(contracts) if by in TERMS and by not in rows else rows
    cells = source.get_column(by, default=groups(None, rows, contracts))
    return as_text(cells).str.strip_chars().replace("", None).fill_null(BLANK)
