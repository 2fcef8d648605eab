"""Which column holds what, by its name and by its cells."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence

import polars as pl

from ..tables.cells import as_text, is_filled, share
from ..tables.dates import time_of_day
from ..tables.messages import BookError, listed, quoted
from ..tables.numbers import read_numbers
from .settings import Settings
from .symbols import holds_symbols
from .vocabulary import BOOK_NAMES, DIRECTIONS, EUROPEAN, SIDES, TRUTHS, key, plain


def _texts(cells: pl.Series) -> list[str]:
    return as_text(cells.drop_nulls().head(1000)).drop_nulls().unique().to_list()


def _has(known: Collection[str]) -> Callable[[pl.Series], bool]:
    return lambda cells: any(plain(text) in known for text in _texts(cells))


def _has_numbers(cells: pl.Series) -> bool:
    cells = cells.drop_nulls().head(1000)
    return any(read_numbers(cells, mark).values.count() for mark in ("point", "comma"))


def _has_times(cells: pl.Series) -> bool:
    return any(time_of_day(text) is not None for text in _texts(cells)[:20])


# For names that mean different things in different books.
_TESTS: dict[str, Callable[[pl.Series], bool]] = {
    "type": _has(SIDES),
    "is_call": _has(TRUTHS),
    "exercise": _has({*EUROPEAN, "bermudan"}),
    "direction": _has(DIRECTIONS),
    "spot": _has_numbers,
    "quantity": _has_numbers,
    "date": lambda cells: not _has_times(cells),
    "time": _has_times,
    "expiry_time": _has_times,
    "symbol": holds_symbols,
    "underlying": lambda cells: not holds_symbols(cells),
}


def named(options: Sequence[str], sample: pl.DataFrame) -> list[str]:
    """The columns that bear one of the names, the best name first."""
    keys = {column: key(column) for column in sample.columns}
    return [column for name in options for column, k in keys.items() if k == name]


def check_not_repeated(field: str, column: str, sample: pl.DataFrame, advice: str) -> None:
    """Refuse to choose between columns of one name that disagree."""
    for other in sample.columns:
        twin = other != column and key(re.sub(r"_\d$", "", other)) == key(column)
        if twin and not as_text(sample[other]).equals(as_text(sample[column])):
            raise BookError(
                f"both {quoted(column)} and {quoted(other)} could be the {field}: {advice}"
            )


def _overrides(sample: pl.DataFrame, wanted: Mapping[str, str]) -> dict[str, str | None]:
    chosen: dict[str, str | None] = {}
    for field, name in wanted.items():
        if field not in BOOK_NAMES:
            raise BookError(f"no field {quoted(field)} for --column: use {', '.join(BOOK_NAMES)}")
        matches = [name] if name in sample.columns else named([key(name)], sample)
        if name and not matches:
            raise BookError(
                f"there is no column {quoted(name)} for --column {field}: "
                f"the columns are {listed(sample.columns, 40)}"
            )
        chosen[field] = matches[0] if name else None
    return chosen


def _without_volume(found: list[str], sample: pl.DataFrame, settings: Settings) -> list[str]:
    """`Vol` is as often the volume. Whole numbers alone cannot tell it from a vol in percent."""
    if not found or plain(found[0]).strip("[].") != "vol" or named(["volume"], sample):
        return found
    text = as_text(sample[found[0]]).filter(is_filled(sample[found[0]]))
    counts = text.str.contains(r"^(?:\d+|[1-9]\d{0,2}(?:[,. ]\d{3})+|[\d.]+[KM])(?:\.0+)?$")
    # A vol of 1.234 looks like a count with a thousands point, but not all of them can.
    if share(counts) < 0.9 or share(text.str.contains(r"^\d\.\d{3}$")) > 0.5:
        return found
    if len(found) > 1:
        return found[1:]
    quoted_book = named(BOOK_NAMES["bid"] + BOOK_NAMES["last"], sample)
    if not quoted_book and (settings.vol_unit or text.str.contains(r"^[01](?:\.0+)?$").all()):
        return found
    raise BookError(
        f"column {quoted(found[0])} holds whole numbers such as {text[0]}, so it could be volume "
        f"or volatility: if volatility, pass --column vol={found[0]} --vol-unit percent; "
        "if volume, name another column, pass --vol, or imply vols from the quotes"
    )


def _by_cells(field: str, sample: pl.DataFrame) -> list[str]:
    """Columns whose cells leave no doubt, whatever their names."""
    if field == "symbol":
        return [column.name for column in sample if holds_symbols(column)]
    known = {"type": {"call", "put"}, "exercise": {"american", "european"}}.get(field)
    if not known:
        return []
    texts = {c.name: _texts(c) for c in sample if c.dtype in (pl.String, pl.Categorical, pl.Enum)}
    return [name for name, x in texts.items() if x and len(x) < 9 and {*map(plain, x)} <= known]


def assign(sample: pl.DataFrame, fields: Collection[str], settings: Settings) -> dict[str, str]:
    """The column for each of `fields` that the book has."""
    chosen = _overrides(sample, settings.columns)
    taken = set(chosen.values())
    # A field that is named outright is not to be outranked by another way of saying it.
    for rivals in (("expiry", "days"), ("type", "is_call"), ("price", "last")):
        if any(chosen.get(field) for field in rivals):
            chosen = dict.fromkeys(rivals) | chosen
    for field, options in BOOK_NAMES.items():
        if field in chosen or field not in fields:
            continue
        candidates = [column for column in named(options, sample) if column not in taken]
        if field == "date" and not named(BOOK_NAMES["bid"], sample):
            # In a book of positions this is when the trade was made, not when it is valued.
            candidates = [column for column in candidates if key(column) != "tradedate"]
        test = _TESTS.get(field)
        found = [column for column in candidates if not test or test(sample[column])]
        found = found or [column for column in _by_cells(field, sample) if column not in taken]
        if field in ("type", "exercise", "spot", "quantity"):
            # The plain name stands even over bad cells, which then get a status each.
            found = found or [column for column in candidates if key(column) == field]
        if field == "vol":
            found = _without_volume(found, sample, settings)
        if found:
            check_not_repeated(field, found[0], sample, f"choose with --column {field}=NAME")
            chosen[field] = found[0]
            taken.add(found[0])
    return {field: name for field, name in chosen.items() if name and field in fields}
