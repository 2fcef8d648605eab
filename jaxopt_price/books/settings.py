"""Everything that can be said about a book besides its cells."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args, get_origin

from ..tables.messages import BookError, quoted
from ..tables.notation import DateOrder, DecimalMark

Unit = Literal["decimal", "percent"]
StrikeUnit = Literal["plain", "thousandths"]
Exercise = Literal["american", "european"]
DividendModel = Literal["spot", "escrowed"]
Units = Literal["plain", "desk"]
VolModel = Literal["lognormal", "normal"]
Asset = Literal["stock", "future"]

ADDITIONS = ("inputs", "exercise", "higher", "smile")

SPOT_SHOCKS = "-20%,-10%,-5%,5%,10%,20%"
VOL_SHOCKS = "-5%,5%"


def flag_for(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of the book functions, which are also the flags. See docs/books.md."""

    # These replace the book's own column.
    rate: float | str | None = None
    dividend_yield: float | str | None = None
    spot: float | str | None = None
    vol: float | str | None = None
    multiplier: float | str | None = None
    date: datetime.date | str | None = None
    expiry: datetime.date | float | str | None = None
    exercise: Exercise | None = None

    # A path or a data frame.
    dividends: Any = None
    curve: Any = None
    spots: Any = None
    surface: Any = None  # a path, a VolSurface or Surfaces
    dividend_model: DividendModel = "spot"
    expiry_time: datetime.time | str | None = None
    timezone: str | None = None

    # These settle what a file leaves open.
    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    vol_unit: Unit | None = None
    rate_unit: Unit | None = None
    yield_unit: Unit | None = None
    strike_unit: StrikeUnit | None = None
    encoding: str | None = None
    sheet: str | None = None

    method: Any = None  # a Method or the name of one
    units: Units = "plain"
    devices: Any = None  # a count, or JAX devices
    chunk_rows: int | None = None
    vol_model: VolModel = "lognormal"
    asset: Asset | None = None

    calendar: str | None = None
    closed_weight: float | str | None = None
    events: Any = None  # a path or a data frame
    add: str | Sequence[str] | None = None
    night_weight: float | str | None = None
    on: datetime.date | str | None = None  # keep the rows that are quoted on this date

    @property
    def additions(self) -> tuple[str, ...]:
        """The groups of columns in `add`, in the order in which they are written."""
        given = self.add if isinstance(self.add, str) else ",".join(self.add or ())
        asked = given.lower().replace(",", " ").split()
        if unknown := [x for x in asked if x not in ADDITIONS]:
            raise BookError(f"cannot add {quoted(unknown[0])}: --add takes {', '.join(ADDITIONS)}")
        return tuple(x for x in ADDITIONS if x in asked)

    def __post_init__(self) -> None:
        for item in fields(self):
            kinds = (item.type, *get_args(item.type))
            choices = [c for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
            value = getattr(self, item.name)
            if choices and value not in (*choices, item.default):
                raise BookError(f"{item.name} must be {' or '.join(choices)}, not {value!r}")
        if self.rate is not None and self.curve is not None:
            raise BookError("give either --rate or --curve, not both")
        if self.vol_model == "normal" and self.surface is not None:
            raise BookError("a surface holds lognormal vols: leave out --vol-model normal")
        if self.vol_model == "normal" and self.vol_unit == "percent":
            raise BookError("a normal vol is in units of price: leave out --vol-unit percent")
        if "smile" in self.additions and self.surface is None:
            raise BookError("a smile's delta and gamma need a smile: use price with --surface")
        if self.chunk_rows is not None and self.chunk_rows < 1:
            raise BookError("the value of --chunk-rows must be at least 1")
