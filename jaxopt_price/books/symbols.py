"""Option symbols, such as AAPL251003C00110000."""

import polars as pl

from .cells import as_text, share

_SYMBOL = (
    r"^(?:O:|'?[.+-])?(?<root>[A-Z][A-Z0-9./]{0,5}?)(?<gap>[ _]*)"
    r"(?<day>\d{6})(?<side>[CP])(?<strike>\d{1,8}(?:\.\d{1,3})?)$"
)


def read_symbols(cells: pl.Series) -> pl.DataFrame:
    """The `underlying`, `day` of expiry, `is_call` and `strike`; null where there is no symbol."""
    parts = as_text(cells).str.to_uppercase().str.extract_groups(_SYMBOL).struct.unnest()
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
    return (
        share(as_text(cells.drop_nulls().head(200)).str.to_uppercase().str.contains(_SYMBOL)) >= 0.5
    )
