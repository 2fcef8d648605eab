"""Find the later market of each of a book's positions: in a later export, or on a surface."""

import polars as pl

from ...books.book import Book
from ...books.contracts.exotics import are_exotic, exotic_terms
from ...books.contracts.rows import NO_SPOT
from ...books.contracts.written import expiry_day
from ...tables.cells import nulls
from ...tables.messages import listed, log
from ..risk.holdings import FAILED, UNNAMED, specials
from .ageing import LISTS, aged, still_due, with_payments

_MARKET = "^(spot|vol|parameter_.*|expiry|date|instant|rate|dividend_yield|status|dividend_.*s)$"
_ABOVE_ANY_SPOT = 1e9
_EXPIRED = (pl.col("expiry") == 0) & ~pl.col("share")


def keyed(rows: pl.DataFrame, by_currency: bool) -> pl.DataFrame:
    """Add a `contract` that is the same on every date."""
    terms = [pl.col(x) for x in ("underlying", "share", "is_call", "european", "ratio")]
    terms += [pl.col("strike").round(6), expiry_day(), *[pl.col("currency")] * by_currency]
    texts = (x.cast(pl.String).fill_null("") for x in terms)
    contract = pl.concat_str(texts, separator="|")
    if names := exotic_terms(rows):
        own = pl.concat_str((pl.col(x).cast(pl.String).fill_null("") for x in names), separator="|")
        contract += pl.when(are_exotic(rows)).then(own).otherwise(pl.lit(""))
    return rows.with_columns(contract=contract)


def with_hits(rows: pl.DataFrame, valued: pl.DataFrame) -> pl.DataFrame:
    """Make each hit in `valued` last, wherever the stock goes next. `rows` have the same `row`s."""
    if "knock" not in rows:
        return rows
    spot, side = pl.col("spot"), 2 * pl.col("is_call").cast(pl.Int8) - 1
    hit = pl.col("knock").is_not_null() & ~spot.is_between("lower_barrier", "upper_barrier", "none")
    waiting = pl.col("knock").eq_missing("in") & ~hit
    touched = (
        pl.col("payoff").is_not_null()
        & ~pl.col("european")
        & (side * (spot - pl.col("strike")) >= 0)
    )
    ended = (hit & pl.col("knock").eq_missing("out")) | (touched & ~waiting)
    fates = valued.filter(~FAILED).select("row", hit=hit, ended=ended, paid="model_price")
    rows = rows.join(fates, "row", "left", maintain_order="left")
    # What has ended is a knock-out that every spot has hit, whose rebate is what it paid.
    over = pl.when("ended")
    return rows.with_columns(
        knock=over.then(pl.lit("out")).when("hit").then(None).otherwise("knock"),
        lower_barrier=over.then(_ABOVE_ANY_SPOT).otherwise("lower_barrier"),
        upper_barrier=over.then(float("inf")).otherwise("upper_barrier"),
        rebate=over.then("paid").otherwise("rebate"),
    ).drop(fates.columns[1:])


def _spots_on(book: Book, rows: pl.DataFrame) -> pl.Series:
    """The spot on each row's date from --spots, or else from that day's surface."""
    rows = rows.select(pl.col("underlying").replace(UNNAMED, None), "date")
    given = book.schema.given.of("spot", rows["underlying"], rows["date"])
    return given.fill_null(book.surface.spots_on(rows)) if book.surface else given


def _settlements(book: Book, old: pl.DataFrame, new: pl.DataFrame) -> pl.Series:
    """The spot at the expiry of each option that has expired by the later date, if it is known."""
    days = (
        old.select(expiry_day())
        .to_series()
        .set(~new.select(_EXPIRED).to_series().fill_null(False), None)
    )
    days = book.schema.close.trading_days(days)
    known = _spots_on(book, old.with_columns(date=days)).set(days.is_null(), None)
    return old["spot"].zip_with((days <= old["date"].floor()).fill_null(False), known)


def _on_surface(book: Book, rows: pl.DataFrame) -> pl.DataFrame:
    """Give rows that have a spot the surface's vols and forwards. Expired ones need none."""
    assert book.surface
    bare = rows.drop(*LISTS, strict=False).with_columns(
        pl.col("underlying").replace(UNNAMED, None),
        dividend_yield=0.0,
        status=pl.coalesce("status", pl.when(_EXPIRED).then(pl.lit("expired"))),
    )
    found = book.surface.apply(book.clock.apply(bare) if book.clock else bare, book.schema)
    return found.with_columns(
        rows["underlying"],
        *(pl.when(_EXPIRED).then(rows[x]).otherwise(x).alias(x) for x in ("spot", "status")),
        *(
            pl.when(_EXPIRED).then(0.0).otherwise(x).alias(x)
            for x in ("vol", "rate", "dividend_yield")
        ),
    )


def on_day(book: Book, bare: pl.DataFrame, day: float) -> pl.DataFrame:
    """Return a book's `bare` contracts on a day, at the spots and vols of that day's surfaces."""
    rows = aged(bare, day, None)
    spot = _settlements(book, bare.with_columns(spot=_spots_on(book, bare)), rows)
    spot = spot.fill_null(_spots_on(book, rows))
    # The book's own spots, which are of one day, are not needed.
    unneeded = (pl.col("status") == NO_SPOT) | (pl.col("share") & pl.col("spot").is_nan())
    absent = pl.when(spot.is_null()).then(pl.lit("no surface of this underlying has this date"))
    status = pl.coalesce(pl.when(~unneeded.fill_null(False)).then("status"), absent)
    return _on_surface(book, rows.with_columns(spot=spot, status=status))


def _twins(old: pl.DataFrame, now: pl.DataFrame) -> pl.Series:
    """The position in `now` of each old row's contract. Lots of one contract pair off in order."""
    lot = pl.int_range(pl.len()).over("contract", "group")
    left, right = (x.select("contract", "group", lot=lot) for x in (old, now))
    twins = nulls(len(old), pl.UInt32)
    for keys in (left.columns, ["contract"]):
        firsts = right.with_row_index().unique(keys, keep="first")
        found = left.join(firsts, keys, "left", nulls_equal=True, maintain_order="left")
        twins = twins.fill_null(found["index"])
    return twins


def _nearest_moves(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    """How the market moved for the option, held on both dates, that is nearest in expiry.

    Among those of one expiry it is the nearest to the money, whose vol is the surest.
    """
    rows = old.select("underlying", "expiry", "strike").with_row_index()
    moves = rows.drop("index", "strike").with_columns(
        spot=new["spot"] / old["spot"],
        vol=pl.when((new["vol"] > 0) & (old["vol"] > 0)).then(new["vol"] / old["vol"]),
        rate=new["rate"] - old["rate"],
        distance=(old["strike"] - old["spot"]).abs(),
        theirs="expiry",
    )
    moves = moves.filter(pl.col("spot").is_finite() & (new["expiry"] > 0) & new["status"].is_null())
    best = moves.sort(pl.col("vol").is_null(), "distance").unique(
        ["underlying", "expiry"], keep="first"
    )
    return (
        rows.with_columns(pl.col("expiry").fill_null(0))
        .sort("expiry")
        .join_asof(
            best.sort("expiry"),
            on="expiry",
            by="underlying",
            strategy="nearest",
            check_sortedness=False,
        )
        .sort("index")
    )


def _closed(
    book: Book, old: pl.DataFrame, rows: pl.DataFrame, now: pl.DataFrame, held: pl.DataFrame
) -> pl.DataFrame:
    """Give the aged `rows` a later market, as if the later export had no mark for any of them."""
    near = _nearest_moves(old, held)
    stocks = now.with_columns(spot=now["spot"] + specials(now)).filter(
        pl.col("spot").is_finite() & ~pl.col("future").fill_null(False)
    )
    stocks = stocks.sort("share", descending=True).unique("underlying", keep="first")
    stock = rows.select("underlying").join(stocks, "underlying", "left", maintain_order="left")[
        "spot"
    ]
    # Each expiry may be on a future of its own.
    future = old["future"].fill_null(False)
    moved = pl.when(~old["share"] & (~future | (near["theirs"] == old["expiry"]))).then(
        near["spot"]
    )
    spot = pl.coalesce(
        _settlements(book, old, rows),
        moved * old["spot"],
        pl.when(~future).then(stock),
        _spots_on(book, rows),
    )
    fault = pl.when(spot.is_null() | (specials(old) > 0)).then(
        pl.lit("closed, and its spot on the later date is unknown: pass --spots with both dates")
    )
    rows = rows.with_columns(spot=spot, status=pl.coalesce("status", fault))
    if book.surface:
        return _on_surface(book, rows)
    due = still_due(old, rows, book).drop_nulls("left").with_columns(time="left")
    return with_payments(rows, due).with_columns(
        vol=old["vol"] * near["vol"].fill_null(1), rate=old["rate"] + near["rate"].fill_null(0)
    )


def _exercised(
    old: pl.DataFrame, new: pl.DataFrame, now: pl.DataFrame, gone: pl.Series
) -> pl.Series:
    """The options that are gone early and in the money, with their shares delivered."""
    side = 2 * old["is_call"].cast(pl.Float64) - 1
    paying = (side * (new["spot"] - old["strike"]) > 0) | (
        (side * (old["spot"] - old["strike"]) > 0) & (new["expiry"] > 0)
    )
    taken = (gone & paying & ~are_exotic(old) & ~old["european"] & ~old["future"]).fill_null(False)
    expected = pl.when("share").then("position").when(taken).then(pl.col("position") * side)
    shares = pl.concat(
        [
            old.select("underlying", position=-expected),
            now.filter("share").select("underlying", "position"),
        ]
    )
    sums = shares.group_by("underlying").sum()
    agree = sums.filter(pl.col("position").abs() < 1e-6)["underlying"].implode()
    # A spread that was simply closed delivers nothing on balance.
    delivers = old.with_columns(position=old["position"] * side * taken.cast(pl.Float64)).select(
        pl.sum("position").over("underlying") != 0
    )
    return taken & (new["expiry"] > 0) & old["underlying"].is_in(agree) & delivers.to_series()


def in_export(
    book: Book, old: pl.DataFrame, later: pl.DataFrame, now: pl.DataFrame
) -> pl.DataFrame:
    """Return the `old` rows, aged to `later`, in the market of `now`, a later `book`'s rows."""
    twins = _twins(old, now)
    gone, own = twins.is_null(), now.select(pl.col(_MARKET).gather(twins))
    held = old.drop(*LISTS, strict=False).with_columns(own)
    closed = _closed(book, old, later, now, held)
    both = pl.concat([held, closed], how="diagonal_relaxed")
    new = both[pl.int_range(len(old), eager=True) + len(old) * gone.cast(pl.Int64)]
    new = new.with_columns(exercised=_exercised(old, new, now, gone))
    unmarked = new.filter(gone & (pl.col("expiry") > 0) & ~FAILED & ~pl.col("exercised"))
    if len(unmarked) and not book.surface and book.settings.vol is None:
        log.warning(
            f"closed options have no later mark (rows {listed(unmarked['row'], 10)}): each one's "
            "vol "
            "moves as that of the nearest option that is still held, or else stays; --surface "
            "gives theirs"
        )
    if exercised := new.filter("exercised")["row"].to_list():
        log.info(f"the shares show that these rows were exercised: {listed(exercised, 10)}")
    return new
