"""Build the trading clock of a book, from its flags or from its surface."""

import datetime as dt
from dataclasses import replace
from typing import Any, Protocol

import polars as pl

from ...tables.messages import BookError, log
from ...timekeeping.holidays import NEW_YORK_CALENDAR
from ...timekeeping.sessions import calendar_name
from ...timekeeping.trading_clock import NIGHT_WEIGHT, Event, TradingClock
from ..columns.schema import Schema
from ..parsing.units import typed_number
from ..settings import Settings, flag_for, is_implied
from ..side_tables.events import read_events
from ..vendors.listings import LATE_ROOTS


class OnClock(Protocol):
    """What the clock needs to know of a surface."""

    underlying: str | None
    date: Any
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


def _events_of(surface: OnClock) -> tuple[Event, ...]:
    return tuple(Event((day - _EPOCH).days, *x) for day, *x in getattr(surface.clock, "events", ()))


def _with_surfaces_events(
    clock: TradingClock, surfaces: list[OnClock], asked: bool
) -> TradingClock:
    """Take each date's events from its surface. Raise if the clock has been `asked` for others."""
    several, given = len({x.underlying for x in surfaces}) > 1, clock.events
    for surface in surfaces if asked else ():
        name = surface.underlying
        if several and given and name not in given and None not in given:
            continue
        own = (
            next(iter(given.values()))
            if name is None and len(given) == 1
            else clock.events_of(name, 0)
        )
        if clock.finds_events or own != _events_of(surface):
            raise BookError(
                "the surface was fitted with other events, so its vols mean something else: leave "
                "out --events, or calibrate again with them"
            )
    each = {(x.underlying if several else None, x.date): _events_of(x) for x in surfaces}
    last = {name: events for (name, _), events in each.items()}
    dated = {
        (name, float(date.toordinal() - _EPOCH.toordinal())): events
        for (name, date), events in each.items()
        if date and events != last[name]
    }
    return replace(clock, events={k: x for k, x in last.items() if x}, dated=dated)


def book_clock(
    schema: Schema, underlyings: pl.Series | None, surfaces: list[OnClock] | None
) -> TradingClock | None:
    settings, zone = schema.reader.settings, schema.reader.calendar.timezone
    asked, finds = settings.events is not None, is_implied(settings.events)
    events = read_events(settings, zone, underlyings) if asked and not finds else {}
    closed, night = (float(getattr(settings, name) or 0) for name in _WEIGHTS)
    late = LATE_ROOTS if settings.calendar == NEW_YORK_CALENDAR else frozenset()
    clock = TradingClock(settings.calendar, closed, events, zone, night, late, finds_events=finds)
    if surfaces is not None:
        clock = _with_surfaces_events(clock, surfaces, asked)
    if not (settings.calendar or clock.events or clock.dated or (asked and surfaces is None)):
        return None
    if settings.vol_model == "normal":
        raise BookError("a normal vol is on calendar time: leave out --calendar and --events")
    if "date" not in {*schema.reader.columns, *schema.constants}:
        raise BookError("a calendar or events need a valuation date: pass --date")
    if surfaces is not None:
        flags, count = (
            _described(settings.calendar, closed, night),
            sum(map(len, clock.events.values())),
        )
        log.info(f"the clock is the surface's: {flags}, events: {count}")
    return clock
