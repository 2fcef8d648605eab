"""Read CSV and other delimited text, in any encoding, a block at a time."""

import contextlib
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import polars as pl

from .messages import BookError, first_line, log
from .table import (
    MAX_EMPTY_CELLS,
    MAX_TITLE_LINES,
    OVERFLOW,
    TOP_LINES,
    Block,
    HeaderScore,
    Table,
    check_width,
    find_header,
    unique_names,
)

MAX_LINE_BYTES = 100_000
BLOCK_CHARACTERS = 16_000_000
MAX_BLANK_BYTES = 100_000_000
_SEPARATORS = ",;\t|"
_BLANKS = f" \n{_SEPARATORS}".encode()
_BLANK_LINES = re.compile(rb"\n[%s]{1000,}\n" % re.escape(_BLANKS))
# This many cells beyond the header are read, to notice a row shifted by an unquoted comma.
_SPARE = 4
_ENCODINGS = ["utf_8", "cp1252", *(f"utf_{x}{y}" for x in (16, 32) for y in ("", "_le", "_be"))]
_QUOTED_OR_RETURN = re.compile(
    rf'(?<![^{_SEPARATORS}\r\n\ufeff ])("(?:[^"]|"")*+")(?![^{_SEPARATORS}\r\n ])|\r\n?'
)
# Maps the surrogate escapes of bytes that are not UTF-8 to their Windows-1252 characters.
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def _encoding(start: bytes) -> str:
    """A file's start cannot tell UTF-8 from Windows-1252, so that is left to `as_utf8`."""
    if b"\0" not in start:  # the separators of UTF-16 and UTF-32 hold such bytes
        return "utf-8-sig"
    best = charset_normalizer.from_bytes(start, cp_isolation=_ENCODINGS, threshold=1).best()
    return best.encoding if best and best.encoding.startswith(("utf_16", "utf_32")) else "utf-8-sig"


def _plain_line_ends(text: str) -> str:
    """Line ends as \\n, except within a quoted cell, where they are the user's text."""
    if "\r" not in text:
        return text
    if '"' in text:
        codes = np.frombuffer(text.encode(errors="surrogatepass"), np.uint8)
        quotes, returns = (np.flatnonzero(codes == ord(x)) for x in '"\r')
        if (np.searchsorted(quotes, returns) % 2).any():
            return _QUOTED_OR_RETURN.sub(lambda found: found[1] or "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


class TextFile:
    """Reads a file as UTF-8 with plain line ends, in pieces that end with a whole record."""

    def __init__(self, path: Path, name: str, encoding: str | None) -> None:
        self.path, self.name, self.encoding = path, name, encoding
        self.warned = False

    def blocks(self, size: int) -> Iterator[str]:
        """Yield the text unchanged, `size` characters at a time."""
        with self._opened() as (text, _):
            yield from iter(lambda: text.read(size), "")

    def pieces(self, size: int) -> Iterator[tuple[bytes, float]]:
        with self._opened() as (text, raw):
            lines = 0
            while piece := self._piece(text, size):
                data = self.as_utf8(piece.removeprefix("\ufeff"))
                lines += self._count_lines(data, lines)
                yield data, raw.tell() / self.path.stat().st_size

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tuple[io.TextIOWrapper, Any]]:
        try:
            with self.path.open("rb") as raw:
                stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
                encoding = self.encoding or _encoding(stream.peek(512)[:512])
                lenient = not self.encoding and encoding.startswith("utf-8")
                errors = "surrogateescape" if lenient else "strict"
                with io.TextIOWrapper(stream, encoding, errors, newline="") as text:
                    yield text, raw
        except (UnicodeError, LookupError) as error:
            raise BookError(f"cannot decode {self.name} ({error}): set --encoding") from None
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise BookError(f"{self.name} is damaged: {first_line(error)}") from None

    @staticmethod
    def _piece(text: io.TextIOWrapper, size: int) -> str:
        parts = [text.read(size), text.readline(MAX_LINE_BYTES + 1)]
        quotes, room = sum(part.count('"') for part in parts), MAX_LINE_BYTES
        # An open quote means that the record goes on, unless it stays open for too long.
        while quotes % 2 and room > 0 and (line := text.readline(MAX_LINE_BYTES + 1)):
            parts.append(line)
            quotes, room = quotes + line.count('"'), room - len(line)
        piece = _plain_line_ends("".join(parts))
        return piece if not piece or piece.endswith("\n") else piece + "\n"

    def as_utf8(self, piece: str) -> bytes:
        try:
            return piece.encode()
        except UnicodeEncodeError:
            if not self.warned:
                log.warning(
                    f"{self.name} is not UTF-8, so its text was read as Windows-1252; "
                    "if names look wrong, set --encoding"
                )
            self.warned = True
            return piece.translate(_WINDOWS_1252).encode()

    def _count_lines(self, data: bytes, before: int) -> int:
        start = 0
        while start < len(data):
            if (end := data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)) < 0:
                line = before + data.count(b"\n", 0, start) + 1
                raise BookError(
                    f"line {line:,} of {self.name} is longer than the limit of "
                    f"{MAX_LINE_BYTES:,} bytes"
                )
            start = end + 1
        return data.count(b"\n")

    def rows(self, size: int, skip: int, width: int) -> Iterator[tuple[bytes, float]]:
        """The `pieces` after the first `skip` lines, without long runs of blank lines."""
        blank = 0
        for data, done in self.pieces(size):
            data, skip = data.split(b"\n", skip)[-1], 0
            lines = data.count(b"\n")
            if lines * width > len(data) / 2:
                whole, data = len(data), _BLANK_LINES.sub(b"\n\n", data)
                blank, lines = blank + whole - len(data), data.count(b"\n")
            if blank > MAX_BLANK_BYTES or lines * width > MAX_EMPTY_CELLS + 1.5 * len(data):
                raise BookError(f"{self.name} is mostly empty: delete its blank lines and cells")
            yield data, done


def _records(lines: list[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Yield each record and the number of its last line. A stray quote spoils only its line."""
    done = 0
    while done < len(lines):
        start = done
        rest = (lines[i] + "\n" for i in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                done = start + reader.line_num
                yield cells, done
        except csv.Error:
            done += 1
            line = lines[done - 1].replace("\r", " ")
            alone = csv.reader([line], delimiter=separator, skipinitialspace=True)
            yield next(alone), done


def _is_regular(data: bytes, separator: str) -> bool:
    """Whether all quotes are where RFC 4180 puts them, which the fast parser relies on."""
    if b'"' not in data:
        return True
    ends = f"\\x{ord(separator):02x}\\n"
    pattern = rf'\A(?:(?:"(?:[^"]|"")*"|[^"{ends}]*)[{ends}])*\z'
    return bool(pl.Series([data.decode()]).str.contains(pattern).item())


def _parse(data: bytes, separator: str, width: int) -> pl.DataFrame:
    names = [str(i) for i in range(width)]
    if _is_regular(data, separator):
        return pl.read_csv(
            f"{separator.join(names)}\n".encode() + data,
            separator=separator,
            infer_schema=False,
            truncate_ragged_lines=True,
            null_values=[""],
        )
    rows = [
        [cell or None for cell in cells[:width]] + [None] * (width - len(cells))
        for cells, _ in _records(data.decode().split("\n")[:-1], separator)
    ]
    return pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")


def _is_fixed_width(lines: list[str]) -> bool:
    lengths = [len(line) for line in lines if line.strip()]
    return len(lengths) > 2 and lengths.count(max(lengths)) > len(lengths) / 2 and max(lengths) > 40


def read_delimited(path: Path, name: str, score: HeaderScore, encoding: str | None) -> Table:
    text = TextFile(path, name, encoding)
    start = next(text.pieces(10 * MAX_LINE_BYTES), (b"", 1))[0].decode()
    if not start.strip():
        more = f" in its first {len(start):,} characters" * (len(start) >= 10 * MAX_LINE_BYTES)
        raise BookError(f"{name} is empty{more}")
    if len(re.findall("[\x01-\x08\x0e-\x19]", start[:2000])) > 20:
        raise BookError(f"{name} is not CSV, TSV, Parquet or xlsx, nor JSON, XML or zip")
    lines = start.split("\n", MAX_TITLE_LINES + 1)[:-1]

    readings = []
    for separator in _SEPARATORS:
        rows, ends = zip(*_records(lines, separator), strict=True)
        at = find_header(rows, score)
        readings.append(((score(rows[at]), len(rows[at])), separator, rows, at, ends[at]))
    _, separator, rows, at, skipped = max(readings, key=lambda reading: reading[0])
    header = [cell.strip() for cell in rows[at]]
    if len(header) < 3 and score(header) < 2 and _is_fixed_width(lines):
        raise BookError(f"{name} is fixed-width text, with no separator: save it as CSV")
    check_width(name, len(header))
    # A separator at the end of each line does not make a column.
    while len(header) > 1 and not header[-1]:
        if any("".join(row[len(header) - 1 : len(header)]).strip() for row in rows[at:]):
            break
        header.pop()
    names, width = unique_names(header), len(header)
    overflow = pl.any_horizontal(pl.nth(range(width, width + _SPARE)).str.contains(r"\S"))
    first_size = sum(len(line) + 1 for line in lines[:skipped])

    def blocks() -> Iterator[Block]:
        for data, done in text.rows(max(BLOCK_CHARACTERS, first_size), skipped, width + _SPARE):
            cells = _parse(data, separator, width + _SPARE)
            named = (pl.nth(i).alias(column) for i, column in enumerate(names))
            yield cells.select(*named, overflow.fill_null(False).alias(OVERFLOW)), done

    top = [cells for cells, _ in _records(start.split("\n", TOP_LINES)[:-1], separator)]

    def records() -> Iterator[list[str]]:
        for data, _ in text.rows(10 * MAX_LINE_BYTES, 0, 1):
            yield from (cells for cells, _ in _records(data.decode().split("\n")[:-1], separator))

    return Table(name, header, blocks, list(rows[:at]), separator, True, top, records)
