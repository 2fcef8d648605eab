"""Option symbols, such as AAPL251003C00110000."""

import polars as pl

from ..tables.cells import as_text, share

_SYMBOL = (
    r"^(?:O:|'?[.+-])?(?<root>[A-Z][A-Z0-9./]{0,5}?)(?<gap>[ _]*)"
    r"(?<day>\d{6})(?<side>[CP])(?<strike>\d{1,8}(?:\.\d{1,3})?)$"
)
# Cboe's older form, "13 Aug 450.00 (AAPL1317H450)": year, day, and a letter for month and side.
_LETTERED = (
    r"\((?<root>[A-Z]+\d??)(?<year>\d\d)(?<day>\d\d)(?<letter>[A-X])(?<strike>[\d.]+)(?:-\w)?\)$"
)
_LETTERS = {chr(ord("A") + i): f"{i % 12 + 1:02}" for i in range(24)}


def _spelled(cells: pl.Series) -> pl.Series:
    text = as_text(cells).str.to_uppercase()
    if not text.str.ends_with(")").any():
        return text
    letter = pl.col("letter")
    side = pl.when(letter < "M").then(pl.lit("C")).otherwise(pl.lit("P"))
    usual = pl.concat_str("root", "year", letter.replace(_LETTERS), "day", side, "strike")
    parts = text.str.extract_groups(_LETTERED).struct.unnest()
    return parts.select(usual).to_series().fill_null(text)


def read_symbols(cells: pl.Series) -> pl.DataFrame:
    """The `underlying`, `day` of expiry, `is_call` and `strike`; null where there is no symbol."""
    parts = _spelled(cells).str.extract_groups(_SYMBOL).struct.unnest()
    digits = pl.col("strike")
    # The OCC's strike is eight digits of thousandths. Some vendors keep its gap but drop the
    # zeros; brokers' short forms (.AAPL251003C110) have neither, and give the strike itself.
    thousandths = (digits.str.len_chars() == 8) | pl.col("gap").str.contains(" ")
    number = digits.cast(pl.Float64)
    return parts.select(
        underlying="root",
        day=("20" + pl.col("day")).str.to_date("%Y%m%d", strict=False).cast(pl.Float64),
        is_call=pl.col("side") == "C",
        strike=pl.when(thousandths & ~digits.str.contains(r"\."))
        .then((digits + "e-3").cast(pl.Float64, strict=False))
        .otherwise(number),
    )


def holds_symbols(cells: pl.Series) -> bool:
    if cells.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return False
    return share(_spelled(cells.drop_nulls().head(200)).str.contains(_SYMBOL)) >= 0.5
