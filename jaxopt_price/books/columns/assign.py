"""Decide which column holds each field, from its name and its cells."""

import functools
import re
import shlex
from collections.abc import Callable, Collection, Mapping

import polars as pl

from ...tables.cells import as_text, is_filled, is_text, share
from ...tables.dates import date_in
from ...tables.messages import BookError, listed, quoted
from ...tables.numbers import read_numbers
from ..parsing.symbols import holds_codes, holds_occ, holds_symbols, read_symbols, symbol_share
from ..parsing.vocabulary import columns_with_keys, instrument_kind, key, named, plain, spelling
from ..settings import Settings
from ..vendors.headers import (
    BOOK_NAMES,
    LAST_DATE_NAMES,
    LONG_QUANTITIES,
    QUOTE_FIELDS,
    REFERENCE_NAMES,
    VAGUE_DIRECTIONS,
)
from ..vendors.words import (
    CONTRACT_SIZES,
    DIRECTIONS,
    EUROPEAN,
    FUTURES,
    LOT,
    SIDES,
    SUMMARY,
    TRUTHS,
)
from .reader import times_of_day, without_letters

_NUMERIC = (
    *("spot_bid", "spot_ask", "strike", "days", "rate", "dividend_yield", "vol", "quantity"),
    *(*QUOTE_FIELDS, "value", "short_quantity", "deliverable_cash", "cost"),
)
# An account may hold few options among many shares, so these are looked for further down.
_SYMBOL_ROWS = 2_000
# In seconds or finer. As a float, the finer ones are printed with an exponent.
UNIX_TIME = r"1\d{9}(?:\d{3})*(?:\.\d+)?|1(?:\.\d+)?e\+?(?:0?9|1[258])"


def texts_in(cells: pl.Series) -> list[str]:
    return as_text(cells.drop_nulls().head(1000)).drop_nulls().unique().to_list()


def _has(known: Collection[str]) -> Callable[[pl.Series], bool]:
    return lambda cells: any(plain(text) in known for text in texts_in(cells))


def numbers_in(cells: pl.Series, field: str = "") -> pl.Series:
    cells = without_letters(cells.drop_nulls().head(1000), field)
    values = read_numbers(cells).values
    return (
        values.drop_nulls() if values.count() else read_numbers(cells, "comma").values.drop_nulls()
    )


def has_numbers(cells: pl.Series, field: str = "") -> bool:
    return not numbers_in(cells, field).is_empty()


def has_times(cells: pl.Series) -> bool:
    texts = [text for text in texts_in(cells)[:20] if re.search(r"\d", text)]
    return times_of_day(pl.Series(cells.name, texts, pl.String)).count() > len(texts) / 4


def _has_moments(cells: pl.Series) -> bool:
    """Whether a column under a name such as `time` holds whole dates with their times."""
    texts = texts_in(cells)[:20]
    dated = [bool(re.fullmatch(UNIX_TIME, x) or date_in(x)) for x in texts]
    return sum(dated) > len(dated) / 2


def _may_be_times(cells: pl.Series, field: str) -> bool:
    """Whether cells bear out a heading that was read by its words as a date, or an expiry."""
    spreadsheet_days = (numbers_in(cells) > 20_000).any()
    return (
        _has_moments(cells)
        or spreadsheet_days
        or (field == "expiry" and has_numbers(cells, "days"))
    )


def _has_contracts(cells: pl.Series) -> bool:
    return symbol_share(cells, 20) > 0 or symbol_share(cells, _SYMBOL_ROWS) > 0


def _has_instruments(cells: pl.Series) -> bool:
    """Whether cells name asset classes. "Cash" alone does not count: it is also an account type."""
    if not is_text(cells):
        return False
    kinds = [instrument_kind(text) for text in texts_in(cells)]
    # Under Instrument stand the holdings themselves, and a fund's name may end in ETF.
    names = key(cells.name) == "instrument" and kinds.count(None) >= len(kinds) / 2
    return not names and bool({*kinds} - {None, "cash"})


def _has_assets(cells: pl.Series) -> bool:
    """Whether cells say stock or future. A column `Asset` may instead name the underlying."""
    meanings = [FUTURES.get(plain(text)) for text in texts_in(cells)]
    return any(meanings) or (bool(meanings) and None not in meanings)


# Tests of a column's cells, for fields whose names mean different things in different books.
_TESTS: dict[str, Callable[[pl.Series], bool]] = {
    **{field: functools.partial(has_numbers, field=field) for field in _NUMERIC},
    "type": _has(SIDES),
    "is_call": _has(TRUTHS),
    "adjusted": lambda cells: {*map(plain, texts_in(cells))} <= TRUTHS.keys(),
    "exercise": _has({*EUROPEAN, "bermudan"}),
    "asset": _has_assets,
    "direction": _has(DIRECTIONS),
    "detail": _has((SUMMARY, LOT)),
    "instrument": _has_instruments,
    "spot": lambda cells: bool((numbers_in(cells) != 0).any()),
    "multiplier": lambda cells: has_numbers(cells) or _has(CONTRACT_SIZES)(cells),
    "date": lambda cells: not has_times(cells),
    "time": has_times,
    "expiry_time": has_times,
    "symbol": _has_contracts,
    "description": is_text,
    "underlying": lambda cells: not (_has_contracts(cells) or holds_codes(cells)),
    "root": lambda cells: not holds_symbols(cells),
}


def column_flag(field: str, column: str) -> str:
    """Return the flag that takes a field from a column, quoted for the shell."""
    return f"--column {shlex.quote(f'{field}={column}')}"


def check_not_repeated(field: str, column: str, sample: pl.DataFrame, advice: str) -> None:
    """Refuse to choose between columns of one name that disagree."""
    for other in sample.columns:
        twin = other != column and spelling(re.sub(r"_\d$", "", other)) == spelling(column)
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
        matches.sort(key=lambda column: spelling(column) != spelling(name))
        if name and not matches:
            raise BookError(
                f"there is no column {quoted(name)} for --column {field}: "
                f"the columns are {listed(sample.columns, 40)}"
            )
        chosen[field] = matches[0] if name else None
    return chosen


def _without_volume(found: list[str], sample: pl.DataFrame, settings: Settings) -> list[str]:
    """Drop a column `Vol` that holds the volume, or raise if that cannot be decided.

    Whole numbers alone cannot tell a volume from a vol in percent.
    """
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
    unit = "" if settings.vol_model == "normal" else " --vol-unit percent"
    raise BookError(
        f"column {quoted(found[0])} holds whole numbers such as {text[0]}, so it could be volume "
        f"or volatility: if volatility, pass {column_flag('vol', found[0])}{unit}; "
        "if volume, pass --vol, or --column vol= to imply vols from the quotes"
    )


def _valuations(found: list[str], sample: pl.DataFrame, keys: Mapping[str, str]) -> list[str]:
    """Return the date columns that can be the valuation date, with any blank ones last."""
    unfit = set()
    if not columns_with_keys(BOOK_NAMES["bid"], keys):
        # Without quotes these say when a trade was made or a position changed.
        unfit = {"tradedate", "time"}
        unfit |= {"quoteupdated"} if columns_with_keys(BOOK_NAMES["quantity"], keys) else set()
    found = [x for x in found if keys[x] not in LAST_DATE_NAMES or _has_moments(sample[x])]
    return sorted((x for x in found if keys[x] not in unfit), key=lambda x: not sample[x].count())


def says_long_or_short(cells: pl.Series) -> bool:
    """Whether every cell gives the direction of a position, and some are short."""
    said = {plain(text) for text in texts_in(cells)} if is_text(cells) else set()
    signs = {DIRECTIONS.get(word) for word in said}
    return -1 in signs and None not in signs and said != {"s"}  # S alone may stand for stock


def _directions(
    found: list[str], sample: pl.DataFrame, keys: Mapping[str, str], quantity: str | None
) -> list[str]:
    """Return the columns that can say long or short.

    A column `Type` may hold Cash, Margin or Short, beside quantities that are already signed.
    """
    unsigned = quantity is not None and not (numbers_in(sample[quantity]) < 0).any()
    return [
        x
        for x in found
        if keys[x] not in VAGUE_DIRECTIONS or (unsigned and says_long_or_short(sample[x]))
    ]


def _by_cells(field: str, sample: pl.DataFrame) -> list[str]:
    """Return the columns whose cells identify them as the field, whatever their names."""
    if field == "symbol":
        return [cells.name for cells in sample if holds_occ(cells)]
    known = {"type": {"call", "put"}, "exercise": {"american", "european"}}.get(field)
    if not known:
        return []
    texts = {c.name: texts_in(c) for c in sample if is_text(c)}
    return [name for name, x in texts.items() if x and len(x) < 9 and {*map(plain, x)} <= known]


def _taken_despite_cells(
    field: str, name: str, cells: pl.Series, chosen: Mapping[str, str | None]
) -> bool:
    """Whether to take a column whose cells fail the test, so that each row gets a status."""
    if field in ("type", "strike") and (chosen.get("symbol") or chosen.get("description")):
        return False
    if field in (*_NUMERIC, "multiplier") and not is_filled(cells.drop_nulls().head(1000)).any():
        return True
    return name == key(field) and field in ("type", "exercise", "spot", "multiplier", *_NUMERIC)


def _find_descriptions(chosen: dict[str, str | None], sample: pl.DataFrame) -> None:
    """Free text is read for terms only if no columns give them, since it may be just a remark."""
    terms = (("type", "is_call"), ("strike",), ("expiry", "days"))
    if all(any(map(chosen.get, fields)) for fields in terms):
        chosen["description"] = None
    elif not ((own := chosen.get("description")) and _has_contracts(sample[own])):
        symbol = chosen.get("symbol")
        unread = sample.head(_SYMBOL_ROWS)
        if symbol:
            unread = unread.filter(read_symbols(unread[symbol])["is_call"].is_null())
        spare = (x.name for x in unread if x.name not in chosen.values() and _has_contracts(x))
        chosen["description"] = next(spare, own if symbol else None)


def assign(
    sample: pl.DataFrame,
    keys: Mapping[str, str],
    fields: Collection[str],
    spare: Collection[str],
    settings: Settings,
) -> dict[str, str]:
    """Return the column for each of `fields` that the book has.

    `keys` are the columns' normalised names. A field in `spare` is optional, so it is dropped
    instead of raising if it is ambiguous.
    """
    chosen = _overrides(sample, settings.columns)
    # A field that the user names must not be overridden by an alternative to it.
    for rivals in (("expiry", "days"), ("type", "is_call"), ("price", "last")):
        if any(chosen.get(field) for field in rivals):
            chosen = dict.fromkeys(rivals) | chosen

    def candidates(field: str) -> list[str]:
        return [x for x in columns_with_keys(BOOK_NAMES[field], keys) if x not in chosen.values()]

    def take(field: str, found: list[str]) -> None:
        try:
            for column in found[:1]:
                check_not_repeated(field, column, sample, f"choose with --column {field}=NAME")
                chosen[field] = column
        except BookError:
            if field not in spare:
                raise

    wanted = [field for field in BOOK_NAMES if field in fields and field not in chosen]
    for field in wanted:
        test = _TESTS.get(field)
        found = [column for column in candidates(field) if not test or test(sample[column])]
        if field in ("date", "expiry"):
            found = [x for x in found if key(x) == spelling(x) or _may_be_times(sample[x], field)]
        found = _valuations(found, sample, keys) if field == "date" else found
        if field == "direction":
            found = _directions(found, sample, keys, chosen.get("quantity"))
        found = found or [x for x in _by_cells(field, sample) if x not in chosen.values()]
        take(field, _without_volume(found, sample, settings) if field == "vol" else found)
    if "description" in wanted:
        _find_descriptions(chosen, sample)
    for field in (field for field in wanted if field not in chosen):
        take(
            field,
            [
                x
                for x in candidates(field)
                if _taken_despite_cells(field, keys[x], sample[x], chosen)
            ],
        )
    quantity = chosen.get("quantity")
    if not quantity or not (
        keys[quantity] in LONG_QUANTITIES or settings.columns.get("short_quantity")
    ):
        chosen["short_quantity"] = None  # any other quantity is net already
    return {field: name for field, name in chosen.items() if name and field in fields}


def reference_columns(sample: pl.DataFrame, keys: Mapping[str, str]) -> dict[str, str]:
    """Return the columns of the file's own `vol`, `delta` and `mark`, for cross-checks."""
    found = {}
    for figure, names in REFERENCE_NAMES.items():
        for column in [x for x in columns_with_keys(names, keys) if has_numbers(sample[x])][:1]:
            found[figure] = column
    return found
