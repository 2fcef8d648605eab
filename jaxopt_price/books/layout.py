"""From a table laid out for the eye to one row for each contract."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from ..tables.dates import date_in
from ..tables.messages import BookError, quoted
from ..tables.numbers import read_numbers
from ..tables.table import DIVIDER, OVERFLOW, Block, Table, unique_names, visible
from .symbols import holds_symbols
from .vocabulary import BOOK_NAMES, SIDES, key, plain, split_side

_QUOTES = {name for field in ("bid", "ask", "price", "last") for name in BOOK_NAMES[field]}
_PER_SIDE = {*_QUOTES, *BOOK_NAMES["vol"], *BOOK_NAMES["symbol"], *BOOK_NAMES["quantity"]}
_DIVIDER_WORDS = re.compile(r"(?i)\b(?:calls|puts|expir\w*|days)\b|^\W*$|^```")


def _divider(cells: list[str], names: set[str]) -> str | None:
    """If a sparse row is a divider, its date, or "" if it has none."""
    text = ", ".join(cells)
    date = date_in(text)
    if date and len(cells) == 2 and not any(map(date_in, cells)):
        return date
    if all(date_in(x) or _DIVIDER_WORDS.search(x) or x in names for x in cells):
        return date or ""
    return None


def _repeated_headers(table: Table, rows: pl.DataFrame) -> list[int]:
    names = [name for name in table.header if name]
    texts = [i for i, name in enumerate(table.header) if name and rows.dtypes[i] == pl.String]
    if not texts:
        return []
    named = pl.any_horizontal(pl.nth(texts[:2]).str.strip_chars().is_in(names))
    suspects, found = rows.select(named).to_series().arg_true(), []
    for at, row in zip(suspects, rows[suspects].iter_rows(), strict=True):
        cells = {i: (row[i] or "").strip() for i in texts}
        if sum(cell in names for cell in cells.values()) > max(len(texts) / 2, len(names) > 1):
            if any(cell not in ("", table.header[i]) for i, cell in cells.items()):
                raise BookError(
                    f"{table.name} has a second header with other columns, "
                    f"{quoted(', '.join(cells.values()))}: save each table as a file of its own"
                )
            found.append(at)
    return found


def data_blocks(table: Table, skipped: Counter[str], dividers: bool = True) -> Iterator[Block]:
    """The rows without blank lines, repeated headers and dividers, which `skipped` counts."""
    width, above = len(table.header), None
    for rows, done in table.blocks():
        filled = [
            pl.nth(i).str.contains(r"\S") if dtype == pl.String else pl.nth(i).is_not_null()
            for i, dtype in enumerate(rows.dtypes[:width])
        ]
        filled += [pl.col(OVERFLOW)] if OVERFLOW in rows else []
        counts = rows.select(pl.sum_horizontal(filled).cast(pl.Int32)).to_series()
        drop = counts == 0
        if repeats := _repeated_headers(table, rows):
            drop = drop.scatter(repeats, True)
            skipped["repeated header"] += len(repeats)
        dates = pl.repeat(None, len(rows), dtype=pl.String, eager=True)
        if dividers:
            sparse = (~drop & (counts <= min(3, width // 2))).arg_true()
            found = {}
            for at, row in zip(sparse, visible(rows)[sparse].iter_rows(), strict=True):
                cells = [text for x in row if x is not None and (text := str(x).strip())]
                if cells and (date := _divider(cells, set(table.header))) is not None:
                    found[at] = date or None
            if found:
                drop = drop.scatter(list(found), True)
                dates = dates.scatter(list(found), pl.Series(list(found.values()), dtype=pl.String))
                skipped["divider"] += len(found)
        dates = dates.forward_fill().fill_null(pl.lit(above, pl.String))
        above = dates[-1] if len(dates) else above
        yield rows.with_columns(dates.alias(DIVIDER)).filter(~drop), done


class Pair(NamedTuple):
    """One column of the result, and the positions of its calls' and its puts' cells."""

    name: str
    call: int
    put: int


def _marked_pairs(header: list[str]) -> list[Pair]:
    sides = [split_side(name) for name in header]
    puts = {key(rest): i for i, (side, rest) in enumerate(sides) if side is False}
    return [
        Pair(rest or "symbol", i, puts[key(rest)])
        for i, (side, rest) in enumerate(sides)
        if side and key(rest) in puts
    ]


def _repeated_pairs(header: list[str]) -> list[Pair]:
    positions: dict[str, list[int]] = {}
    for i, name in enumerate(header):
        # pandas and polars number a repeated name as they read it.
        positions.setdefault(key(re.sub(r"\.1$|_duplicated_0$", "", name)), []).append(i)
    return [Pair(header[at[0]], *at) for name, at in positions.items() if name and len(at) == 2]


def _calls_first(table: Table, pairs: list[Pair], sample: pl.DataFrame) -> bool:
    """By a label if there is one; else by prices, since a call less a put falls with strike."""
    for line in (table.header, *reversed(table.titles)):
        labels = [SIDES[word] for cell in line if len(word := plain(cell)) > 2 and word in SIDES]
        if len(set(labels)) == 2:
            return labels[0]
    strikes = [i for i, name in enumerate(table.header) if key(name) in BOOK_NAMES["strike"]]
    quotes = [pair for pair in pairs if key(pair.name) in _QUOTES]
    for mark in ("point", "comma") if strikes and quotes else ():
        strike, left, right = (
            read_numbers(sample[:, i], mark).values for i in (strikes[0], *quotes[-1][1:])
        )
        both = pl.select(strike=strike, gap=left - right).drop_nulls()
        if len(both) > len(sample) / 2:
            return not (both.select(pl.corr("strike", "gap")).item() or 0) > 0.5
    return True


def side_by_side(table: Table, sample: pl.DataFrame) -> list[Pair]:
    """The columns that calls and puts each have, if they share rows."""
    if any(key(name) in BOOK_NAMES["type"][:6] for name in table.header) and any(
        plain(str(cell)) in SIDES for row in sample.head(5).rows() for cell in row
    ):
        return []
    marked, repeated = _marked_pairs(table.header), _repeated_pairs(table.header)
    taken = {i for pair in marked for i in pair[1:]}
    repeated = [pair for pair in repeated if not taken & {*pair[1:]}]
    if not any(key(pair.name) in _PER_SIDE for pair in marked + repeated):
        return []
    if repeated and not _calls_first(table, repeated, sample):
        repeated = [Pair(name, put, call) for name, call, put in repeated]
    # Under a bare "Calls" and "Puts" stand either symbols or prices.
    return [
        pair._replace(name="price")
        if key(table.header[pair.call]) in SIDES
        and not holds_symbols(sample[:, pair.call])
        and read_numbers(sample[:, pair.call]).values.count()
        else pair
        for pair in marked
    ] + repeated


def unstack(rows: pl.DataFrame, header: list[str], pairs: list[Pair]) -> pl.DataFrame:
    """A row for the call and then one for the put, with a `type`. A blank side is no contract."""
    by_first = {min(pair[1:]): pair for pair in pairs}
    seconds = {max(pair[1:]) for pair in pairs}
    columns = [
        by_first.get(i, Pair(name, i, i)) for i, name in enumerate(header) if i not in seconds
    ]
    names = unique_names(["type", *(column.name for column in columns)])
    hidden = rows.columns[len(header) :]

    def is_listed(side: int) -> pl.Expr:
        cells = (pl.nth(int(pair[side])).cast(pl.String).str.contains(r"\S") for pair in pairs)
        return pl.any_horizontal(cells).fill_null(False)

    halves = [
        rows.select(
            pl.repeat(word, pl.len()).alias("type"),
            *(pl.nth(int(c[side])).alias(n) for c, n in zip(columns, names[1:], strict=True)),
            *hidden,
            # A row with neither side is kept, to be given a status.
            __order__=pl.when(is_listed(side) | ~is_listed(3 - side)).then(pl.int_range(pl.len())),
        )
        for side, word in ((1, "call"), (2, "put"))
    ]
    both = pl.concat(halves, how="vertical_relaxed").drop_nulls("__order__")
    return both.sort("__order__", maintain_order=True).drop("__order__")
