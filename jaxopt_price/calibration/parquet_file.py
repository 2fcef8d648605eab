"""Many surfaces as Parquet. docs/surface-file.md describes it; every version must stay readable."""

import datetime
import io
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..files import whole_file
from .dynamics import PARAMETERS
from .errors import SurfaceError
from .record import (
    OPTIONAL,
    READINGS,
    SVI_FIELDS,
    DamageError,
    Surface,
    from_record,
    require,
    to_record,
)

FORMAT, VERSION = "jaxopt-price surfaces", 2

_NUMBERS = pl.List(pl.Float64)
_PARAMETERS = PARAMETERS["bates"]
_EXPIRY = ("time", "rate", "dividend_yield", "variance", *SVI_FIELDS)
_EVENT = pl.Struct({"date": pl.String, "move": pl.Float64, "after_close": pl.Boolean})
_CLOCK: dict[str, Any] = {
    "calendar": pl.String,
    "closed_weight": pl.Float64,
    "night_weight": pl.Float64,
    "events": pl.List(_EVENT),
}
_FIELDS: dict[str, Any] = {
    "underlying": pl.String,
    "date": pl.Date,
    "time": pl.Time,
    "spot": pl.Float64,
    **dict.fromkeys(OPTIONAL, pl.Float64),
    "is_future": pl.Boolean,
    "american": pl.Boolean,
    "dividends": pl.Struct({"model": pl.String, "times": _NUMBERS, "amounts": _NUMBERS}),
    "clock": pl.Struct(_CLOCK | dict.fromkeys(READINGS, _NUMBERS)),
    "model": pl.String,
    "parameters": pl.Struct(dict.fromkeys(_PARAMETERS, pl.Float64)),
    "expiries": pl.List(pl.Struct(dict.fromkeys(_EXPIRY, pl.Float64))),
    "checksum": pl.Int64,
}
# These hold most of the numbers, which never become Python objects.
_ARRAYS = ("nodes", "weights")
_ROWS = 512
# This stands before the footer, with a CRC-32 of all the file's other bytes. Parquet's readers skip
# it, and a library that rewrites the file drops it.
_SEAL, _CRC_BYTES = b"jaxopt-price CRC-32:", 4
_LONGEST_FOOTER = 2**24


def _checksum(row: dict[str, Any]) -> int:
    """Return a CRC-32 of a surface's row, which still guards it if the file is rewritten."""
    dividends, clock, model = (row.get(x) or {} for x in ("dividends", "clock", "parameters"))
    parts = [
        [row["spot"]],
        [x[name] for x in row["expiries"] for name in _EXPIRY if x.get(name) is not None],
        *(dividends.get(name, ()) for name in ("times", "amounts")),
        *(clock.get(name, ()) for name in READINGS),
        [model[name] for name in _PARAMETERS if model.get(name) is not None],
        *(row[name] for name in _ARRAYS),
        [row[name] for name in OPTIONAL if row[name] is not None],
    ]
    numbers = np.concatenate(parts).astype("<f8").tobytes()
    texts = ("" if row[name] is None else str(row[name]) for name in ("underlying", "date", "time"))
    return zlib.crc32(numbers + "\n".join(texts).encode() * (row["version"] > 1))


def _sealed(data: memoryview) -> list[memoryview | bytes]:
    """The pieces of the sealed file. They are not joined, which would copy a whole market."""
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    before, after = data[:footer], data[footer:]
    crc = zlib.crc32(after, zlib.crc32(_SEAL, zlib.crc32(before)))
    return [before, _SEAL, crc.to_bytes(_CRC_BYTES, "little"), after]


def _check_seal(data: bytes) -> None:
    """Check a sealed file before it is decoded, since a damaged one can abort the decoder."""
    if (at := data.rfind(_SEAL) + len(_SEAL)) >= len(_SEAL):
        view = memoryview(data)
        found = zlib.crc32(view[at + _CRC_BYTES :], zlib.crc32(view[:at]))
        stored = int.from_bytes(view[at : at + _CRC_BYTES], "little")
        require(found == stored, "its bytes do not match their checksum")


def _row(surface: Surface) -> dict[str, Any]:
    row, date = to_record(surface), surface.date
    try:
        from_record(row, type(surface))
    except DamageError as error:
        raise SurfaceError(
            f"the surface of {surface.underlying!r} cannot be saved: {error}"
        ) from None
    timed = isinstance(date, datetime.datetime)
    row |= {
        "version": VERSION,
        "date": date.date() if timed else date,
        "time": date.time() if timed else None,
        "nodes": row.get("nodes", np.empty(0)),
        "weights": np.concatenate([x.pop("weights", np.empty(0)) for x in row["expiries"]]),
    }
    return row | {"checksum": _checksum(row)}


def _frame(surfaces: list[Surface]) -> pl.DataFrame:
    rows = [_row(x) for x in surfaces]
    small = pl.DataFrame([{name: x.get(name) for name in _FIELDS} for x in rows], _FIELDS)
    arrays = (pl.Series(name, [pl.Series(x[name]) for x in rows], _NUMBERS) for name in _ARRAYS)
    return small.select(
        pl.lit(FORMAT).alias("format"), pl.lit(VERSION).alias("version"), pl.all(), *arrays
    )


def save(surfaces: list[Surface], path: str | os.PathLike) -> None:
    if not surfaces:
        raise SurfaceError("there is no surface to save")
    parts = (surfaces[i : i + _ROWS] for i in range(0, len(surfaces), _ROWS))
    frame = pl.concat(map(_frame, parts), rechunk=False)
    # Through memory, so that a full disk raises Python's own error.
    frame.write_parquet(packed := io.BytesIO(), row_group_size=_ROWS)
    with whole_file(Path(path)) as file:
        file.writelines(_sealed(packed.getbuffer()))


def is_parquet(path: str | os.PathLike) -> bool:
    """Whether a file starts or ends as Parquet does. It is false for an unreadable file."""
    try:
        with open(path, "rb") as file:
            if file.read(4) == b"PAR1":
                return True
            file.seek(-4, os.SEEK_END)
            return file.read() == b"PAR1"
    except OSError:
        return False


def holds_surfaces(path: str | os.PathLike) -> bool:
    """Whether a Parquet file has the columns of this format, and so is not a file of quotes."""
    try:
        with open(path, "rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_FOOTER))
            if _SEAL in file.read():
                return True
            file.seek(0)
            return {"format", "version", "checksum"} <= {*pl.read_parquet_schema(file)}
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return False


def _surface(row: dict[str, Any], kind: type) -> Surface:
    date, time, expiries = row["date"], row["time"], row["expiries"] or []
    require(date is not None or time is None, "a 'time' needs a 'date'")
    require(None not in expiries, "an expiry is null")
    if row["model"] == "mixture":
        expected = len(row["nodes"]) * len(expiries)
        require(0 < expected == len(row["weights"]), "'weights' must have one number for each node")
        weights = row["weights"].reshape(len(expiries), -1)
        expiries = [x | {"weights": own} for x, own in zip(expiries, weights, strict=True)]
    text = date and (date if time is None else datetime.datetime.combine(date, time)).isoformat()
    surface = from_record(row | {"date": text, "expiries": expiries}, kind)
    try:
        intact = _checksum(row) == row["checksum"]
    except TypeError:  # a null among the fields that its model does not use
        intact = False
    require(intact, "it does not match its 'checksum'")
    return surface


def _rows(frame: pl.DataFrame) -> Iterator[dict[str, Any]]:
    for part in frame.iter_slices(_ROWS):
        for i, row in enumerate(part.drop(_ARRAYS).iter_rows(named=True)):
            lists = {name: part[name][i] for name in _ARRAYS}
            yield row | {k: np.empty(0) if x is None else x.to_numpy() for k, x in lists.items()}


def _read(path: str | os.PathLike) -> pl.DataFrame:
    foreign = (
        f"{path} is not a file of surfaces: 'jaxopt-price calibrate CHAINS -o FILE' writes one"
    )
    _check_seal(data := Path(path).read_bytes())
    if not {"format", "version"} <= {*pl.read_parquet_schema(io.BytesIO(data))}:
        raise SurfaceError(foreign)
    frame = pl.read_parquet(data)
    if frame["format"].cast(pl.String).ne_missing(FORMAT).any():
        raise SurfaceError(foreign)
    if unknown := [x for x in frame["version"].unique() if x not in (1, VERSION)]:
        raise SurfaceError(
            f"{path} has the unknown format version {unknown[0]!r}, and this release reads "
            f"versions 1 to {VERSION}: upgrade jaxopt-price, or calibrate again"
        )
    require(len(frame) > 0, "it holds no surface")
    if (frame["version"] == 1).all():
        frame = frame.with_columns(**dict.fromkeys(OPTIONAL, pl.lit(None)))
    frame = frame if "american" in frame else frame.with_columns(american=None)
    types = _FIELDS | dict.fromkeys(_ARRAYS, _NUMBERS) | {"version": pl.Int64}
    for name in types:
        require(name in frame, f"the column '{name}' is missing")
    return frame.select(pl.col(name).cast(dtype) for name, dtype in types.items())


def load(path: str | os.PathLike, kind: type) -> list[Surface]:
    surfaces: list[Surface] = []
    place = ""
    try:
        for number, row in enumerate(_rows(_read(path)), 1):
            place = f" in row {number}"
            surfaces.append(_surface(row, kind))
    except DamageError as error:
        raise SurfaceError(f"{path} is damaged{place}: {error}") from None
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise SurfaceError(f"{path} is damaged: {cause}") from None
    return surfaces
