"""The clock that a book is priced on: its flags', or its surface's."""

import datetime as dt
from dataclasses import replace
from typing import TYPE_CHECKING

import polars as pl

from ...tables.messages import BookError, log
from ...timekeeping.sessions import calendar_name
from ...timekeeping.trading_clock import Event, TradingClock
from ..columns.schema import Schema
from ..parsing.units import typed_number
from ..settings import Settings, flag_for
from ..side_tables.events import read_events

if TYPE_CHECKING:
    from ...calibration.surface import VolSurface

_EPOCH = dt.date(1970, 1, 1)


_WEIGHTS = ("closed_weight", "night_weight")


def _weight(settings: Settings, name: str) -> float:
    weight = typed_number(name, getattr(settings, name) or 0, 1)
    if not 0 <= weight <= 1:
        raise BookError(f"the value of {flag_for(name)} must lie between 0 and 1, not {weight:g}")
    return weight


def _described(calendar: str | None, closed: float, night: float) -> str:
    flags = f"--calendar {calendar} --closed-weight {closed:g}" + f" --night-weight {night:g}" * (
        night > 0
    )
    return flags if calendar else "calendar time"


def with_calendar(settings: Settings, surface: "VolSurface | None") -> Settings:
    """With the calendar's own name and its weights as numbers, or else with the surface's."""
    calendar = None if settings.calendar is None else calendar_name(settings.calendar)
    given = {x: _weight(settings, x) for x in _WEIGHTS if getattr(settings, x) is not None}
    closed, night = (given.get(name, 0.0) for name in _WEIGHTS)
    if surface is not None:
        clock = surface.clock
        own = (
            (clock.calendar, clock.closed_weight, clock.night_weight) if clock else (None, 0.0, 0.0)
        )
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
    """As a surface keeps them."""
    return tuple((_EPOCH + dt.timedelta(day), move, late) for day, move, late in events)


def book_clock(
    schema: Schema, underlyings: pl.Series | None, surface: "VolSurface | None"
) -> TradingClock | None:
    settings, zone = schema.reader.settings, schema.reader.calendar.timezone
    events: dict[str | None, tuple[Event, ...]] = {}
    if settings.events is not None:
        events = read_events(settings, zone, underlyings)
    if surface is not None:
        own = surface.clock.events if surface.clock else ()
        given = events.get(surface.underlying) or events.get(None, ())
        if surface.underlying is None and len(events) == 1:
            (given,) = events.values()
        if settings.events is not None and recorded(given) != own:
            raise BookError(
                "the surface was fitted with other events, so its vols mean something else: leave "
                "out --events, or calibrate again with them"
            )
        events = {None: tuple(Event((day - _EPOCH).days, move, late) for day, move, late in own)}
        events = events if own else {}
    elif settings.events is not None and not events:
        events = {None: ()}
    if settings.calendar is None and not events:
        return None
    if settings.vol_model == "normal":
        raise BookError("a normal vol is on calendar time: leave out --calendar and --events")
    if "date" not in {*schema.reader.columns, *schema.constants}:
        raise BookError("a calendar or events need a valuation date: pass --date")
    closed, night = (float(getattr(settings, name) or 0) for name in _WEIGHTS)
    if surface is not None:
        flags, count = _described(settings.calendar, closed, night), len(events.get(None, ()))
        log.info(f"the clock is the surface's: {flags}, events: {count}")
    return TradingClock(settings.calendar, closed, events, zone, night)
