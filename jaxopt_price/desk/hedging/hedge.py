"""Read a book and a chain, and hedge each of the book's underlyings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...books.book import Book
from ...books.contracts.context import Context, telling
from ...books.contracts.written import as_dates, written_terms
from ...books.parsing.units import typed_number
from ...books.vendors.listings import LISTINGS
from ...tables.dates import DAYS_A_YEAR, as_datetimes
from ...tables.messages import BookError, NoResultError, listed, log, quoted
from ...timekeeping.instants import as_moment, to_local
from ..batches.pricer import Pricer
from ..jobs import Job, whole
from ..opening import open_beside
from ..risk.holdings import FAILED, UNNAMED, Held, held, specials
from ..values.valuation import GREEKS
from .choice import Problem, cheapest

# The least spread that an option is taken to have, for each unit, so that none trades for nothing.
_LEAST_SPREAD = 1e-5
# No leg is larger than this many times all the contracts that the book holds in the underlying.
_LARGEST = 10


class Wanted(NamedTuple):
    """The keywords of `hedge` that describe the hedge."""

    flatten: Sequence[str] | str
    tolerance: float | str
    max_legs: int
    share_spread: float | str
    shares: bool

    def checked(self) -> "Wanted":
        text = self.flatten if isinstance(self.flatten, str) else ",".join(self.flatten)
        names = [*dict.fromkeys(text.lower().replace(",", " ").split())]
        if not names or {*names} - {*GREEKS}:
            raise BookError(f"cannot flatten {quoted(text)}: --flatten takes {', '.join(GREEKS)}")
        tolerance = typed_number("tolerance", self.tolerance, 0.99)
        spread = typed_number("share_spread", self.share_spread)
        if not 0 < tolerance < 1 or self.max_legs < 0 or spread < 0:
            raise BookError(
                "--tolerance must lie between 0% and 100%, and --max-legs and --share-spread "
                "must not be negative"
            )
        return Wanted(names, tolerance, self.max_legs, spread, self.shares)


class Hedge(NamedTuple):
    trades: pl.DataFrame
    # Each `underlying` and `greek`, `before` and `after`, and a `status` if it is to be flattened.
    greeks: pl.DataFrame

    @property
    def is_flat(self) -> bool:
        return (self.greeks["status"] == "ok").all()


def _on_offer(pricer: Pricer, names: list[str], contracts: pl.DataFrame) -> Held:
    """Value the plain options on these underlyings that can be both bought and sold."""
    quoted = (pl.col("bid") > 0) & (pl.col("ask") >= pl.col("bid")) & (pl.col("expiry") > 0)
    plain = (pl.col("ratio") == 1) & pl.col("underlying").fill_null(UNNAMED).is_in(names)
    return held(pricer, contracts.filter(quoted & plain))


def _offers(book: Book, context: Context, source: Any, rows: pl.DataFrame) -> pl.DataFrame:
    needs, own = ["vol", "quotes", "positions"], {"columns": {"quantity": "", "direction": ""}}
    chain = open_beside(book, context, source, needs, **own)
    if len(days := chain.quote_days()) > 1:
        if (today := rows["date"].floor().max()) not in days:
            raise BookError(
                f"{chain.table.name} has several dates, and not the book's: pass --date"
            )
        chain = open_beside(book, context, source, needs, **own, on=as_moment(today))  # type: ignore[arg-type]
    if not {"bid", "ask"} <= chain.schema.reader.columns.keys():
        raise BookError(f"{chain.table.name} has no bids and asks, which give a hedge's cost")
    names = rows["underlying"].unique().to_list()
    offers = pl.concat((x.rows for _, x in Job(chain, None).run(_on_offer, names)), how="diagonal")
    context.check_date(offers, chain.table.name)
    return offers.filter(~FAILED & (pl.col("vol") > 0))


def _stock(name: str, rows: pl.DataFrame, wanted: Wanted) -> pl.DataFrame:
    """The underlying's shares as a row on offer, or no row for an index or a future."""
    is_index = name in LISTINGS and LISTINGS[name].european
    can = wanted.shares and not is_index and not rows["future"].any()
    first = rows.sort("share", descending=True).head(can)
    return first.select(
        *("underlying", "date", "instant", "spot"),
        *(pl.lit(float(x == "delta")).alias(f"model_{x}") for x in GREEKS),
        share=True,
        multiplier=1.0,
        bid=pl.col("spot") + specials(first) - float(wanted.share_spread) / 2,
        ask=pl.col("spot") + specials(first) + float(wanted.share_spread) / 2,
    ).head(len(first))


def _hedged(name: str, rows: pl.DataFrame, offers: pl.DataFrame, wanted: Wanted) -> Hedge:
    columns, chosen = [f"model_{x}" for x in GREEKS], np.isin(GREEKS, wanted.flatten)
    table = pl.DataFrame({"underlying": name, "greek": GREEKS})
    if rows["status"].count() or rows["currency"].drop_nulls().n_unique() > 1:
        cause = next(iter(rows["status"].drop_nulls()), "it is held in several currencies")
        return Hedge(
            offers.clear(),
            table.with_columns(status=pl.lit(f"the book's Greeks are unknown: {cause}")),
        )
    offers = pl.concat([offers, _stock(name, rows, wanted)], how="diagonal")
    before = rows["position"].to_numpy() @ rows.select(columns).to_numpy()
    size, is_leg = offers["multiplier"].to_numpy(), ~offers["share"].to_numpy()
    greeks = offers.select(columns).to_numpy().T * size
    spreads = (offers["ask"] - offers["bid"]).to_numpy() * size / 2
    # A Greek that is small already need not be made smaller than whole contracts allow.
    typical = np.median(abs(greeks[:, is_leg]), axis=1) if is_leg.any() else 0
    bands = np.maximum(float(wanted.tolerance) * np.maximum(abs(before), typical), 1e-9)
    if not is_leg.all():
        bands[GREEKS.index("delta")] = 0.5
    most = np.ceil(_LARGEST * np.maximum(rows["position"].abs().sum() / size, 1))
    most[~is_leg] += wanted.max_legs * np.max(most * size * is_leg, initial=0)
    costs = np.maximum(spreads, _LEAST_SPREAD * size)
    scaled = (before / bands)[chosen], (greeks / bands[:, None])[chosen]
    quantity = cheapest(Problem(*scaled, costs, most, is_leg, wanted.max_legs))
    after = before + greeks @ quantity
    cause = "the chain cannot flatten it" if is_leg.any() else "the chain quotes no option on it"
    status = np.where(abs(after) <= bands * (1 + 1e-4), "ok", cause)
    return Hedge(
        offers.with_columns(quantity=quantity, spread_cost=spreads * abs(quantity)).filter(
            quantity != 0
        ),
        table.with_columns(
            before=before, after=after, status=pl.Series(status).set(pl.Series(~chosen), None)
        ),
    )


def _as_book(trades: pl.DataFrame, book: Book) -> pl.DataFrame:
    """Write the trades with all that values them again as they were valued here."""
    zone, option, special = book.schema.reader.calendar.timezone, ~pl.col("share"), specials(trades)
    terms, columns = written_terms(trades), dict[str, Any]()
    if trades["instant"].count():
        ends = to_local(trades["instant"] + trades["expiry"] * DAYS_A_YEAR, zone)
        terms = terms.with_columns(expiry=as_datetimes(ends).dt.round("1s"))
        columns["date"] = as_datetimes(trades["date"])
    elif trades["date"].count():
        columns["date"] = as_dates(trades["date"])
    style = pl.when("european").then(pl.lit("european")).when(option).then(pl.lit("american"))
    columns |= {"exercise": style, "spot": pl.col("spot") + special}
    if trades["future"].any():
        columns["asset"] = pl.when("future").then(pl.lit("future")).otherwise(pl.lit("stock"))
    if not book.surface:
        columns["vol"] = pl.col("vol")
        if not special.sum():  # which would be taken into the yield a second time
            columns["dividend_yield"] = pl.col("dividend_yield")
    return trades.select(
        pl.col("underlying").replace(UNNAMED, None),
        *terms,
        "quantity",
        "multiplier",
        cost=pl.when(pl.col("quantity") > 0).then("ask").otherwise("bid"),
        spread_cost="spread_cost",
        **columns,
    )


def hedged(book: Book, source: Any, wanted: Wanted) -> Hedge:
    wanted, rows = wanted.checked(), whole(Job(book, None))
    if not rows["status"].has_nulls():
        raise NoResultError(f"no position has a value: {listed(rows['status'].unique().sort(), 3)}")
    context = Context([telling(rows.with_columns(pl.col("underlying").replace(UNNAMED, None)))])
    offers = _offers(book, context, source, rows)
    found = [
        _hedged(name, own, offers.filter(underlying=name), wanted)
        for (name,), own in rows.sort("underlying").partition_by("underlying", as_dict=True).items()
    ]
    blank = offers.clear().with_columns(quantity=pl.lit(0, pl.Int64), spread_cost=0.0)
    trades = _as_book(pl.concat([blank, *(x.trades for x in found)], how="diagonal"), book)
    numbers = pl.DataFrame(
        schema={
            "underlying": pl.String,
            "greek": pl.String,
            "before": pl.Float64,
            "after": pl.Float64,
        }
    )
    greeks = pl.concat([numbers, *(x.greeks for x in found)], how="diagonal")
    missed = greeks.filter(pl.col("status") != "ok").group_by(
        "underlying", "status", maintain_order=True
    )
    for name, status, names in missed.agg("greek").rows():
        log.warning(
            f"{name} is not flat in {', '.join(x for x in names if x in wanted.flatten)}: {status}"
        )
    return Hedge(trades, greeks)
