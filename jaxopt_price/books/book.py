"""An opened book: its rows as they will be written out, and the contracts that they describe."""

import functools
import itertools
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl

from ..tables.messages import BookError, log
from ..tables.reading import open_table
from ..tables.table import BLOCK_ROWS, PLACE, SECOND, Block, visible
from .checks.ambiguities import check_not_orders, check_other_tables, check_unambiguous
from .checks.assumptions import report
from .checks.cross_checks import check_reading, infer_vol_unit
from .checks.missing_fields import check_complete
from .checks.outcomes import Outcomes
from .checks.spread import Spread
from .columns.infer_schema import infer_schema
from .columns.instruments import QUOTE, SHARE
from .columns.schema import SAMPLE_ROWS, Schema
from .contracts.adjustments import as_written, with_lowered_strikes
from .contracts.amounts import discounted
from .contracts.clock_settings import book_clock, with_calendar
from .contracts.context import Context
from .contracts.normalise import normalise
from .contracts.quote_day import quote_day, quote_days, quoted_on
from .contracts.rows import Rows
from .contracts.shares import read_shares
from .contracts.times import valuations, with_last_exercise_times
from .contracts.written import group_column, groups
from .layouts.dividers import Skipped, data_blocks, has_sides_as_headings, with_sides
from .layouts.lots import LotColumns, lot_columns, with_lots
from .layouts.outline import outline_columns, under_headings
from .layouts.records import record_finder
from .layouts.sections import positions_in
from .layouts.sides import Pair, side_by_side, stacked_columns, unstack
from .layouts.sums import has_sums, with_sums
from .layouts.titles import read_titles
from .parsing.vocabulary import header_score, with_names
from .settings import DividendModel, Settings, is_implied
from .side_tables.curve import Curve
from .side_tables.dividends import Schedule, by_contract
from .side_tables.spots import read_spots
from .vendors.headers import BOOK_NAMES
from .vendors.listings import ON_FUTURES


class Chunk(NamedTuple):
    rows: pl.DataFrame
    contracts: pl.DataFrame
    done: float  # the share of the book that is read
    origins: pl.DataFrame  # each row's `PLACE` in a data frame, and whether it is a `SECOND`


class Fitted(Protocol):
    """The source of a book's vols and forwards, in place of its own columns."""

    surfaces: list[Any]  # each has an `underlying` and a `clock`
    curve: tuple[np.ndarray, np.ndarray] | None  # the book's, which it takes over
    dividend_model: DividendModel
    dynamics: str
    local_markets: Any
    rule: str  # how its smile moves with the spot, in words
    shocks: Any  # moves in the spot, at which to look up `shocked_vols` if the smile moves too

    def with_asset(self, settings: Settings) -> Settings: ...
    def complete(self, schema: Schema) -> None: ...
    def apply(self, contracts: pl.DataFrame, schema: Schema) -> pl.DataFrame: ...
    def spots_on(self, contracts: pl.DataFrame) -> pl.Series: ...
    def dividends_of(self, contracts: pl.DataFrame, schema: Schema) -> pl.DataFrame: ...
    def labelled(self, result: tuple[Any, pl.DataFrame]) -> tuple[Any, pl.DataFrame]: ...


class Book:
    """Reads a path, a data frame or parsed JSON as contracts, one chunk at a time.

    `needs` says what the job requires: any of "vol", "quotes", "positions" and "costs". With
    "smile", vols will do in place of quotes. Positions are summed `by` a column, if one is named. A
    `context` gives what the book itself leaves out.

    The contracts have these columns, in float64 and plain units:

    - `underlying`, `is_call`, `european`, `future`, `spot`, `strike`, and `expiry` in years.
    - `dividend_yield`, which is zero for a future.
    - `share`: true if the row holds the underlying itself. It then has only a spot and a position.
    - `rate`, which is null if the book has a `curve` (a pair of times and zero rates).
    - `date`: the valuation as a local time in days since 1970, or null if the book has none.
    - `instant`: the same in UTC, or null if the valuation has no time of day.
    - `vol`, if "vol" is needed. A book with quotes also has `from_quotes`, which is true where the
      vol is to be implied, `suspect`, where it may be a placeholder, and `bid`, `ask` and `price`
      at least in such rows.
    - If the quotes have a say in the forwards: `open_forward` and `open_yield`, where they may
      change those, and `listed`, where the option is known not to be on a future.
    - For "positions": `position`, the signed quantity times the `multiplier`, `currency`, and
      `group`, the text of the column `by`.
    - `cost`, as it is written, if "costs" are needed.
    - Whichever of `bid`, `ask` and `price` the book has, if "quotes" is needed. Blanks are null.
    - The lists `dividend_times` and `dividend_amounts`, if the book has dividends. They are null
      where none falls within the contract's life. Proportional dividends add `dividend_fractions`.
    - `last_exercise`, if advice on exercise is wanted: the years to the last close before the
      first ex-date.
    - `trading_years` to expiry, if the book has a `clock`.
    - `forward`, if it has a surface. For a smile's Greeks there are also `vol_slope` and
      `vol_curvature`, the first two derivatives of the vol with respect to the spot.
    - `shocked_vols`, under --sticky moneyness: the vol at each of the surface's `shocks`.
    - `parameter_v0` and so on, if the surface is that of a fitted model.
    - `ratio`: the shares that an adjusted option delivers for each unit. It is given as that many
      plain options, so its results are to be multiplied by this.
    - `special`, if some dividends lower the strikes: the part of them in each contract's life,
      which is already taken off its spot and its strike.
    - The `TERMS` of `contracts.exotics`, if the book has barriers or payoffs. On a surface with no
      model, such rows have its number in `parameter_surface`, and its spot in `parameter_spot`.
    - `status`: null, or the reason why the row cannot be read or is set aside.
    """

    def __init__(
        self,
        source: Any,
        settings: Settings,
        needs: Collection[str] = (),
        surface: Fitted | None = None,
        by: str | None = None,
        context: Context | None = None,
    ) -> None:
        self.implies_yields, implies_spots = map(
            is_implied, (settings.dividend_yield, settings.spot)
        )
        settings = replace(settings, dividend_yield=None) if self.implies_yields else settings
        settings = replace(settings, spot=None) if implies_spots else settings
        self.surface, self.needs, fitted = surface, needs, None
        if surface:
            fitted, settings = surface.surfaces, surface.with_asset(settings)
            needs = set(needs) - {"vol"}
        self.settings = settings = with_calendar(settings, fitted)
        score = header_score(BOOK_NAMES, settings.columns.values())
        records = record_finder(with_names(BOOK_NAMES, settings.columns))
        table = open_table(source, score, records, settings.encoding, settings.sheet)
        self.table = table = positions_in(table, score, None if table.sheet else settings.sheet)
        check_other_tables(table, needs)
        self._on: float | None = None
        first, skipped = self._lay_out()
        self.first_rows = len(first)  # this tells a single chain from a whole market
        sample = first.head(SAMPLE_ROWS)
        self.columns = visible(sample).columns
        self.by = by if by is None or context else group_column(by, visible(sample))
        titles = read_titles(table.titles, skipped.notes)
        inferred = functools.partial(infer_schema, table, sample, self._rows, titles, skipped.units)
        self.schema = schema = inferred(needs, settings)
        if "smile" in needs and not schema.has_quotes:
            of_vols = inferred({"vol", "smile"}, settings)
            self.schema = schema = of_vols if "vol" in of_vols.reader.columns else schema
        if count := sum(any(map(str.strip, line)) for line in table.titles):
            schema.remarks.append(f"skipped {count} title line{'s' * (count > 1)} above the header")
        zone = schema.reader.calendar.timezone
        if settings.on is not None:
            self._on = quote_day(schema, table.name, self._rows)
            first = next(self._rows())
            sample = first.head(SAMPLE_ROWS)
        if settings.spots is not None:
            days = pl.concat(self._valuation_days()).drop_nulls().unique().to_list()
            schema.given = read_spots(settings, zone, schema.close, self._underlyings(first), days)
        if self._may_hold_shares(sample):
            read_shares(schema, self._rows())
        if context:
            context.complete(schema)
        if self.surface:
            self.surface.complete(schema)
        self._plan_forwards(sample, implies_spots)
        check_not_orders(schema, sample)
        check_complete(schema, sample, table.name)
        check_unambiguous(schema, sample)
        report(schema, sample, side_by_side=bool(self.pairs))

        self._schedule = None
        if settings.dividends is not None:
            self._schedule = Schedule(settings, zone, self._underlyings(first))
            if self._schedule.has_specials and (self.surface or implies_spots):
                raise BookError(
                    "special dividends lower the strikes, which cannot be done with --surface or "
                    "--spot implied: leave out the column 'special' of --dividends"
                )
            if "dividend_times" in schema.reader.columns:
                log.info("rows that list their own dividends keep them in place of --dividends")
        names = None if settings.events is None else self._underlyings(first)
        self.clock = book_clock(schema, names, fitted)
        self.implies_dividends = bool(self._schedule and self._schedule.has_unknown)
        self.implies_events = bool(self.clock and self.clock.implies_events)
        if (self.implies_dividends or self.implies_events) and not (
            schema.implies_vols and schema.implies_forwards
        ):
            what, column = (
                ("--dividends", "amount") if self.implies_dividends else ("--events", "move")
            )
            raise BookError(
                f"only a chain's quotes can imply {what}, and the vols here do not come from "
                f"quotes: give each row a number, in a column that is named {column}"
            )
        self.curve: tuple[np.ndarray, np.ndarray] | None = None
        if settings.curve is not None:
            self.curve = Curve(settings, zone).pillars(self._valuation_days())
        if schema.vol_unit_error:
            infer_vol_unit(schema, sample, normalise(schema, sample, self._schedule), self.curve)
        if self.surface:
            self.surface.curve, self.curve = self.curve, None

    def _plan_forwards(self, sample: pl.DataFrame, implies_spots: bool) -> None:
        """Decide whether the quotes have a say in the forwards. Raise if they must and cannot."""
        schema, settings = self.schema, self.settings
        read, unfit = Rows(schema, sample), None
        options = schema.kinds(sample).is_null()
        blanks = "vol" in read.columns and (options & ~read.reader.filled(sample, "vol")).any()
        quoted = schema.implies_vols or (schema.has_quotes and blanks)
        if self.surface:
            unfit = "a surface has its own forwards"
        elif settings.vol_model != "lognormal":
            unfit = "forwards are implied through lognormal vols, and not with --vol-model normal"
        elif not schema.has_quotes:
            unfit = "the book has no quotes"
        if implies_spots and (unfit or settings.spots is not None):
            raise BookError(f"cannot use --spot implied: {unfit or '--spots gives the spots'}")
        if self.implies_yields and (unfit or not quoted):
            cause = unfit or "the book's own vols go with a yield that you give"
            raise BookError(f"cannot use --dividend-yield implied: {cause}")
        schema.has_yields &= not self.implies_yields
        on_index = read.names.is_in(ON_FUTURES).any()
        schema.implies_spots = implies_spots
        schema.implies_forwards = (
            bool(quoted or on_index or implies_spots)
            and not self.surface
            and settings.vol_model == "lognormal"
        )

    def _lay_out(self) -> tuple[pl.DataFrame, Skipped]:
        """Detect the layout of the rows. Return the first block and what was skipped in it."""
        self.pairs: list[Pair] = []
        self._outline: tuple[str, str] | None = None
        self._lots: LotColumns | None = None
        self._sided = self._summed = False
        first = next(self._blocks(skipped := Skipped()))[0]
        self.pairs = side_by_side(self.table, first.head(SAMPLE_ROWS))
        if self.pairs:
            log.info("calls and puts are side by side: each gets a row of its own")
        else:
            self._outline = outline_columns(visible(first))
            self._lots = None if self._outline else lot_columns(visible(first))
            self._summed = not self._outline and has_sums(first)
            self._sided = not self._outline and has_sides_as_headings(first)
        if self.pairs or self._outline or self._lots or self._summed or self._sided:
            first = next(self._blocks(skipped := Skipped()))[0]
        return first, skipped

    def _may_hold_shares(self, sample: pl.DataFrame) -> bool:
        """Whether to scan the whole book for rows of shares.

        A scan is made if the sample has such rows, or if only they could give the spots.
        """
        schema = self.schema
        have = {*schema.reader.columns, *schema.constants}
        if "quantity" in have and not have & {"spot", "spot_bid"}:
            return True
        return schema.kinds(sample).is_in([SHARE, QUOTE]).any()

    def _underlyings(self, rows: pl.DataFrame) -> pl.Series | None:
        read = Rows(self.schema, rows)
        if not self.schema.underlying and read.symbols is None and "underlying" not in read.columns:
            return None
        return read.names.filter(self.schema.kinds(rows).is_null())

    def _valuation_days(self) -> Iterator[pl.Series]:
        """Yield the distinct valuation days of each block."""
        dated = "date" in self.schema.reader.columns
        for rows in itertools.islice(self._rows(), None if dated else 1):
            yield valuations(Rows(self.schema, rows)).local.floor().unique()

    def _blocks(self, skipped: Skipped) -> Iterator[Block]:
        blocks = self._laid_out(skipped)
        return (
            blocks if self._on is None else quoted_on(self.schema, self._on, blocks, skipped.counts)
        )

    def _laid_out(self, skipped: Skipped) -> Iterator[Block]:
        table = self.table
        blocks = data_blocks(table, skipped) if table.free_form or self.pairs else table.blocks()
        if self._outline:
            return under_headings(blocks, self._outline, skipped.counts)
        if self.pairs:
            return ((unstack(rows, table.header, self.pairs), done) for rows, done in blocks)
        blocks = with_sides(blocks) if self._sided else blocks
        blocks = with_sums(blocks) if self._summed else blocks
        return with_lots(blocks, self._lots) if self._lots else blocks

    def _rows(self) -> Iterator[pl.DataFrame]:
        return (rows for rows, _ in self._blocks(Skipped()))

    @property
    def sources(self) -> dict[str, tuple[int, int]]:
        """For each column of the book, its position in the table for a call and for a put."""
        stacked = stacked_columns(self.table.header, self.pairs)
        names = self.columns[-len(stacked) :]
        return {name: (x.call, x.put) for name, x in zip(names, stacked, strict=True)}

    def rows(self) -> Iterator[pl.DataFrame]:
        """Return the rows in blocks, without reading them as contracts."""
        return map(visible, self._rows())

    def held_names(self) -> pl.Series:
        """Return the underlyings of all the options and shares. A null is one that has no name."""
        schema = self.schema
        held = (x.filter(schema.kinds(x).fill_null(SHARE) == SHARE) for x in self._rows())
        return pl.concat(Rows(schema, x).names.unique() for x in held).unique().sort()

    def quote_days(self) -> list[float]:
        """Return the days on which the rows were quoted, in order."""
        days = pl.concat(quote_days(self.schema, x).unique() for x in self._rows())
        return days.drop_nulls().unique().sort().to_list()

    def dividends_of(self, contracts: pl.DataFrame) -> pl.DataFrame:
        """Return the lists of what the table or the surface pays in the lives of `contracts`."""
        if self.surface:
            return self.surface.dividends_of(contracts, self.schema)
        if self._schedule is None:
            return contracts.select("underlying")
        return by_contract(self._schedule.payments(contracts), contracts, self.schema.close)

    def _contracts(self, rows: pl.DataFrame, bare: bool) -> pl.DataFrame:
        contracts = normalise(self.schema, rows, self._schedule)
        contracts = discounted(self.schema, contracts, self.curve)
        contracts = with_lowered_strikes(contracts, self.curve)
        contracts = self.clock.apply(contracts) if self.clock else contracts
        contracts = (
            self.surface.apply(contracts, self.schema) if self.surface and not bare else contracts
        )
        if "positions" in self.schema.needs:
            contracts = contracts.with_columns(group=groups(self.by, rows, contracts))
        if "costs" in self.schema.needs:
            contracts = contracts.with_columns(cost=self.schema.reader.amounts(rows, "cost"))
        advised = "positions" in self.schema.needs or "exercise" in self.settings.additions
        return with_last_exercise_times(self.schema, contracts) if advised else contracts

    def chunks(
        self, size: int = BLOCK_ROWS, quietly: bool = False, bare: bool = False
    ) -> Iterator[Chunk]:
        """Yield the book in chunks of at most `size` rows. An empty book gives one empty chunk.

        The whole book is checked on the way, and notes on it are logged after the last chunk,
        unless `quietly` is set. Contracts that are `bare` have nothing yet from a surface.
        """
        size = self.settings.chunk_rows or size
        skipped, outcomes, before = Skipped(), Outcomes(), 0.0
        spread = Spread(self.schema)
        for number, (block, done) in enumerate(self._blocks(skipped)):
            count = max(len(block), 1)
            for start in range(0, count, size):
                rows = block.slice(start, size)
                reached = before + (done - before) * min(1, (start + size) / count)
                contracts = self._contracts(rows, bare)
                if not quietly:
                    spread.add(rows, contracts)
                    outcomes.add(contracts)
                    if not (number or start or self.surface or self.schema.implies_spots):
                        check_reading(self.schema, rows, as_written(contracts), self.curve)
                origins = rows.select(x for x in (PLACE, SECOND) if x in rows)
                yield Chunk(visible(rows), contracts, reached, origins)
            before = done
        if not quietly:
            outcomes.report(skipped.counts)

    def contracts(self) -> pl.DataFrame:
        """Return all the contracts at once, for work that needs whole chains."""
        return pl.concat(chunk.contracts for chunk in self.chunks())
