"""The saved surface. docs/surface-file.md describes it, and every version must stay readable."""

import datetime
import json
import math
import os
import reprlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..market import CashDividends
from ..market.heston import Heston
from ..runtime.files import whole_file
from ..timekeeping.surface_clock import SurfaceClock
from .chain import SurfaceError
from .smiles import Mixture, Svi

FORMAT = "jaxopt-price surface"
# A file has the version that brought what it holds, so that every release which can open it does.
_VERSIONS = {"mixture": 1, "svi": 1, "heston": 2}
_WITH_CLOCK, _OF_FUTURE = 3, 4
_READINGS = ("times", "elapsed", "added")
_MOST_BYTES = 20_000_000
_SVI = [field.name for field in fields(Svi)]


# A `VolSurface`, which saves and loads itself through this module and so is not imported here.
Surface = Any


class _Damage(ValueError):
    pass


def _shown(value: Any) -> str:
    return reprlib.repr(json.dumps(value))


def _require(condition: Any, otherwise: str) -> None:
    if not np.all(condition):
        raise _Damage(otherwise)


def _summary(surface: Surface) -> dict[str, np.ndarray]:
    """What the other numbers imply: it serves the reader, and shows if one of them has changed."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        forwards, vols = surface.forward(surface.times), surface.smile(0.0, surface.times)
    return {"forward": np.asarray(forwards), "atm_vol": np.asarray(vols)}


def _document(surface: Surface) -> dict[str, Any]:
    surface = jax.tree.map(lambda x: np.asarray(x, float), surface)
    smiles, dividends = surface.smiles, surface.dividends
    columns = {"time": surface.times, "rate": surface.rates, "dividend_yield": surface.yields}
    columns |= _summary(surface)
    model: dict[str, Any]
    if isinstance(smiles, Mixture):
        columns |= {"variance": smiles.variances, "weights": smiles.weights}
        model = {"model": "mixture", "nodes": smiles.nodes.tolist()}
    elif isinstance(smiles, Heston):
        model = {"model": "heston", "parameters": {k: float(x) for k, x in vars(smiles).items()}}
    else:
        columns |= {name: getattr(smiles, name) for name in _SVI}
        model = {"model": "svi"}
    if clock := surface.clock:
        model["clock"] = {
            "calendar": clock.calendar,
            "closed_weight": clock.closed_weight,
            "events": [
                {"date": date.isoformat(), "move": move, "after_close": late}
                for date, move, late in clock.events
            ],
            **{name: getattr(clock, name).tolist() for name in _READINGS},
        }
    version = _WITH_CLOCK if clock else _VERSIONS[model["model"]]
    if surface.is_future:
        version, model = _OF_FUTURE, {"is_future": True, "clock": None, **model}
    rows = zip(*(x.tolist() for x in columns.values()), strict=True)
    return {
        "format": FORMAT,
        "version": version,
        "underlying": surface.underlying,
        "date": surface.date and surface.date.isoformat(),
        "spot": float(surface.spot),
        "dividends": dividends
        and {
            "model": dividends.model,
            "times": dividends.times.tolist(),
            "amounts": dividends.amounts.tolist(),
        },
        **model,
        "expiries": [dict(zip(columns, row, strict=True)) for row in rows],
    }


def save(surface: Surface, path: str | os.PathLike) -> None:
    document = _document(surface)
    try:
        _surface(document, type(surface))
    except _Damage as error:
        raise SurfaceError(f"this surface cannot be saved: {error}") from None
    # A line for each field and each expiry, so that a person can read it.
    expiries = ",\n".join(f"    {json.dumps(x)}" for x in document.pop("expiries"))
    head = "".join(f'  "{name}": {json.dumps(x)},\n' for name, x in document.items())
    with whole_file(Path(path)) as file:
        file.write(f'{{\n{head}  "expiries": [\n{expiries}\n  ]\n}}\n'.encode())


def _field(record: Any, name: str, *kinds: type) -> Any:
    _require(isinstance(record, dict) and name in record, f"'{name}' is missing")
    _require(type(record[name]) in kinds, f"'{name}' cannot be {_shown(record[name])}")
    return record[name]


def _numbers(items: list[Any], name: str) -> np.ndarray:
    sound = all(type(x) in (int, float) and abs(x) < 1e300 for x in items)
    _require(sound and bool(items), f"'{name}' must hold finite numbers")
    return np.array(items, float)


def _column(records: list[Any], name: str) -> np.ndarray:
    return _numbers([_field(x, name, int, float) for x in records], name)


def _list(record: Any, name: str) -> np.ndarray:
    return _numbers(_field(record, name, list), name)


def _mixture(document: dict[str, Any], expiries: list[Any]) -> Mixture:
    nodes, variances = _list(document, "nodes"), _column(expiries, "variance")
    rows = [_list(x, "weights") for x in expiries]
    _require(np.diff(nodes, prepend=0) > 0, "'nodes' must be positive and rise")
    _require([len(x) == len(nodes) for x in rows], "'weights' must have one number for each node")
    weights = np.stack(rows)
    _require(weights >= 0, "'weights' must not be negative")
    moments = np.stack([weights.sum(axis=1), weights @ nodes])
    _require(abs(moments - 1) < 1e-8, "'weights' must have a sum and a mean of 1")
    _require(variances[0] > 0 and all(np.diff(variances) >= 0), "'variance' must rise from above 0")
    puts = np.cumsum(np.cumsum(weights, axis=1)[:, :-1] * np.diff(nodes), axis=1)
    _require(np.diff(puts, axis=0) > -1e-8 * nodes[1:], "'weights' must spread out over time")
    return Mixture(nodes=nodes, weights=weights, variances=variances)


def _svi(expiries: list[Any]) -> Svi:
    svi = Svi(**{name: _column(expiries, name) for name in _SVI})
    _require(
        (svi.b >= 0) & (abs(svi.rho) <= 1) & (svi.sigma > 0), "SVI parameters are out of range"
    )
    _require(svi.a + svi.b * svi.sigma * np.sqrt(1 - svi.rho**2) > 0, "a variance is not positive")
    return svi


def _heston(record: dict[str, Any]) -> Heston:
    model = Heston(*(float(_column([record], field.name)[0]) for field in fields(Heston)))
    for limit in model.limits("parameters"):
        _require(not limit.broken, f"'{limit.field}' {limit.rule}")
    return model


def _smiles(document: dict[str, Any], expiries: list[Any]) -> Mixture | Svi | Heston:
    model = _field(document, "model", str)
    known = model in _VERSIONS and _VERSIONS[model] <= document["version"]
    _require(known, f"'model' cannot be {reprlib.repr(model)}")
    if model == "heston":
        return _heston(_field(document, "parameters", dict))
    return _mixture(document, expiries) if model == "mixture" else _svi(expiries)


def _dividends(record: dict[str, Any] | None) -> CashDividends | None:
    if record is None:
        return None
    times, amounts, model = _list(record, "times"), _list(record, "amounts"), record.get("model")
    _require(model in ("spot", "escrowed"), "the dividends' 'model' must be spot or escrowed")
    _require(len(times) == len(amounts), "the dividends need an amount for each time")
    _require((times > 0) & (amounts >= 0), "the dividends need positive times and amounts")
    return CashDividends(times, amounts, record["model"])


def _date(text: str | None) -> datetime.date | None:
    if text is None:
        return None
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise _Damage(f"'date' cannot be {reprlib.repr(text)}") from None
    _require(moment.tzinfo is None, "'date' must have no time zone")
    return moment if len(text) > 10 else moment.date()


def _event(record: Any) -> tuple[Any, float, bool]:
    date, move = _date(_field(record, "date", str)), float(_column([record], "move")[0])
    _require(type(date) is datetime.date and move >= 0, "an event needs a date and a 'move'")
    return date, move, _field(record, "after_close", bool)


def _clock(document: dict[str, Any]) -> SurfaceClock | None:
    if document["version"] < _WITH_CLOCK:
        return None
    kinds = (dict,) if document["version"] == _WITH_CLOCK else (dict, type(None))
    if (record := _field(document, "clock", *kinds)) is None:
        return None
    _require(document["model"] != "heston", "Heston's model cannot have a 'clock'")
    _require(document["date"] is not None, "a 'clock' needs a 'date'")
    times, elapsed, added = (_list(record, name) for name in _READINGS)
    _require(len(times) == len(elapsed) == len(added), "the clock's lists differ in length")
    _require(np.diff(times, prepend=0) > 0, "the clock's 'times' must be positive and rise")
    _require(np.diff([elapsed, added], prepend=0) >= 0, "the clock must not run backwards")
    _require(bool(record.get("calendar") or record.get("events")), "the 'clock' is empty")
    weight = float(_column([record], "closed_weight")[0])
    _require(0 <= weight <= 1, "'closed_weight' must lie between 0 and 1")
    return SurfaceClock(
        times=times,
        elapsed=elapsed,
        added=added,
        calendar=_field(record, "calendar", str, type(None)),
        closed_weight=weight,
        events=tuple(map(_event, _field(record, "events", list))),
    )


def _surface(document: dict[str, Any], kind: type) -> Surface:
    expiries = _field(document, "expiries", list)
    _require(bool(expiries), "'expiries' is empty")
    surface = kind(
        spot=float(_column([document], "spot")[0]),
        times=_column(expiries, "time"),
        rates=_column(expiries, "rate"),
        yields=_column(expiries, "dividend_yield"),
        smiles=_smiles(document, expiries),
        dividends=_dividends(_field(document, "dividends", dict, type(None))),
        underlying=_field(document, "underlying", str, type(None)),
        date=_date(_field(document, "date", str, type(None))),
        clock=_clock(document),
        is_future=document["version"] >= _OF_FUTURE and _field(document, "is_future", bool),
    )
    if surface.is_future:
        _require(surface.yields == surface.rates, "a future's 'dividend_yield' must be its 'rate'")
        _require(surface.dividends is None, "a future cannot have 'dividends'")
    _require(surface.spot > 0, "'spot' must be positive")
    _require(
        np.diff(surface.times, prepend=0) > 0, "the expiries' 'time' must be positive and rise"
    )
    for name, values in _summary(surface).items():
        for number, pair in enumerate(zip(values, _column(expiries, name), strict=True), 1):
            agree = pair[0] > 0 and math.isclose(*pair, rel_tol=1e-8)
            _require(agree, f"the '{name}' of expiry {number} disagrees with the other numbers")
    return surface


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _require(len(dict(pairs)) == len(pairs), "a field is given twice")
    return dict(pairs)


def load(path: str | os.PathLike, kind: type) -> Surface:
    try:
        with open(path, "rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise SurfaceError(f"cannot read {path}: {error.strerror}") from None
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
        version = _field(document, "version", int, float, str)
        if version not in (*_VERSIONS.values(), _WITH_CLOCK, _OF_FUTURE):
            raise SurfaceError(
                f"{path} has the unknown format version {_shown(version)}, and this "
                "release reads versions 1 to 4: upgrade jaxopt-price, or calibrate again"
            )
        with np.errstate(all="ignore"):
            return _surface(document, kind)
    except _Damage as error:
        raise SurfaceError(f"{path} is damaged: {error}") from None
