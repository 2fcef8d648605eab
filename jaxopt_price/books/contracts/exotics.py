"""Read the barriers and the payoffs of a book's options."""

import math

import polars as pl

from ..columns.exotics import LEVELS
from ..vendors.headers import QUOTE_FIELDS
from ..vendors.words import BARRIER_TYPES, EUROPEAN, PAYOFFS
from .rows import Rows

# `knock` is "out" or "in", and `payoff` is "cash" or "asset". Both are null for a plain option.
TERMS = ("knock", "lower_barrier", "upper_barrier", "rebate", "payoff", "cash")
NOT_A_QUOTE = "a barrier or a digital has no place among the quotes of plain options"
NEEDS_VOL = "a barrier's or a digital's mark may fit two vols: give its vol, or --surface"


def are_exotic(contracts: pl.DataFrame) -> pl.Series:
    if "knock" not in contracts:
        return pl.repeat(False, len(contracts), eager=True)
    return contracts["knock"].is_not_null() | contracts["payoff"].is_not_null()


def exotic_terms(contracts: pl.DataFrame) -> list[str]:
    return [x for x in TERMS if x in contracts]


def _barriers(read: Rows) -> dict[str, pl.Series]:
    kind = read.word("barrier_type", BARRIER_TYPES, pl.String)
    kind = read.check("barrier_type", kind, "is not one such as down-and-out", True).fill_null("")
    # A level of zero, or an infinite one, stands for none.
    level, lower, upper = (
        read.number(x, optional=True).replace([0.0, math.inf], None) for x in LEVELS
    )
    down, up, double = (kind.str.starts_with(x) for x in ("down", "up", "double"))
    before, rebate = read.faults, read.number("rebate", optional=True).fill_null(0)
    read.faults = read.faults.zip_with(kind != "", before)
    given = level.is_not_null() | lower.is_not_null() | upper.is_not_null()
    read.fault((kind == "") & given, "barrier_type is missing")
    odd = (down & (upper.is_not_null() | (level != lower))) | (
        up & (lower.is_not_null() | (level != upper))
    )
    odd |= double & level.is_not_null()
    read.fault(odd.fill_null(False), "the barrier's levels disagree with barrier_type")
    lower, upper = lower.fill_null(level.set(~down, None)), upper.fill_null(level.set(~up, None))
    read.fault(
        ((down | double) & lower.is_null()) | ((up | double) & upper.is_null()),
        "barrier is missing",
    )
    return {
        "knock": kind.str.extract(" (.*)"),
        "lower_barrier": lower.fill_null(0),
        "upper_barrier": upper.fill_null(math.inf),
        "rebate": rebate.set(kind == "", 0),
    }


def _payoffs(read: Rows, european: pl.Series) -> dict[str, pl.Series]:
    kind = read.word("payoff", PAYOFFS, pl.String)
    kind = read.check("payoff", kind, "is not cash-or-nothing or asset-or-nothing", True).fill_null(
        ""
    )
    stated = read.word("exercise", EUROPEAN).is_not_null() | bool(read.settings.exercise)
    read.fault((kind == "touch") & european & stated, "a one-touch is not European")
    # The two styles differ twofold in value, so the usual default will not do.
    read.fault(
        kind.is_in(["cash", "asset"]) & ~stated,
        "a digital needs its exercise: European, or American for a one-touch",
    )
    is_cash, before = kind.is_in(["cash", "touch"]), read.faults
    cash = read.number("cash", default=1)
    read.faults = read.faults.zip_with(is_cash, before)
    return {
        "payoff": kind.replace({"touch": "cash", "": None}),
        "cash": cash.set(~is_cash, None),
        "european": european & (kind != "touch"),
    }


def with_exotics(read: Rows, columns: dict[str, pl.Series]) -> dict[str, pl.Series]:
    """Add the `TERMS`, if the book has any. The quotes of such rows imply nothing."""
    if not read.columns.keys() & {"barrier_type", "payoff", *LEVELS}:
        return columns
    columns = columns | _barriers(read) | _payoffs(read, columns["european"])
    exotic = columns["knock"].is_not_null() | columns["payoff"].is_not_null()
    adjusted = (columns["ratio"] != 1) | (read.reader.amounts(read.rows, "deliverable_cash") != 0)
    read.fault(
        (exotic & adjusted).fill_null(False),
        "a barrier or a digital cannot have an adjusted deliverable",
    )
    read.fault(exotic & ("quotes" in read.schema.needs), NOT_A_QUOTE)
    if "from_quotes" in columns:
        read.fault(exotic & columns["vol"].is_null(), NEEDS_VOL)
        columns["from_quotes"] &= ~exotic
    return columns | {x: columns[x].set(exotic, None) for x in QUOTE_FIELDS if x in columns}
