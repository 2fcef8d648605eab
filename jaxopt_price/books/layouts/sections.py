"""Find the positions in a file of several sections, such as a broker's statement."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import polars as pl

from ...tables.messages import BookError, listed, log, quoted
from ...tables.table import OVERFLOW, HeaderScore, Table, check_width, unique_names
from ..parsing.vocabulary import key, plain
from ..vendors import statements as known
from ..vendors.headers import BOOK_NAMES

Line = list[str]

_NUMBER = re.compile(r"[-+($€£ ]*\.?\d[\d.,/:%) -]*")


@dataclass
class Section:
    title: str
    header: Line
    rows: list[Line] = field(default_factory=list)

    def has(self, *fields: str) -> bool:
        return any(key(name) in BOOK_NAMES[x] for x in fields for name in self.header)

    @property
    def lists_events(self) -> bool:
        columns = any(key(name) in known.EVENT_COLUMNS for name in self.header)
        return columns or bool(re.search(known.EVENTS, self.title, re.I))

    @property
    def lists_holdings(self) -> bool:
        named = self.has("symbol", "underlying", "description", "strike")
        return named and self.has("quantity") and not self.lists_events

    @property
    def is_titled_positions(self) -> bool:
        return bool(re.fullmatch(known.POSITIONS, self.title, re.I))


def _filled(line: Line) -> Line:
    return [cell for cell in line if cell.strip()]


def _trimmed(line: Line) -> Line:
    cells = [cell.strip() for cell in line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _role_at(lines: list[Line]) -> int | None:
    """Return which of the first two cells tags a line as header or data, or None."""
    for at in (1, 0):
        roles = {line[at].strip().lower() for line in lines[:50] if len(line) > 2}
        if {known.HEADER_TAG, known.DATA_TAG} <= roles:
            return at
    return None


def _tagged(lines: list[Line], at: int) -> tuple[list[Line], list[Section]]:
    sections: list[Section] = []
    for line in (line for line in lines if len(line) > 2):
        role, title, cells = line[at].lower(), line[1 - at], line[2:]
        if role == known.HEADER_TAG:
            sections.append(Section(title, cells))
        elif sections and sections[-1].title == title and role == known.DATA_TAG:
            sections[-1].rows.append(cells)
        elif sections and sections[-1].title == title and role in known.TOTAL_TAGS:
            sections[-1].rows.append([line[at], *cells[1:]])
    titles = [row for x in sections if x.title.lower() == known.TITLE_SECTION for row in x.rows]
    return titles, sections


def _marked(lines: list[Line]) -> list[Section]:
    sections: list[Section] = []
    for line in filter(None, lines):
        if line[0] == known.SECTION_MARKER:
            sections.append(Section(line[-1], []))
        elif sections and line[0] not in known.MARKERS:
            if sections[-1].header:
                sections[-1].rows.append(line)
            else:
                sections[-1].header = line
    return sections


def _headers(lines: list[Line], score: HeaderScore) -> Iterator[int]:
    """Yield the header lines: those with known names, or with words between a title and numbers."""

    def has_numbers(line: Line) -> bool:
        return any(map(_NUMBER.fullmatch, line))

    first = None  # a Flex query starts every header with the same name
    for at, line in enumerate(lines):
        if has_numbers(line) or len(cells := _filled(line)) < 2 or max(map(len, cells)) > 60:
            continue
        if any(plain(cell) in ("call", "put", "n/a", "--") for cell in cells):
            continue  # a contract whose numbers are missing
        above = len(_filled(lines[at - 1])) if at else 0
        heads = any(map(has_numbers, lines[at + 1 : at + 2]))
        worded = len({cell for cell in cells if cell[0].isalpha()}) > max(2, 0.8 * len(cells))
        named = score(line) > (1 if above < 2 else 2)
        if named or (worded and (cells[0] == first or (above == 1 and heads))):
            first = cells[0]
            yield at


def _plain(lines: list[Line], score: HeaderScore) -> tuple[list[Line], list[Section]]:
    starts, sections = list(_headers(lines, score)), []
    titled = {at for at in starts if at and len(_filled(lines[at - 1])) == 1}
    for at, end in itertools.pairwise([*starts, len(lines)]):
        title = _filled(lines[at - 1])[0] if at in titled else ""
        sections.append(Section(title, lines[at], lines[at + 1 : end - (end in titled)]))
    return lines[: starts[0]], sections


def _chosen(table: Table, sections: list[Section], labelled: bool) -> list[Section]:
    """Return the sections of positions. There are none if the file is an option chain."""
    holdings = [x for x in sections if x.lists_holdings]
    titled = [x for x in holdings if x.is_titled_positions]
    if labelled and not titled:
        titles = listed(dict.fromkeys(x.title for x in sections))
        raise BookError(
            f"{table.name} has no section of open positions, only {titles}: export the "
            "positions, or choose a section with --sheet NAME"
        )
    if labelled:
        return titled
    if any(x.has("strike") and x.has("bid") and not x.has("quantity") for x in sections):
        return []
    untraded = [
        x for x in holdings if x in titled or not {*map(key, x.header)} & {*known.TRADE_COLUMNS}
    ]
    holdings = untraded or holdings
    # An untitled section belongs with the others only if it has the same columns.
    headers = [x.header for x in titled or holdings[:1]]
    if odd := [x for x in holdings if x.header not in headers]:
        raise BookError(
            f"{table.name} has a second header with other columns, "
            f"{quoted(', '.join(odd[0].header))}: save each table as a file of its own"
        )
    return holdings


def _joined(table: Table, sections: list[Section], titles: list[Line]) -> Table:
    frames = []
    for section in sections:
        names, width = unique_names(section.header), len(section.header)
        rows = [
            [*(x or None for x in row[:width]), *[None] * (width - len(row)), len(row) > width]
            for row in section.rows
        ]
        schema = {**dict.fromkeys(names, pl.String), OVERFLOW: pl.Boolean}
        frames.append(pl.DataFrame(rows, schema, orient="row"))
    cells = pl.concat(frames, how="diagonal").select(pl.exclude(OVERFLOW), OVERFLOW)
    check_width(table.name, cells.width - 1)
    header = sections[0].header if len(sections) == 1 else cells.columns[:-1]
    return replace(table, header=header, blocks=lambda: iter([(cells, 1.0)]), titles=titles)


def positions_in(table: Table, score: HeaderScore, wanted: str | None = None) -> Table:
    """Return a statement's positions, or its section `wanted`. Other tables are unchanged."""
    top = table.top  # a file that shows no second header here is streamed as one table
    role = _role_at(top)
    marked = any(line[:1] == [known.SECTION_MARKER] for line in top[:50])
    labelled = marked or role is not None
    if not labelled and len({tuple(_trimmed(top[at])) for at in _headers(top, score)}) < 2:
        if wanted is not None:
            raise BookError(f"{table.name} has no sheets or sections, so --sheet does not apply")
        return table
    if not labelled and len(top) > 1_000:
        # Avoid holding a long chain in memory just because a block of quotes stands above it.
        seen = _plain([_trimmed(line) for line in top], score)[1]
        if not any(x.lists_events or x.lists_holdings for x in seen):
            return table

    lines = [_trimmed(line) for line in table.records()]
    if role is not None:
        titles, sections = _tagged(lines, role)
    else:
        titles, sections = ([], _marked(lines)) if marked else _plain(lines, score)
    titles += [
        ["as of", *x[known.LAST_DAY_CELL :][:1]] for x in lines[:1] if known.FILE_MARKER in x
    ]
    if wanted is None:
        chosen = _chosen(table, sections, labelled)
    elif not (chosen := [x for x in sections if x.title.casefold() == wanted.casefold()]):
        others = listed(dict.fromkeys(x.title for x in sections))
        raise BookError(f"{table.name} has no section {quoted(wanted)}, only {others}")
    if not chosen:
        return table
    if not labelled:
        # A short block above the positions may give the spot or the date.
        for block in itertools.takewhile(lambda x: x is not chosen[0], sections):
            if not block.lists_events and sum(map(bool, block.rows)) < 4 and not block.has("type"):
                titles += [block.header, *block.rows]

    def names(some: list[Section]) -> list[str]:
        return list(dict.fromkeys(x.title or ", ".join(x.header) for x in some))

    read = names(chosen)
    rest = [name for name in names(sections) if name not in read]
    log.info(
        f"read the section{'s' * (len(read) > 1)} {listed(read)}"
        + f", and not {listed(rest, 8)}" * bool(rest)
    )
    return _joined(table, chosen, titles)
