"""Group the objects of parsed JSON by their path in it."""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ...tables.dates import date_in
from ...tables.documents import MAX_DEPTH, too_deep
from ..parsing.descriptions import described
from ..parsing.vocabulary import split_side
from ..vendors import grammars
from ..vendors.responses import COLUMN_NAMES, DEPTH, FORMATTED

# What the keys of a map may stand for. In a path, they take the place of the key.
SIDE, DATE, NUMBER, CONTRACT, TICKER, OTHER = KINDS = (
    *("<side>", "<date>", "<number>", "<contract>", "<ticker>", "<key>"),
)
Path = tuple[str, ...]

_OCC = re.compile(grammars.OCC.replace("(?<", "(?P<"))
_PLAIN = frozenset((str, int, float, bool, type(None)))


class Level(NamedTuple):
    """A JSON object: its values under dotted names, the keys that lead to it, and its parent."""

    values: dict[str, Any]
    keys: tuple[tuple[str, str], ...]  # each a kind and a value, the outermost first
    above: "Level | None"


@functools.lru_cache(maxsize=2**16)
def _kind_of(key: str) -> tuple[str, str] | None:
    """Return the kind of data that a key holds and its value, or None for an ordinary name."""
    if re.fullmatch(r"20\d\d[01]\d[0-3]\d|\d{10}|\d{13}", key):
        return DATE, key
    if re.fullmatch(r"-?\d+(?:\.\d+)?", key):
        return NUMBER, key
    if _OCC.match(key.upper()) or (re.search(r"\d\d", key) and described(key.upper())):
        return CONTRACT, key
    if date := date_in(key):
        return DATE, date
    side, rest = split_side(key)
    if side is not None and (len(key) - len(rest) > 2 or not rest):
        return SIDE, "call" if side else "put"
    return (TICKER, key) if re.fullmatch(r"[\^$_]?[A-Z]{1,9}(?:[./-][A-Z])?", key) else None


def _is_map(value: Any) -> bool:
    return type(value) not in _PLAIN and isinstance(value, Mapping)


def _is_list(value: Any) -> bool:
    return type(value) not in _PLAIN and (
        isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    )


def _is_flat(value: Any) -> bool:
    return _is_list(value) and not any(_is_map(x) or _is_list(x) for x in value)


def _are_names(value: Any) -> bool:
    return _is_list(value) and len(value) > 1 and all(isinstance(x, str) for x in value)


def _header_in(level: Level | None, width: int) -> list[str] | None:
    """Find the header for rows that are lists, in a list beside or above them."""
    if level is None:
        return None
    for name, value in level.values.items():
        if re.search(COLUMN_NAMES, name, re.I) and _is_list(value) and len(value) == width:
            names = [x.get("name") if _is_map(x) else x for x in value]
            if _are_names(names):
                return names
    return _header_in(level.above, width)


def _best_quote(name: str, levels: Any) -> tuple[str, Any] | None:
    """Return the side and the best price of an order book's list of bids or asks."""
    side = re.fullmatch(DEPTH, name, re.I)
    if not (side and _is_list(levels) and len(levels)):
        return None
    best = levels[0]
    if _is_flat(best) and len(best) > 1:
        return side["side"].lower(), best[0]
    return (side["side"].lower(), best["price"]) if _is_map(best) and "price" in best else None


def _by_column(node: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Turn columns that are maps from row numbers, as pandas writes them, into lists."""
    first = next(iter(node.values()), None)
    if not _is_map(first) or not first or len(node) < 2:
        return node
    indexed = all(str(row).isdigit() and not _is_map(cell) for row, cell in first.items())
    alike = indexed and all(_is_map(x) and x.keys() == first.keys() for x in node.values())
    if not alike or any(_kind_of(str(name)) and len(str(name)) > 1 for name in node):
        return node
    return {name: [column[row] for row in first] for name, column in node.items()}


def _keys_of(children: dict[str, Any]) -> dict[str, tuple[str, str] | None]:
    """Classify each key, taking the keys beside it into account."""
    kinds = {key: _kind_of(key) for key in children}
    found = [kind[0] if kind else None for kind in kinds.values()]
    if TICKER in found and SIDE in found:  # C and PE are tickers too
        return {k: (TICKER, k) if x and k.isupper() and len(k) < 3 else x for k, x in kinds.items()}
    if len(children) > 2 and None in found and all(map(_is_map, children.values())):
        first, *others = children.values()
        if all(x.keys() == first.keys() for x in others) and all(
            re.search(r"\d", k) for k in kinds
        ):
            return {key: kind or (OTHER, key) for key, kind in kinds.items()}
    return kinds


class _Walk:
    def __init__(self, name: str) -> None:
        self.name = name
        self.groups: dict[Path, list[Level]] = {}

    def visit(self, node: Any, path: Path, keys: Any, above: Level | None, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise too_deep(self.name)
        if _is_map(node):
            level = Level({}, keys, above)
            self.groups.setdefault(path, []).append(level)
            self._fill(level, node, "", path, depth)
        elif _is_list(node):
            for item in self._items(node, above):
                if type(item) not in _PLAIN:
                    self.visit(item, path, keys, above, depth + 1)

    @staticmethod
    def _items(node: Any, above: Level | None) -> Any:
        """Return the items of a list, as objects if they are rows under a header."""
        if not len(node) or not all(map(_is_flat, node)):
            return node
        header = _header_in(above, len(node[0]))
        if header is None and _are_names(node[0]):
            header, node = node[0], node[1:]
        if header is None or any(len(row) != len(header) for row in node):
            return node
        return [dict(zip(header, row, strict=True)) for row in node]

    def _fill(self, level: Level, node: Any, prefix: str, path: Path, depth: int) -> None:
        """Give `level` the values of `node` and of the plain objects in it, and visit the rest."""
        if depth > MAX_DEPTH:
            raise too_deep(self.name)
        children = {}
        for key, value in _by_column(node).items():
            if _is_map(value) and value.keys() >= FORMATTED:
                value = value["raw"]
            if is_nested(value):
                children[str(key)] = value
            else:
                level.values[f"{prefix}{key}"] = value
        if not children:
            return
        kinds, branches = _keys_of(children), []
        flat = {key: x for key, x in children.items() if _is_flat(x)}
        for key, child in children.items():
            if quote := _best_quote(key, child):
                level.values[f"{prefix}{key}"] = child
                level.values.setdefault(f"{prefix}{quote[0]}", quote[1])
            elif (kind := kinds[key]) and key not in flat:
                branches.append((child, (*path, kind[0]), (*level.keys, kind)))
            elif _is_map(child):
                self._fill(level, child, f"{prefix}{key}.", (*path, key), depth + 1)
            else:
                level.values[f"{prefix}{key}"] = child
                branches += [] if key in flat else [(child, (*path, key), level.keys)]
        branches += [(rows, (*path, "[]"), level.keys) for rows in _parallel(flat, level.above)]
        for child, below, keys in branches:
            self.visit(child, below, keys, level, depth + 1)


def _parallel(lists: dict[str, Any], above: Level | None) -> Iterator[list[dict[str, Any]]]:
    """Yield the rows of each set of equally long lists, with any such lists of the parent."""
    for length in {len(x) for x in lists.values()} if len(lists) > 1 else ():
        columns = {name: x for name, x in lists.items() if len(x) == length}
        if len(columns) > 1:
            outer = above.values.items() if above else ()
            columns = {k: x for k, x in outer if _is_flat(x) and len(x) == length} | columns
            yield [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ]


def groups_in(document: Any, name: str) -> dict[Path, list[Level]]:
    """Every object of a document, by its path. Raises `BookError` if it is nested too deeply.

    An object under an ordinary name is part of its parent. One in a list, or under a key that
    stands for a side, a date, a strike or a contract, is a level of its own. So is each row of
    parallel lists, or of lists under a header.
    """
    walk = _Walk(name)
    walk.visit(document, (), (), None, 1)
    return walk.groups


def is_nested(value: Any) -> bool:
    return _is_map(value) or _is_list(value)
