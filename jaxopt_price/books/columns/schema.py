"""Where each of a book's values comes from: a flag, a column, a symbol or a title."""

from collections.abc import Collection
from dataclasses import dataclass, field

import polars as pl

from ...tables.messages import BookError
from ...timekeeping.settlement import Settlement
from ..parsing.vocabulary import key
from ..settings import Unit
from .instruments import FUTURES_OPTION, kinds_of
from .reader import Reader
from .sizes import Sizes
from .spots import Spots

# This many rows at the top of a book decide what its columns mean.
SAMPLE_ROWS = 20_000


@dataclass
class Schema:
    reader: Reader
    needs: Collection[str]
    constants: dict[str, float]  # by field, for every row that has no other source
    remarks: list[str]
    close: Settlement  # of contracts that are not listed otherwise
    expiry_time: float | None = None  # a fraction of the day, from the flag
    snapshot_time: float | None = None  # likewise, from the columns' names
    time_shift: float = 0  # in days, from the times that the rows give to those of their quotes
    minutes: str | None = None  # the column of minutes, beside one of hours
    in_percent: bool = False  # the vendor gives every rate, yield and vol so
    replaced_dates: str | None = None  # the column of dates, when --date takes its place
    midnight_is_a_time: bool = False
    implies_spots: bool = False  # --spot implied
    implies_forwards: bool = False  # some rows' forwards are to be held to their calls and puts
    has_yields: bool = False  # a flag or a column gives them, so none is implied
    dates_quotes: bool = False  # the valuation date is that of the quotes, and was not typed
    units: dict[str, Unit | None] = field(default_factory=dict)
    underlying: str | None = None  # of the whole book
    first_expiry: str | None = None  # above the first divider, when dividers give the expiry
    strike_divisor: float = 1
    skip_lots: bool = False
    marks_futures: bool = False  # the book marks some options as being on futures
    marks_stocks: bool = False  # and not all of them
    on_forwards: bool = False  # the spot of an option on a coin is its expiry's forward
    coin_price: str | None = None  # the column that turns premiums in a coin into money
    sizes: Sizes | None = None
    us_broker: bool = False
    us_listed: bool = False  # every option is known to be, so a value gives its mark
    holds_shares: bool = False
    reference_columns: dict[str, str] = field(default_factory=dict)  # for the cross-checks
    vol_unit_error: BookError | None = None  # raised unless the quotes show the vols' unit
    ordinary_vols: bool = False  # some vols are not tiny, so a zero may mean a missing vol
    given: Spots = field(default_factory=Spots)  # by --spots
    of_shares: Spots = field(default_factory=Spots)
    share_names: dict[str, str] = field(default_factory=dict)  # BRK.B, for the root BRKB

    @property
    def has_own_vols(self) -> bool:
        """Whether the vols are the user's. Any others are a vendor's, and yield to the quotes."""
        settings, column = self.reader.settings, self.reader.columns.get("vol", "")
        return "vol" in self.constants or bool(settings.columns.get("vol")) or key(column) == "vol"

    @property
    def implies_vols(self) -> bool:
        """Whether vols come from the quotes, other than where the user's own are blank."""
        by_default = "vol" in self.needs and self.has_quotes and not self.has_own_vols
        return by_default or "quotes" in self.needs

    @property
    def has_quotes(self) -> bool:
        """Whether vols can be implied. A value gives a mark, once the multiplier is known."""
        have = {*self.reader.columns, *self.constants, *(["multiplier"] * self.us_listed)}
        either = ({"price"}, {"last"}, {"bid", "ask"}, {"value", "quantity", "multiplier"})
        return any(fields <= have for fields in either)

    def kinds(self, rows: pl.DataFrame) -> pl.Series:
        return kinds_of(self.reader, rows, self.skip_lots).replace(FUTURES_OPTION, None)
