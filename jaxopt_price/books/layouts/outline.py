"""Read positions that are listed under a heading row for their underlying, as by thinkorswim."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import polars as pl

from ...tables.cells import as_text, is_filled, is_text, share
from ...tables.numbers import read_numbers
from ...tables.table import HEADING, Block
from ..parsing.symbols import read_symbols
from ..parsing.vocabulary import key, named
from ..vendors.headers import BOOK_NAMES
from ..vendors.words import OPTION_TEXT

# Stricter than a ticker elsewhere, to tell it from the company's name on the next row.
_HEADING = re.compile(r"[/$^.]?[A-Z][A-Z0-9]{0,5}(?:[./:][A-Z]{1,4})?")


def outline_columns(sample: pl.DataFrame) -> tuple[str, str] | None:
    """Return the instrument and quantity columns, if only the headings name the underlyings."""
    quantities = named(BOOK_NAMES["quantity"], sample)
    if not quantities:
        return None
    cells = sample[[*named(["instrument"], sample), sample.columns[0]][0]].head(2000)
    if not is_text(cells) or not as_text(cells).str.contains(f"^{_HEADING.pattern}$").any():
        return None
    symbols = read_symbols(cells).drop_nulls("is_call")
    rootless = len(symbols) and not symbols["root"].count()
    if symbols.is_empty() and key(cells.name) == "instrument":
        # With shares alone, each quantity stands under a heading that has none.
        counted = read_numbers(sample[quantities[0]].head(2000)).values.is_not_null()
        counted &= ~as_text(sample[quantities[0]].head(2000)).str.contains("[$€£]").fill_null(False)
        heads = as_text(cells).str.contains(f"^{_HEADING.pattern}$") & ~counted
        rootless = share(heads.shift().fill_null(False).filter(counted)) > 0.5
    return (cells.name, quantities[0]) if rootless else None


def under_headings(
    blocks: Iterable[Block], columns: tuple[str, str], skipped: Counter[str]
) -> Iterator[Block]:
    """Give each position its `HEADING`, and drop the headings that only sum what follows."""
    heading = None
    for rows, done in blocks:
        texts = as_text(rows[columns[0]]).fill_null("")
        counted = is_filled(rows[columns[1]]).to_list()
        contract = texts.str.contains(f"(?i){OPTION_TEXT}").to_list()
        starts = [bool(_HEADING.fullmatch(text)) for text in texts]
        # The row straight after a heading, under the company's name, holds the shares. A line of
        # the closing summary has an amount of money there.
        money = as_text(rows[columns[1]]).str.contains("[$€£]").fill_null(False).to_list()
        holding = [
            at > 0 and starts[at - 1] and counted[at] and not (start or contract[at] or money[at])
            for at, start in enumerate(starts)
        ]
        names, kept = [], []
        for at, text in enumerate(texts):
            if not (contract[at] or (at and starts[at - 1])) or starts[at]:
                # Any other row ends the group, so that later rows do not get the wrong name.
                heading = text if starts[at] else None
            names.append(heading if starts[at] or contract[at] or holding[at] else None)
            kept.append(not starts[at] or (counted[at] and not any(holding[at + 1 : at + 2])))
        skipped["heading"] += kept.count(False)
        rows = rows.with_columns(pl.Series(HEADING, names, pl.String))
        yield rows.filter(pl.Series(kept, dtype=pl.Boolean)), done
