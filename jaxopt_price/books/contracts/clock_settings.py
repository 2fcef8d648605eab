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
from ..settings import Settings
from ..side_tables.events import read_events

if TYPE_CHECKING:
    from ...calibration.surface import VolSurface

_EPOCH = dt.date(1970, 1, 1)


def _weight(settings: Settings) -> float:
    weight = typed_number("closed_weight", settings.closed_weight or 0, 1)
    if not 0 <= weight <= 1:
        raise BookError(f"the value of --closed-weight must lie between 0 and 1, not {weight:g}")
    return weight


def _described(calendar: str | None, weight: float) -> str:
    return f"--calendar {calendar} --closed-weight {weight:g}" if calendar else "calendar time"


def with_calendar(settings: Settings, surface: "VolSurface | None") -> Settings:
    """With the calendar's own name and its weight as a number, or else with the surface's."""
    calendar = None if settings.calendar is None else calendar_name(settings.calendar)
    weight = _weight(settings)
    if surface is not None:
        clock = surface.clock
        own = (clock.calendar, clock.closed_weight) if clock else (None, 0.0)
        asked = calendar or own[0], own[1] if settings.closed_weight is None else weight
        if asked != own:
            raise BookError(
                f"the surface was fitted on {_described(*own)}, so its vols mean something else "
                f"on {_described(*asked)}: leave that out, or calibrate again with it"
            )
        calendar, weight = own
    if calendar is None and settings.closed_weight is not None and (weight or surface is None):
        raise BookError("a closed day's weight needs a calendar: pass --calendar, such as XNYS")
    return replace(settings, calendar=calendar, closed_weight=weight)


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
    weight = float(settings.closed_weight or 0)
    if surface is not None:
        count = len(events.get(None, ()))
        log.info(
            f"the clock is the surface's: {_described(settings.calendar, weight)}, events: {count}"
        )
    return TradingClock(settings.calendar, weight, events, zone)
