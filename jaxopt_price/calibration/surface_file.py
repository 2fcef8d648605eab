"""One surface as JSON. docs/surface-file.md describes it, and every version must stay readable."""

import json
import math
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..files import whole_file
from .errors import SurfaceError
from .record import (
    OPTIONAL,
    DamageError,
    Surface,
    column_of,
    field_of,
    from_record,
    require,
    shown,
    to_record,
)

FORMAT = "jaxopt-price surface"
VERSION = 7
# The version in which each of these first appears.
_MODELS = {"mixture": 1, "svi": 1, "heston": 2, "bates": 6}
_WITH_CLOCK = 3
_MOST_BYTES = 20_000_000


def _summary(surface: Surface) -> dict[str, list[float]]:
    """Return each expiry's forward and at-the-money vol.

    They are written for people to read, and on loading they show whether a number has changed.
    """
    with jax.enable_x64(True), np.errstate(all="ignore"):
        surface = jax.tree.map(lambda x: np.asarray(x, float), surface)
        forwards, vols = surface.forward(surface.times), surface.smile(0.0, surface.times)
    return {"forward": forwards.tolist(), "atm_vol": vols.tolist()}


def _checksum(record: dict[str, Any]) -> int:
    """Return a CRC-32 of the numbers on which no expiry's forward or vol depends."""
    return zlib.crc32(np.array([record[name] or 0 for name in OPTIONAL], "<f8").tobytes())


def _document(surface: Surface) -> dict[str, Any]:
    record, summary = to_record(surface), _summary(surface)
    for i, expiry in enumerate(record["expiries"]):
        market = {name: expiry[name] for name in ("time", "rate", "dividend_yield")}
        record["expiries"][i] = market | {name: x[i] for name, x in summary.items()} | expiry
    return {"format": FORMAT, "version": VERSION, **record, "checksum": _checksum(record)}


def _text(value: Any) -> str:
    return json.dumps(value, default=np.ndarray.tolist)


def save(surface: Surface, path: str | os.PathLike) -> None:
    document = _document(surface)
    try:
        _surface(document, type(surface))
    except DamageError as error:
        raise SurfaceError(f"this surface cannot be saved: {error}") from None
    # A line for each field and each expiry, so that a person can read it.
    expiries = ",\n".join(f"    {_text(x)}" for x in document.pop("expiries"))
    head = "".join(f'  "{name}": {_text(x)},\n' for name, x in document.items())
    with whole_file(Path(path)) as file:
        file.write(f'{{\n{head}  "expiries": [\n{expiries}\n  ]\n}}\n'.encode())


def _without_nights(old: dict[str, Any]) -> dict[str, Any]:
    return {"clock": x | {"night_weight": 0.0}} if isinstance(x := old.get("clock"), dict) else {}


# The fields that bring a document of the version before up to each of these.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    3: lambda _: {"clock": None},
    4: lambda _: {"is_future": False},
    5: _without_nights,
    7: lambda _: (blank := dict.fromkeys(OPTIONAL)) | {"checksum": _checksum(blank)},
}


def _surface(document: dict[str, Any], kind: type) -> Surface:
    version, model = document["version"], field_of(document, "model", str)
    require(_MODELS.get(model, 0) <= version, f"'model' cannot be {model!r}")
    if version == _WITH_CLOCK:
        field_of(document, "clock", dict)
    for later, added in _MIGRATIONS.items():
        document = document | added(document) if version < later else document
    surface = from_record(document, kind)
    intact = field_of(document, "checksum", int) == _checksum(document)
    require(intact, f"'{OPTIONAL[0]}' and '{OPTIONAL[1]}' do not match the 'checksum'")
    # With jumps a vol comes from a quadrature, which a later release may take a little differently.
    tolerance = 1e-8 if surface.jumps is None else 1e-6
    for name, values in _summary(surface).items():
        written = column_of(document["expiries"], name)
        for number, pair in enumerate(zip(values, written, strict=True), 1):
            agree = pair[0] > 0 and math.isclose(*pair, rel_tol=tolerance)
            require(agree, f"the '{name}' of expiry {number} disagrees with the other numbers")
    return surface


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    require(len(dict(pairs)) == len(pairs), "a field is given twice")
    return dict(pairs)


def load(path: str | os.PathLike, kind: type) -> Surface:
    try:
        with open(path, "rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise SurfaceError(f"cannot read {path}: {error.strerror}") from None
    if content.startswith(b"PAR1"):
        raise SurfaceError(f"{path} is a Parquet file: Surfaces.load opens one of many surfaces")
    foreign = f"{path} is not a surface file"
    if len(content) > _MOST_BYTES:
        raise SurfaceError(f"{foreign}: it has over {_MOST_BYTES:,} bytes")
    try:
        document = json.loads(content, object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise SurfaceError(f"{foreign}, or is damaged: not valid JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise SurfaceError(f"{foreign}: 'jaxopt-price calibrate CHAIN -o FILE' writes one")
    try:
        version = field_of(document, "version", int, float, str)
        if version not in range(1, VERSION + 1):
            raise SurfaceError(
                f"{path} has the unknown format version {shown(version)}, and this "
                f"release reads versions 1 to {VERSION}: upgrade jaxopt-price, or calibrate again"
            )
        with np.errstate(all="ignore"):
            return _surface(document, kind)
    except DamageError as error:
        raise SurfaceError(f"{path} is damaged: {error}") from None
