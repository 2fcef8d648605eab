"""Where each of a book's values comes from: a flag, a column, a symbol or a title."""

from collections.abc import Collection
from dataclasses import dataclass, field

import polars as pl

from ...tables.messages import BookError
from ...timekeeping.settlement import Settlement
from ..settings import Unit
from .instruments import FUTURES_OPTION, kinds_of
from .reader import Reader
from .sizes import Sizes
from .spots import Spots


@dataclass
class Schema:
    reader: Reader
    needs: Collection[str]
    constants: dict[str, float]  # by field, for every row that has no other source
    remarks: list[str]
    close: Settlement  # of contracts that are not listed otherwise
    expiry_time: float | None = None  # a fraction of the day, from the flag
    snapshot_time: float | None = None  # likewise, from the columns' names
    replaced_dates: str | None = None  # the column of dates, when --date takes its place
    midnight_is_a_time: bool = False
    units: dict[str, Unit | None] = field(default_factory=dict)
    underlying: str | None = None  # of the whole book
    first_expiry: str | None = None  # above the first divider, when dividers give the expiry
    strike_divisor: float = 1
    skip_lots: bool = False
    marks_futures: bool = False  # the book marks some options as being on futures
    futures_by_yield: bool = False  # those are priced as on stocks, at the user's yield
    coin_price: str | None = None  # the column that turns premiums in a coin into money
    sizes: Sizes | None = None
    reference_columns: dict[str, str] = field(default_factory=dict)  # for the cross-checks
    vol_unit_error: BookError | None = None  # raised unless the quotes show the vols' unit
    ordinary_vols: bool = False  # some vols are not tiny, so a zero may mean a missing vol
    given: Spots = field(default_factory=Spots)  # by --spots
    of_shares: Spots = field(default_factory=Spots)
    share_names: dict[str, str] = field(default_factory=dict)  # BRK.B, for the root BRKB

    @property
    def has_vols(self) -> bool:
        return "vol" in self.reader.columns or "vol" in self.constants

    @property
    def has_quotes(self) -> bool:
        """Whether vols can be implied. A value gives a mark, once the multiplier is known."""
        have = {*self.reader.columns, *self.constants}
        either = ({"price"}, {"last"}, {"bid", "ask"}, {"value", "quantity", "multiplier"})
        return any(fields <= have for fields in either)

    @property
    def takes_futures(self) -> bool:
        return self.reader.settings.asset == "future" or "asset" in self.reader.columns

    def kinds(self, rows: pl.DataFrame) -> pl.Series:
        kinds = kinds_of(self.reader, rows, self.skip_lots)
        priced = self.takes_futures or self.futures_by_yield
        return kinds.replace(FUTURES_OPTION, None) if priced else kinds
