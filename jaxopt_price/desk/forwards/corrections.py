"""Find a book's corrections from its chunks, report them, and apply them to its rows."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from ...books.book import Book, Chunk
from ...books.vendors.listings import ON_FUTURES
from ...tables.messages import BookError, listed, log, quoted
from ...timekeeping.instants import as_moment
from ..batches.pricer import Pricer
from ..chains import map_chains
from .chains import FAR_OFF, Policy, judged
from .dividends import has_unknown
from .implied import by_chain, report_implied, with_moves
from .pairs import LINE, end, into_chains

_SHOWN = 5


def _spots_in_words(lines: pl.DataFrame, dated: bool = False) -> str:
    """Name the first few chains' given and implied spots."""
    chains = lines.unique("chain", keep="first", maintain_order=True)
    words = [
        f"{quoted(name)} " * bool(name)
        + (f"on {as_moment(date)} " if dated and date else "")
        + f"at {implied:.5g}"
        + (f", not {given:.7g}" if given else "")
        for name, date, given, implied in chains.select("underlying", "date", "spot", "new_spot")
        .head(_SHOWN)
        .rows()
    ]
    return "; ".join(words) + f"; and {len(chains) - _SHOWN:,} more" * (len(chains) > _SHOWN)


def _report(lines: pl.DataFrame, policy: Policy) -> None:
    def expiries(some: pl.DataFrame) -> str:
        count, total = (x.select("chain", "end").n_unique() for x in (some, lines))
        names = some["underlying"].drop_nulls().unique().sort()
        return f"{count:,} of {total:,} expiries" + f", in {listed(names, 5)}" * bool(len(names))

    dated = lines["date"].n_unique() > 1
    far = lines.filter(new_status=FAR_OFF)
    if len(far) == len(lines) and far["chain"].n_unique() == 1:
        raise BookError(
            FAR_OFF.replace("a spot", f"the underlying {_spots_in_words(far)}, which is")
        )
    moved = lines.filter(pl.col("new_spot").is_not_null() & pl.col("new_status").is_null())
    if len(spots := moved.filter(~pl.col("on_future"))):
        cause = ": the given spot is from another moment, or lacks a dividend before every expiry"
        cause *= not policy.imply_spots
        log.info(f"the options imply the spot {_spots_in_words(spots, dated)}{cause}")
    if len(futures := moved.filter("on_future")):
        log.info(f"implied the price of the future at {expiries(futures)}")
    if len(yields := lines.drop_nulls("new_yield")):
        log.info(f"implied the yield of {expiries(yields)} (see --dividend-yield)")


def _without_unknown(contracts: pl.DataFrame) -> pl.DataFrame:
    lacking = pl.when(has_unknown(contracts)).then(
        pl.lit("no call and put on one strike imply the dividends")
    )
    return contracts.with_columns(status=pl.coalesce("status", lacking))


class Corrections:
    """The spots, yields and statuses that a book's calls and puts give its rows."""

    def __init__(
        self,
        book: Book,
        pricer: Pricer,
        parts: Iterable[pl.DataFrame],
        client: Any = None,
        dropped: np.ndarray | None = None,
        spots_only: bool = False,
        keeps_forwards: bool = False,
    ) -> None:
        """`parts` are the `telling_rows` of the book's chunks, and `dropped` the numbers of
        the rows to leave out. Any events that are implied go into the book's clock.
        """
        settings = book.settings
        policy = Policy(
            typed_spots=settings.spot is not None or settings.spots is not None,
            typed_yields=settings.dividend_yield is not None,
            imply_spots=book.schema.implies_spots,
            imply_yields=book.implies_yields and not spots_only,
            spots_are_futures=settings.asset == "future" or "asset" in book.schema.reader.columns,
            spots_only=spots_only,
            keeps_forwards=keeps_forwards,
        )
        rows, self._lines = into_chains(parts, dropped), None
        paired = (pl.col("is_call").max() != pl.col("is_call").min()).over("chain", "end", "strike")
        needed = paired | pl.col("underlying").is_in(ON_FUTURES).fill_null(False)
        rows = rows.with_columns(
            needed=needed | policy.imply_spots | policy.imply_yields | book.implies_events
        )
        self._columns = ["dividend_yield"] * policy.imply_yields + ["spot"] * policy.imply_spots
        if len(rows := rows.filter(pl.col("needed").any().over("chain"))):
            rows = rows.with_columns(chain=pl.col("chain").rank("dense") - 1)
            found = map_chains(book, rows, partial(judged, pricer, policy), client)
            self._lines = lines = pl.concat((part for _, part in found), how="diagonal")
            _report(lines, policy)
            if lines["paired"].any() and (not policy.imply_yields or lines["new_spot"].count()):
                self._columns = ["dividend_yield", "spot"]
        self._shown = ["event_move"] * book.implies_events + [
            "next_dividend"
        ] * book.implies_dividends
        self.implied = by_chain(self._lines)
        if book.clock and book.implies_events:
            book.clock = with_moves(book.clock, self.implied)
        report_implied(book, self.implied)

    def applied(self, contracts: pl.DataFrame) -> pl.DataFrame:
        """Return the contracts with their corrections, kept as `new_spot` and `new_yield` too."""
        if self._lines is None:
            blank = pl.lit(None, pl.Float64)
            return _without_unknown(contracts.with_columns(new_spot=blank, new_yield=blank))
        keys = contracts.select(end() if name == "end" else name for name in LINE)
        found = keys.join(self._lines, LINE, "left", nulls_equal=True, maintain_order="left")
        ours = pl.col("open_forward") & pl.col("status").is_null()
        contracts = contracts.with_columns(
            pl.when(ours).then(x).alias(x.name)
            for x in found.select("new_spot", "new_yield", "new_status", "on_future")
        )
        if "new_amounts" in found:
            contracts = contracts.with_columns(
                dividend_amounts=pl.coalesce(found["new_amounts"], "dividend_amounts")
            )
        contracts = _without_unknown(contracts)
        good = pl.when(pl.col("new_status").is_null())
        return contracts.with_columns(
            new_spot=good.then("new_spot"),
            spot=pl.coalesce(good.then("new_spot"), "spot"),
            dividend_yield=pl.coalesce(
                pl.when("on_future").then(0.0), "new_yield", "dividend_yield"
            ),
            status=pl.coalesce("status", "new_status"),
            future=pl.coalesce("on_future", "future"),
        ).drop("new_status", "on_future")

    def labelled(self, result: tuple[Chunk, pl.DataFrame]) -> tuple[Chunk, pl.DataFrame]:
        """Put what was implied in front of a chunk's results."""
        chunk, added = result
        contracts = chunk.contracts
        spot = contracts["new_spot"] + contracts.get_column("special", default=0)
        found = {"dividend_yield": contracts["new_yield"], "spot": spot}
        own = [found[name].alias(f"model_{name}") for name in self._columns]
        if self._shown:
            keys = contracts.select("underlying", day=pl.col("date").floor())
            figures = keys.join(
                self.implied, keys.columns, "left", nulls_equal=True, maintain_order="left"
            )
            own += [figures[name].alias(f"model_{name}") for name in self._shown]
        return chunk, pl.DataFrame([*own, *added])
