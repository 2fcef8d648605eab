"""Convert a surface to and from the record of plain fields that both file formats hold."""

import datetime
import json
import reprlib
from dataclasses import fields
from typing import Any

import numpy as np

from ..market import CashDividends
from ..timekeeping.surface_clock import SurfaceClock
from .dynamics import PARAMETERS, Dynamics
from .smiles import Mixture, Svi

MODELS = ("mixture", "svi", *PARAMETERS)
# Numbers that may be null, and that the first versions of both formats lack.
OPTIONAL = ("recorded_spot", "tail_yield")
READINGS = ("times", "elapsed", "added")
SVI_FIELDS = [x.name for x in fields(Svi)]

# A `VolSurface`, which saves and loads itself through this module and so is not imported here.
Surface = Any


class DamageError(ValueError):
    """A record does not describe a valid surface."""


def shown(value: Any) -> str:
    return reprlib.repr(json.dumps(value, default=str))


def require(condition: Any, otherwise: str) -> None:
    if condition is not True and not np.all(condition):
        raise DamageError(otherwise)


def to_record(surface: Surface) -> dict[str, Any]:
    """Return a surface's fields as plain values. The large `nodes` and `weights` stay arrays."""

    def plain(x: Any) -> Any:
        return np.asarray(x, float).tolist()

    smiles, dividends, clock = surface.smiles, surface.dividends, surface.clock
    columns = {"time": surface.times, "rate": surface.rates, "dividend_yield": surface.yields}
    model: dict[str, Any]
    if isinstance(smiles, Mixture):
        columns["variance"] = smiles.variances
        model = {"model": "mixture", "nodes": np.asarray(smiles.nodes, float)}
    elif dynamics := Dynamics.of(surface):
        numbers = {name: float(x) for name, x in dynamics.parameters.items()}
        model = {"model": dynamics.name, "parameters": numbers}
    else:
        columns |= {name: getattr(smiles, name) for name in SVI_FIELDS}
        model = {"model": "svi"}
    columns = {name: plain(x) for name, x in columns.items()}
    if isinstance(smiles, Mixture):
        columns["weights"] = np.asarray(smiles.weights, float)
    return {
        "underlying": surface.underlying,
        "date": surface.date and surface.date.isoformat(),
        "spot": float(surface.spot),
        **{name: None if (x := getattr(surface, name)) is None else float(x) for name in OPTIONAL},
        "dividends": dividends
        and {
            "model": dividends.model,
            "times": plain(dividends.times),
            "amounts": plain(dividends.amounts),
        },
        "is_future": surface.is_future,
        "american": surface.american,
        **model,
        "clock": clock
        and {
            "calendar": clock.calendar,
            "closed_weight": clock.closed_weight,
            "night_weight": clock.night_weight,
            "events": [
                {"date": date.isoformat(), "move": move, "after_close": late}
                for date, move, late in clock.events
            ],
            **{name: plain(getattr(clock, name)) for name in READINGS},
        },
        "expiries": [
            dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True)
        ],
    }


def field_of(record: Any, name: str, *kinds: type) -> Any:
    require(isinstance(record, dict) and name in record, f"'{name}' is missing")
    if type(record[name]) not in kinds:
        raise DamageError(f"'{name}' cannot be {shown(record[name])}")
    return record[name]


def _numbers(items: list[Any] | np.ndarray, name: str) -> np.ndarray:
    if isinstance(items, np.ndarray):
        sound = bool((abs(items) < 1e300).all())
    else:
        sound = all(type(x) in (int, float) and abs(x) < 1e300 for x in items)
    require(sound and len(items) > 0, f"'{name}' must hold finite numbers")
    return np.asarray(items, float)


def column_of(records: list[Any], name: str) -> np.ndarray:
    return _numbers([field_of(x, name, int, float) for x in records], name)


def _optional(record: Any, name: str) -> float | None:
    absent = field_of(record, name, int, float, type(None)) is None
    return None if absent else float(column_of([record], name)[0])


def _list(record: Any, name: str) -> np.ndarray:
    return _numbers(field_of(record, name, list, np.ndarray), name)


def _mixture(document: dict[str, Any], expiries: list[Any]) -> Mixture:
    nodes, variances = _list(document, "nodes"), column_of(expiries, "variance")
    rows = [_list(x, "weights") for x in expiries]
    require(np.diff(nodes, prepend=0) > 0, "'nodes' must be positive and rise")
    require([len(x) == len(nodes) for x in rows], "'weights' must have one number for each node")
    weights = np.stack(rows)
    require(weights >= 0, "'weights' must not be negative")
    moments = np.stack([weights.sum(axis=1), weights @ nodes])
    require(abs(moments - 1) < 1e-8, "'weights' must have a sum and a mean of 1")
    require(variances[0] > 0 and all(np.diff(variances) >= 0), "'variance' must rise from above 0")
    puts = np.cumsum(np.cumsum(weights, axis=1)[:, :-1] * np.diff(nodes), axis=1)
    require(np.diff(puts, axis=0) > -1e-8 * nodes[1:], "'weights' must spread out over time")
    return Mixture(nodes=nodes, weights=weights, variances=variances)


def _svi(expiries: list[Any]) -> Svi:
    svi = Svi(**{name: column_of(expiries, name) for name in SVI_FIELDS})
    require((svi.b >= 0) & (abs(svi.rho) <= 1) & (svi.sigma > 0), "SVI parameters are out of range")
    require(svi.a + svi.b * svi.sigma * np.sqrt(1 - svi.rho**2) > 0, "a variance is not positive")
    return svi


def _dynamics(record: dict[str, Any], name: str) -> Dynamics:
    found = Dynamics.from_parameters(
        {x: float(column_of([record], x)[0]) for x in PARAMETERS[name]}
    )
    for limit in found.vol.limits("parameters"):
        require(not limit.broken, f"'{limit.field}' {limit.rule}")
    for limit in found.jumps.limits("jumps") if found.jumps else ():
        require(not limit.broken, f"'{limit.field}' {limit.rule}")
    return found


def _smiles(document: dict[str, Any], expiries: list[Any]) -> dict[str, Any]:
    model = field_of(document, "model", str)
    require(model in MODELS, f"'model' cannot be {reprlib.repr(model)}")
    if model in PARAMETERS:
        vol, jumps = _dynamics(field_of(document, "parameters", dict), model)
        return {"smiles": vol, "jumps": jumps}
    return {"smiles": _mixture(document, expiries) if model == "mixture" else _svi(expiries)}


def _dividends(record: dict[str, Any] | None) -> CashDividends | None:
    if record is None:
        return None
    times, amounts, model = _list(record, "times"), _list(record, "amounts"), record.get("model")
    require(model in ("spot", "escrowed"), "the dividends' 'model' must be spot or escrowed")
    require(len(times) == len(amounts), "the dividends need an amount for each time")
    require((times > 0) & (amounts >= 0), "the dividends need positive times and amounts")
    return CashDividends(times, amounts, record["model"])


def _date(text: str | None) -> datetime.date | None:
    if text is None:
        return None
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise DamageError(f"'date' cannot be {reprlib.repr(text)}") from None
    require(moment.tzinfo is None, "'date' must have no time zone")
    return moment if len(text) > 10 else moment.date()


def _event(record: Any) -> tuple[Any, float, bool]:
    date, move = _date(field_of(record, "date", str)), float(column_of([record], "move")[0])
    require(type(date) is datetime.date and move >= 0, "an event needs a date and a 'move'")
    return date, move, field_of(record, "after_close", bool)


def _clock(document: dict[str, Any]) -> SurfaceClock | None:
    if (record := field_of(document, "clock", dict, type(None))) is None:
        return None
    model = document["model"]
    require(model not in PARAMETERS, f"{model.title()}'s model cannot have a 'clock'")
    require(document["date"] is not None, "a 'clock' needs a 'date'")
    times, elapsed, added = (_list(record, name) for name in READINGS)
    require(len(times) == len(elapsed) == len(added), "the clock's lists differ in length")
    require(np.diff(times, prepend=0) > 0, "the clock's 'times' must be positive and rise")
    require(np.diff([elapsed, added], prepend=0) >= 0, "the clock must not run backwards")
    require(bool(record.get("calendar") or record.get("events")), "the 'clock' is empty")
    weights = {x: float(column_of([record], x)[0]) for x in ("closed_weight", "night_weight")}
    for name, weight in weights.items():
        require(0 <= weight <= 1, f"'{name}' must lie between 0 and 1")
    return SurfaceClock(
        times=times,
        elapsed=elapsed,
        added=added,
        calendar=field_of(record, "calendar", str, type(None)),
        events=tuple(map(_event, field_of(record, "events", list))),
        **weights,
    )


def from_record(document: dict[str, Any], kind: type) -> Surface:
    """Build a surface of the class `kind`. Raises `DamageError` for a missing or invalid field."""
    expiries = field_of(document, "expiries", list)
    require(bool(expiries), "'expiries' is empty")
    surface = kind(
        spot=float(column_of([document], "spot")[0]),
        times=column_of(expiries, "time"),
        rates=column_of(expiries, "rate"),
        yields=column_of(expiries, "dividend_yield"),
        **_smiles(document, expiries),
        dividends=_dividends(field_of(document, "dividends", dict, type(None))),
        underlying=field_of(document, "underlying", str, type(None)),
        date=_date(field_of(document, "date", str, type(None))),
        clock=_clock(document),
        is_future=field_of(document, "is_future", bool),
        american=bool(field_of({"american": None} | document, "american", bool, type(None))),
        **{name: _optional(document, name) for name in OPTIONAL},
    )
    if surface.is_future:
        require(surface.yields == surface.rates, "a future's 'dividend_yield' must be its 'rate'")
        require(surface.dividends is None, "a future cannot have 'dividends'")
        require(surface.tail_yield is None, "a future cannot have a 'tail_yield'")
    require(surface.spot > 0, "'spot' must be positive")
    recorded = surface.recorded_spot
    require(recorded is None or recorded > 0, "'recorded_spot' must be positive")
    require(np.diff(surface.times, prepend=0) > 0, "the expiries' 'time' must be positive and rise")
    return surface
