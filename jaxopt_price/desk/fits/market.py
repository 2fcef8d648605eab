"""Fit a book of quotes: one chain with a detailed report, or every chain with a summary."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from ...books.book import Book
from ...calibration.batching import Groups
from ...calibration.contradictions import CONTRADICTS
from ...calibration.dynamics import Dynamics
from ...calibration.errors import SurfaceError
from ...calibration.fit_status import OK, fit_statuses
from ...calibration.ranges import ranges
from ...calibration.report import SurfaceFit, only_fit
from ...calibration.summary import TABLE_DAYS, delta_table, event_figures, figures
from ...calibration.surface import VolSurface
from ...calibration.surfaces import Surfaces
from ...tables.messages import BookError, NoResultError, listed, log
from ...timekeeping.instants import as_moment
from ..batches.pricer import Pricer
from ..chains import Progress, map_chains, quoted_rows
from ..forwards.corrections import Corrections
from ..forwards.events import COLUMNS
from ..forwards.implied import by_chain
from ..forwards.pairs import telling_rows
from ..forwards.stale import compared_rows, stale_rows, without_stale
from ..values.valuation import value_contracts
from .fitter import Fitter


@dataclass(frozen=True)
class MarketFit:
    """The result of `fit_market`.

    Attributes:
        report: A frame with a row for each underlying and date. It has the `underlying`, `date`,
            `status` and `spot`, the numbers of fitted `expiries` and of out-of-the-money `quotes`
            with a bid, and the share of those repriced `inside` their spreads. Then come decimals
            that summarise the surface: at-the-money vols from `atm_vol_30d` to `atm_vol_365d`,
            `skew_30d` (the 25-delta put's vol less the call's), `variance_vol_30d` (a variance
            swap's vol), `yield_30d` and `yield_365d`. These are null beyond the last expiry, and
            if the status is not "ok". The [reference](output-columns.md#calibrate-by-chain) lists
            the further columns: the next event and dividend, and the ranges that the spreads allow.
        surfaces: The surface of each row whose status is "ok".
    """

    report: Any
    surfaces: Surfaces


class Chains(NamedTuple):
    """A book, its `quoted_rows`, and the `Fitter` that is to fit them."""

    book: Book
    fitter: Fitter
    rows: pl.DataFrame
    implied: pl.DataFrame  # the events and dividends, from `by_chain`


def _priced_vols(book: Book, fitter: Fitter) -> pl.DataFrame:
    """Give a table of vols the prices of European options, which have no premium to take out."""
    log.info("the chain has vols and no prices: they are fitted at the given forwards")
    rows = fitter.with_zero_rates(book.contracts()).with_columns(european=True)
    if not book.schema.reader.columns.keys() & {"type", "is_call", "symbol", "description"}:
        rows = rows.with_columns(is_call=pl.col("strike") >= pl.col("spot"))
    values = value_contracts(replace(Pricer.of(book), curve=None), rows)
    return rows.with_columns(
        price=values["model_price"], status=values["status"].replace("ok", None)
    )


def read_chains(book: Book, model: str, given_forwards: bool, underlying: str | None) -> Chains:
    """Read the chains, each at the spot that its options imply if that is not the given one."""
    schema, of_vols = book.schema, "vol" in book.schema.needs
    fitter = Fitter.of(book, model, given_forwards or of_vols)
    rows = quoted_rows(_priced_vols(book, fitter) if of_vols else book.contracts(), underlying)
    rows = rows.with_columns(recorded_spot="spot").with_row_index("row")
    rows = without_stale(rows, stale := stale_rows([compared_rows(rows)]))
    if len(stale):
        log.warning(f"left out {len(stale):,} quotes, each of which {CONTRADICTS}")
    implies = schema.implies_spots or book.implies_events or book.implies_dividends
    if (given_forwards or of_vols) and not implies:
        return Chains(
            book, fitter, rows.with_columns(recorded_spot=pl.lit(None, pl.Float64)), by_chain(None)
        )
    # These rates and this pricer need the programs that the fit will.
    flat, pricer = (
        fitter.with_zero_rates(rows),
        replace(Pricer.of(book), curve=None, is_large=False),
    )
    parts = [telling_rows(flat, schema.implies_spots)]
    found = Corrections(book, pricer, parts, spots_only=True, keeps_forwards=given_forwards)
    rows, recorded = (
        found.applied(rows),
        pl.when(pl.col("new_spot").is_not_null()).then("recorded_spot"),
    )
    return Chains(
        book,
        replace(fitter, clock=book.clock),
        rows.with_columns(recorded_spot=recorded),
        found.implied,
    )


def _warn_of_fit(fit: SurfaceFit, status: str, given_forwards: bool) -> None:
    if not given_forwards and all(x.source != "implied" for x in fit.expiries):
        log.warning(
            "no call and put on one strike imply a forward: using the given yield and dividends"
        )
    if thin := [f"{x.expiry:.4g}" for x in fit.expiries if not x.fitted]:
        log.warning(f"too few quotes to fit the expiries in {', '.join(thin)} years")
    if dynamics := Dynamics.of(fit.surface):
        from ...calibration.heston_search import at_bounds

        if stuck := at_bounds(dynamics):
            log.warning(f"the search ended at its bound on {', '.join(stuck)}")
    if status != OK:
        log.warning(status)


def why_several(rows: pl.DataFrame) -> str | None:
    """If the rows hold several chains, return a message that says how to pick one."""
    usable = rows.filter(pl.col("status").is_null()).select("underlying", "day").unique()
    names, days = (x.unique().sort() for x in usable)
    if len(names) > 1:
        return (
            f"a chain has one underlying, and this has {listed(names, 4)}: choose with --underlying"
        )
    if len(days) > 1:
        dates = listed(map(as_moment, days), 4)
        return f"a chain has one date, and this has {dates}: choose with --on"
    return None


def fit_one(chains: Chains) -> tuple[SurfaceFit, str]:
    """Fit the only chain, and give its status. Raises `BookError` unless there is one fit."""
    _, fitter, rows, _ = chains
    if several := why_several(rows):
        raise BookError(several)
    if rows["status"].null_count() == 0:
        raise NoResultError(f"the chain has no usable quote: {rows['status'].mode().min()!s}")
    fits = fitter.fit(rows.filter(pl.col("status").is_null()))[1]
    try:
        fit = only_fit(fits, (rows["status"] == CONTRADICTS).sum())
    except SurfaceError as error:
        raise NoResultError(str(error)) from None
    kept = fitter.given_forwards or fit.surface.is_future
    _warn_of_fit(fit, status := fit_statuses(fits, fitter.model).status[0], kept)
    return fit, status


def summarised(fitter: Fitter, rows: pl.DataFrame) -> tuple[pl.DataFrame, list[VolSurface]]:
    """Fit whole chains. Return their summary, and the surfaces whose status is ok."""
    chains, fits = fitter.fit(rows)
    status, quotes, inside, inside_all = fit_statuses(fits, fitter.model)
    good = [x if own == OK else None for x, own in zip(fits.surfaces, status, strict=True)]
    days = pl.Series([x.date for x in chains], dtype=pl.Float64).floor()
    columns = {
        "underlying": pl.Series([x.underlying for x in chains], dtype=pl.String),
        "date": days.cast(pl.Int32).cast(pl.Date),
        "status": status,
        "spot": pl.Series([x.spot for x in chains], dtype=pl.Float64),
        "expiries": [0 if x is None else len(x.times) for x in fits.surfaces],
        "quotes": quotes,
        "inside": inside,
        **(found := figures(good)),
        **event_figures(good, found["atm_vol_30d"]),
        "inside_all": inside_all,
        "left_out": rows.group_by("chain")
        .agg((pl.col("status") == CONTRADICTS).sum())
        .sort("chain")["status"]
        .cast(pl.Int64),
        **ranges(fits, found),
        "implied": Groups(fits.listed.chain, len(chains)).any(fits.sources == "implied"),
        "future": [x.is_future for x in fits.stocks.each],
    }
    return pl.DataFrame(columns, nan_to_null=True), [x for x in good if x is not None]


def _with_ranges(report: pl.DataFrame, implied: pl.DataFrame) -> pl.DataFrame:
    """Add the ranges of the events and the dividends that were implied."""
    keys = report.select("underlying", day=pl.col("date").cast(pl.Float64))
    own = keys.join(implied, keys.columns, "left", nulls_equal=True, maintain_order="left")
    paid, width = pl.col("next_dividend"), own["dividend_width"]
    # What a dividend may be off by, the yield up to 30 days may make up for.
    doubt = (pl.col("dividend_share") * width).fill_null(0)
    return report.with_columns(
        pl.col("yield_30d_low") - doubt,
        pl.col("yield_30d_high") + doubt,
        *(pl.when(pl.col("event_move").is_not_null()).then(own[x]).alias(x) for x in COLUMNS[2:]),
        next_dividend_low=(paid - width).clip(0),
        next_dividend_high=paid + width,
    ).drop("dividend_share")


def fit_all(chains: Chains, client: Any = None, progress: Progress | None = None) -> MarketFit:
    """Fit every chain. `client` is a Dask client or a scheduler's address."""
    book, fitter, rows, implied = chains
    reports, surfaces, done = [], [], 0
    for count, (report, own) in map_chains(book, rows, partial(summarised, fitter), client):
        reports.append(report)
        surfaces += own
        done += count
        if progress:
            progress(done / len(rows), count)
    report = pl.concat(reports)
    if not fitter.given_forwards:
        free = report.filter(status=OK, future=False)
        if len(given := free.filter(implied=False)):
            names = listed(given["underlying"].drop_nulls().unique().sort(), 5)
            log.warning(
                f"in {len(given):,} of the chains no call and put on one strike imply a forward: "
                f"using the given yield and dividends{f' for {names}' * bool(names)}"
            )
    return MarketFit(_with_ranges(report.drop("implied", "future"), implied), Surfaces(surfaces))


def by_delta(surfaces: Surfaces) -> pl.DataFrame:
    """Return every surface's `delta_table`, after its `underlying` and `date`."""
    chain, columns = delta_table([*surfaces.values()], TABLE_DAYS)
    names = pl.DataFrame([*surfaces], {"underlying": pl.String, "date": pl.Date}, orient="row")
    return names[chain].hstack(pl.DataFrame(columns, nan_to_null=True))
