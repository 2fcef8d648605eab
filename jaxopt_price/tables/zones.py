"""Columns of times at a fixed offset such as +05:30, which polars takes for no zone at all."""

import base64
import contextlib
import os
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

_SWITCH = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"
_ODD_OFFSET = r"([+-])(\d\d):(?!00)(\d\d)"
_LOCK = threading.RLock()
# polars names whole hours itself. These places keep the other offsets all year.
_ZONES = {
    "+04:30": "Asia/Kabul",
    "+05:30": "Asia/Kolkata",
    "+05:45": "Asia/Kathmandu",
    "+06:30": "Asia/Yangon",
    "+08:45": "Australia/Eucla",
    "+09:30": "Australia/Darwin",
    "-09:30": "Pacific/Marquesas",
}


def has_odd_offset(path: Path) -> bool:
    """Whether a Parquet file has such a column, by the Arrow schema that its writer left."""
    with path.open("rb") as file:
        schema = pl.read_parquet_metadata(file).get("ARROW:schema", "")
    return bool(re.search(_ODD_OFFSET.encode(), base64.b64decode(schema)))


@contextlib.contextmanager
def any_offset() -> Iterator[None]:
    """Let polars load such a file. Pass what it loads through `named_zones` before leaving.

    Its one switch for this is in the environment, so no other source is read under it.
    """
    with _LOCK:
        ours = _SWITCH not in os.environ
        os.environ.setdefault(_SWITCH, "1")
        try:
            yield
        finally:
            if ours:
                del os.environ[_SWITCH]


def odd_offset(zone: Any) -> str | None:
    """The offset of a zone from pandas or Arrow, if it is fixed and no whole hour."""
    found = re.fullmatch(f"(?:UTC)?({_ODD_OFFSET})", str(zone))
    return found[1] if found else None


def named_zone(column: pl.Series, zone: str | None = None) -> pl.Series:
    """The same moments and clock times: in a zone with a name, or failing that as ISO text.

    `zone` is the column's true offset, if it was loaded as UTC.
    """
    zone = zone or getattr(column.dtype, "time_zone", None)
    if not (offset := re.fullmatch(_ODD_OFFSET, zone or "")):
        return column
    if offset[0] in _ZONES:
        return column.dt.convert_time_zone(_ZONES[offset[0]])
    clock = column.dt.convert_time_zone("UTC").dt.offset_by(
        "{}{}h{}m".format(*offset.groups()).lstrip("+")
    )
    return clock.dt.strftime(f"%Y-%m-%dT%H:%M:%S%.f{zone}")


def named_zones(frame: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame([named_zone(column) for column in frame])
