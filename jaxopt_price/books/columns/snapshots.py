"""Rows that hold the market at several times of day, as in bid_1545 and bid_eod."""

import re
from collections.abc import Mapping

import polars as pl

from ...tables.messages import listed, log
from ...tables.numbers import read_numbers
from ..parsing.nested_names import nested_key
from ..parsing.vocabulary import key, words
from ..settings import Settings
from ..vendors.headers import BOOK_NAMES, SNAPSHOT


def _tagged(columns: list[str]) -> dict[str, tuple[str, str]]:
    """Return the snapshot's tag, and the rest of the name, for each column that has a tag."""
    parts = {column: words(column) for column in columns}
    return {
        column: (x[-1], key(" ".join(x[:-1])))
        for column, x in parts.items()
        if len(x) > 1 and re.fullmatch(SNAPSHOT, x[-1])
    }


def column_keys(sample: pl.DataFrame, settings: Settings, nested: bool) -> dict[str, str]:
    """Return each column's normalised name. Of several snapshots, only one keeps its names."""
    # Of two columns that mean the same, the one with the plainer name comes first.
    plainest = sorted(sample.columns, key=lambda name: nested_key(name, nested) != key(name))
    keys, tagged = {x: nested_key(x, nested) for x in plainest}, _tagged(sample.columns)
    tags = [tag for tag, rest in tagged.values() if rest in BOOK_NAMES["bid"]]
    if not tags or set(keys.values()) & set(BOOK_NAMES["bid"]):
        return keys
    asked = {nested_key(name, nested) for name in settings.columns.values()}
    named = list(dict.fromkeys(tag for x, (tag, _) in tagged.items() if keys[x] in asked))
    if len(named) > 1:
        log.warning(f"--column mixes the snapshots {listed(named)}")
    spots = BOOK_NAMES["spot"] + BOOK_NAMES["spot_bid"]
    whole = [
        tag
        for column, (tag, rest) in tagged.items()
        if tag in tags and rest in spots and (read_numbers(sample[column]).values > 0).any()
    ]
    # A spot from outside the file is taken to be the day's last.
    outside = settings.spot is not None or settings.spots is not None
    chosen = [*named, *([] if outside else whole), max(tags)][0]
    if len(set(tags)) > 1:
        log.info(f"of the snapshots {listed(dict.fromkeys(tags))}, {listed([chosen])} is read")
    return keys | {column: rest * (tag == chosen) for column, (tag, rest) in tagged.items()}


def snapshot_time(columns: Mapping[str, str]) -> float | None:
    """Return the time of day in the name of the bid column, as a fraction of a day."""
    tags = [tag for tag, _ in _tagged([columns.get("bid", "")]).values() if tag.isdigit()]
    return (int(tags[0][:2]) + int(tags[0][2:]) / 60) / 24 if tags else None
