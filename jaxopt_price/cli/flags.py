"""The argument and flags that commands on a book share."""

import contextlib
import filecmp
import functools
import inspect
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from ..books.settings import Settings, flag_for
from ..tables.messages import BookError, quoted
from . import single_contract

# Each of these settings has a flag. The values are its metavar and its help.
_READING = {
    "rate": ("R", "Continuously compounded rate, such as 0.04 or 4%."),
    "curve": ("FILE", "Zero curve, in place of a rate: columns tenor and rate."),
    "dividend_yield": (
        "Q",
        "Continuous dividend yield, or the word implied.  [default: the book's, or what calls and "
        "puts show]",
    ),
    "dividends": (
        "FILE",
        "Dividends: columns underlying, ex_date, and amount or fraction. An amount may be the "
        "word implied.",
    ),
    "dividend_model": ("spot|escrowed", "How cash dividends move the stock.  [default: spot]"),
    "spot": ("S", "Price of the underlying, or the word implied to take it from the options."),
    "spots": ("FILE", "Spots: columns underlying and spot, and optionally date and yield."),
    "asset": ("stock|future", "What the options are on.  [default: the book's, or stock]"),
    "vol": ("V", "One vol for all rows, such as 0.2 or 20%."),
    "vol_model": ("lognormal|normal", "normal: vols in units of price.  [default: lognormal]"),
    "surface": ("FILE", "Take vols and forwards from this file, saved by calibrate."),
    "sticky": (
        "strike|moneyness",
        "What keeps its vol on a surface as the spot moves.  [default: the strike under a shock, "
        "and the moneyness at a new spot]",
    ),
    "multiplier": (
        "N",
        "Units of the underlying per contract.  [default: the book's, or 100 for US options]",
    ),
    "date": ("D", "Valuation date: 2025-09-26, '2025-09-26 15:30' or today."),
    "on": ("D", "Keep only the rows that are quoted on this date."),
    "expiry": ("D", "One expiry for all rows: a date, days such as 46d, or years."),
    "calendar": ("NAME", "Let variance accrue only while this exchange is open, such as XNYS."),
    "closed_weight": ("W", "A closed day's share of a trading day's variance.  [default: 0]"),
    "night_weight": ("W", "The share of a day's variance that falls overnight.  [default: 20%]"),
    "events": (
        "FILE",
        "Earnings days: columns underlying, date and, unless it is to be implied, move. The word "
        "implied finds the next one.",
    ),
    "exercise": ("american|european", "Style of every row.  [default: the book's, or american]"),
    "method": ("M", "Pricing method; an unknown name lists them.  [default: best for each row]"),
    "units": ("plain|desk", "desk: theta per day, vega and rho per point.  [default: plain]"),
    "date_order": ("dmy|mdy|ymd", "How to read a date such as 01/02/2026."),
    "decimal": ("point|comma", "The decimal mark."),
    "vol_unit": ("decimal|percent", "Unit of the book's vols."),
    "rate_unit": ("decimal|percent", "Unit of the book's or the curve's rates."),
    "yield_unit": ("decimal|percent", "Unit of the book's yields."),
    "strike_unit": ("plain|thousandths", "Unit of the book's strikes."),
    "expiry_time": (
        "HH:MM",
        "When contracts expire on their last day.  [default: 16:00, the root's or the calendar's]",
    ),
    "timezone": (
        "ZONE",
        "The exchange's time zone.  [default: America/New_York, or the calendar's]",
    ),
    "encoding": ("NAME", "Encoding of text files, such as cp1251.  [default: detected]"),
    "sheet": ("NAME", "Sheet, section, file in a zip, or JSON key to read.  [default: detected]"),
}
_ADDS = "Groups of extra columns: any of inputs,exercise,higher and, with --surface, smile."
_COUNTS = {
    "devices": "Shard each chunk over this many devices.",
    "chunk_rows": "Rows to price at a time.",
}

Output = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write .csv, .tsv, .parquet or .xlsx.  [default: a table, or CSV in a pipe]",
    ),
]
Report = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write .html, .csv, .tsv, .parquet or .xlsx.  [default: tables, or CSV in a pipe]",
    ),
]
By = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Sum by this column within each underlying.")
]
Confirm = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[NAME:]DATE",
        help="A move on this date is real, though it looks like a split. May be repeated.",
    ),
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with code 1 if any row fails.")]
Cluster = Annotated[
    str | None, typer.Option("--cluster", metavar="ADDRESS", help="Run on this Dask scheduler.")
]


@dataclass(frozen=True)
class Input:
    """The book that a command was given, and what the flags say about it."""

    path: Any  # or, for a single contract, a frame of one row
    settings: Settings
    others: tuple[Path, ...] = ()  # the files that the command's own arguments name

    @property
    def is_single_contract(self) -> bool:
        return not isinstance(self.path, Path)

    @property
    def files(self) -> list[Any]:
        """The input files, which an output must not overwrite."""
        given = self.settings
        tables = given.dividends, given.curve, given.spots, given.surface, given.events
        return [self.path, *tables, *self.others]


def flag(name: str, kind: Any, metavar: str, text: str) -> inspect.Parameter:
    """Return an optional flag as a parameter for typer."""
    hint = Annotated[kind | None, typer.Option(flag_for(name), metavar=metavar, help=text)]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)


def reading_flags(names: Iterable[str]) -> Iterator[inspect.Parameter]:
    """Return the flags of these settings, which are the same in every command."""
    return (flag(name, str, *_READING[name]) for name in names)


def _parameters(without: tuple[str, ...], adds: str) -> Iterator[inspect.Parameter]:
    yield from reading_flags(name for name in _READING if name not in without)
    if "add" not in without:
        yield flag("add", list[str], "LIST", adds)
    text = "Take a field from this column. An empty NAME ignores the field. May be repeated."
    yield flag("column", list[str], "FIELD=NAME", text)
    yield from (flag(name, int, "N", x) for name, x in _COUNTS.items() if name not in without)


def _columns(pairs: list[str]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        field, equals, name = pair.partition("=")
        if not equals:
            raise BookError(f"write --column FIELD=NAME, such as vol=IV, not {quoted(pair)}")
        columns[field.strip().lower().replace("-", "_")] = name
    return columns


def _rereadable(name: Any, label: str, output: Path | None, stack: contextlib.ExitStack) -> Path:
    """Return a path that can be read more than once. A pipe is first copied to a file."""
    path = Path(name)
    if str(name) != "-" and not (path.is_fifo() or path.is_char_device()):
        return path
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / label
    try:
        with copy.open("wb") as file:
            piped = sys.stdin.buffer if str(name) == "-" else stack.enter_context(path.open("rb"))
            shutil.copyfileobj(piped, file)
    except OSError as error:
        raise BookError(f"cannot copy {label} to a temporary file: {error.strerror}") from None
    if output is not None and output.is_file() and filecmp.cmp(copy, output, shallow=False):
        raise BookError(f"{output} is an input: choose another name for the output")
    return copy


def book_command(
    *without: str, single: tuple[str, ...] = (), adds: str = _ADDS
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add BOOK and the shared flags to a command, which receives them first, as an `Input`.

    `without` names the shared flags to leave out. `single` names the flags of `single_contract`
    that can describe one contract in place of BOOK. `adds` is the help of --add.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        shared = list(_parameters(without + ("sticky",) * ("surface" in without), adds))
        terms = [flag(name, *single_contract.FLAGS[name]) for name in single]

        @functools.wraps(command)
        def wrapped(book: str | None, **given: Any) -> None:
            typed = {name: x for name in single if (x := given.pop(name))}
            flags = {p.name: x for p in shared if (x := given.pop(p.name)) is not None}
            if flags.get("devices", 0) > 1 and "jax" not in sys.modules:
                # JAX shows a CPU as one device unless told otherwise before it starts.
                os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(flags["devices"]))
            with contextlib.ExitStack() as stack:
                for name in flags.keys() & {"dividends", "curve", "spots", "events"}:
                    flags[name] = _rereadable(flags[name], "the pipe", given.get("output"), stack)
                settings = Settings(columns=_columns(flags.pop("column", [])), **flags)
                if book is None:
                    source: Any = single_contract.as_book(typed, single, settings)
                elif typed:
                    raise BookError(
                        f"{flag_for(min(typed))} describes one contract: leave out BOOK"
                    )
                else:
                    source = _rereadable(book, "the input", given.get("output"), stack)
                named = [x for x in ("new", "trade", "history", "chain") if given.get(x)]
                for name in named:
                    given[name] = _rereadable(given[name], "the pipe", given.get("output"), stack)
                command(Input(source, settings, tuple(given[x] for x in named)), **given)

        text = "CSV, TSV, JSON, xlsx, zip, Parquet or a folder of it; - for standard input."
        text += " Without it, the flags describe one contract." * bool(single)
        argument = typer.Argument(
            metavar="[BOOK]" if single else "BOOK", help=text, show_default=False
        )
        book = inspect.Parameter(
            "book",
            inspect.Parameter.POSITIONAL_OR_KEYWORD,
            default=None if single else inspect.Parameter.empty,
            annotation=Annotated[str | None, argument],
        )
        own = list(inspect.signature(command).parameters.values())[1:]
        parameters = [book, *own, *terms, *shared]
        wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapped.__annotations__ = {p.name: p.annotation for p in parameters}
        return wrapped

    return decorate
