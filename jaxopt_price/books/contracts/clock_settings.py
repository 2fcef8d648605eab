"""Build the trading clock of a book, from its flags or from its surface."""

import datetime as dt
from dataclasses import replace
from typing import Any, Protocol

import polars as pl

from ...tables.messages import BookError, log, quoted
from ...timekeeping.holidays import NEW_YORK_CALENDAR
from ...timekeeping.sessions import calendar_name
from ...timekeeping.trading_clock import NIGHT_WEIGHT, Event, TradingClock
from ..columns.schema import Schema
from ..parsing.units import typed_number
from ..settings import Settings, flag_for
from ..side_tables.events import read_events
from ..vendors.listings import LATE_ROOTS


class OnClock(Protocol):
    """What the clock needs to know of a surface."""

    underlying: str | None
    clock: Any  # a `SurfaceClock`, or None


_EPOCH = dt.date(1970, 1, 1)


_WEIGHTS = ("closed_weight", "night_weight")


def _weight(settings: Settings, name: str) -> float:
    weight = typed_number(name, getattr(settings, name) or 0, 1)
    if not 0 <= weight <= 1:
        raise BookError(f"the value of {flag_for(name)} must lie between 0 and 1, not {weight:g}")
    return weight


def _described(calendar: str | None, closed: float, night: float) -> str:
    flags = f"--calendar {calendar} --closed-weight {closed:g} --night-weight {night:g}"
    return flags if calendar else "calendar time"


def _calendar_of(surfaces: list[OnClock]) -> tuple[str | None, float, float]:
    clocks = [x.clock for x in surfaces]
    found = {
        (x.calendar, x.closed_weight, x.night_weight) if x else (None, 0.0, 0.0) for x in clocks
    }
    if len(found) > 1:
        raise BookError("the surfaces differ in their calendar: price with each kind on its own")
    return found.pop()


def with_calendar(settings: Settings, surfaces: list[OnClock] | None) -> Settings:
    """Return the settings with the calendar's name and weights resolved, or the surface's."""
    calendar = None if settings.calendar is None else calendar_name(settings.calendar)
    given = {x: _weight(settings, x) for x in _WEIGHTS if getattr(settings, x) is not None}
    closed, night = (
        given.get(_WEIGHTS[0], 0.0),
        given.get(_WEIGHTS[1], NIGHT_WEIGHT * bool(calendar)),
    )
    if surfaces is not None:
        own = _calendar_of(surfaces)
        asked = calendar or own[0], given.get(_WEIGHTS[0], own[1]), given.get(_WEIGHTS[1], own[2])
        if asked != own:
            raise BookError(
                f"the surface was fitted on {_described(*own)}, so its vols mean something else "
                f"on {_described(*asked)}: leave that out, or calibrate again with it"
            )
        calendar, closed, night = own
    elif calendar is None and given:
        raise BookError(f"{flag_for(min(given))} needs a calendar: pass --calendar, such as XNYS")
    return replace(settings, calendar=calendar, closed_weight=closed, night_weight=night)


def recorded(events: tuple[Event, ...]) -> tuple[tuple[dt.date, float, bool], ...]:
    """Convert events to the form in which a surface stores them."""
    return tuple((_EPOCH + dt.timedelta(day), move, late) for day, move, late in events)


def _events_of(
    surfaces: list[OnClock], asked: dict[str | None, tuple[Event, ...]] | None
) -> dict[str | None, tuple[Event, ...]]:
    """Return the surfaces' events by underlying. Raise if other events were `asked` for."""
    own: dict[str | None, Any] = {}
    for surface in surfaces:
        name, events = surface.underlying, surface.clock.events if surface.clock else ()
        if own.setdefault(name, events) != events:
            raise BookError(f"the surfaces of {quoted(name)} differ in their events")
    for name, events in own.items():
        if asked is None or (len(own) > 1 and name not in asked and None not in asked):
            continue
        given = asked.get(name) or asked.get(None, ())
        if name is None and len(asked) == 1:
            (given,) = asked.values()
        if recorded(given) != events:
            raise BookError(
                "the surface was fitted with other events, so its vols mean something else: leave "
                "out --events, or calibrate again with them"
            )
    return {
        name if len(own) > 1 else None: tuple(Event((day - _EPOCH).days, *x) for day, *x in events)
        for name, events in own.items()
        if events
    }


def book_clock(
    schema: Schema, underlyings: pl.Series | None, surfaces: list[OnClock] | None
) -> TradingClock | None:
    settings, zone = schema.reader.settings, schema.reader.calendar.timezone
    events: dict[str | None, tuple[Event, ...]] = {}
    if settings.events is not None:
        events = read_events(settings, zone, underlyings)
    if surfaces is not None:
        events = _events_of(surfaces, None if settings.events is None else events)
    elif settings.events is not None and not events:
        events = {None: ()}
    if settings.calendar is None and not events:
        return None
    if settings.vol_model == "normal":
        raise BookError("a normal vol is on calendar time: leave out --calendar and --events")
    if "date" not in {*schema.reader.columns, *schema.constants}:
        raise BookError("a calendar or events need a valuation date: pass --date")
    closed, night = (float(getattr(settings, name) or 0) for name in _WEIGHTS)
    if surfaces is not None:
        flags, count = _described(settings.calendar, closed, night), sum(map(len, events.values()))
        log.info(f"the clock is the surface's: {flags}, events: {count}")
    late = LATE_ROOTS if settings.calendar == NEW_YORK_CALENDAR else frozenset()
    return TradingClock(settings.calendar, closed, events, zone, night, late)
