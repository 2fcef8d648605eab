"""Columns of times at a fixed offset such as +05:30, which polars takes for no zone at all."""

import contextlib
import os
import re
import threading
from collections.abc import Iterator

import polars as pl

_SWITCH = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"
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


@contextlib.contextmanager
def any_offset() -> Iterator[None]:
    """Let polars load such columns. Pass what it loads through `named_zones` before leaving."""
    with _LOCK:
        ours = _SWITCH not in os.environ
        os.environ.setdefault(_SWITCH, "1")
        try:
            yield
        finally:
            if ours:
                del os.environ[_SWITCH]


def named_zone(column: pl.Series) -> pl.Series:
    """The same moments and clock times: in a zone with a name, or failing that as ISO text."""
    zone = column.dtype.time_zone if isinstance(column.dtype, pl.Datetime) else None
    if not (offset := re.fullmatch(r"([+-])(\d\d):(\d\d)", zone or "")):
        return column
    if offset[0] in _ZONES:
        return column.dt.convert_time_zone(_ZONES[offset[0]])
    clock = column.dt.convert_time_zone("UTC").dt.offset_by(
        "{}{}h{}m".format(*offset.groups()).lstrip("+")
    )
    return clock.dt.strftime(f"%Y-%m-%dT%H:%M:%S%.f{zone}")


def named_zones(frame: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame([named_zone(column) for column in frame])
