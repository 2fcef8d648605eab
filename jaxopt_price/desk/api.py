"""Books as data frames."""

import contextlib
import difflib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Unpack

import polars as pl

from ..books.book import Book
from ..books.settings import SPOT_SHOCKS, VOL_SHOCKS, BookSettings, Settings
from ..tables.frames import is_pandas_or_arrow, like
from ..tables.messages import BookError, with_keywords
from . import jobs
from .results import extend_pandas_or_arrow, with_results
from .risk import RiskReport, combine, same_positions
from .scenarios import ScenarioGrid, Shocks

if TYPE_CHECKING:
    from ..calibration.report import SurfaceFit
    from .fits import Chains, MarketFit


@contextlib.contextmanager
def _in_python_terms() -> Iterator[None]:
    try:
        yield
    except BookError as error:
        error.args = (with_keywords(str(error)),)
        raise


def _check_keywords(function: Callable[..., Any], settings: BookSettings) -> None:
    """Raise a `TypeError` for an unknown keyword, naming the nearest that `function` takes."""
    known = BookSettings.__annotations__
    for name in settings:
        if name not in known:
            own = [x for x in inspect.signature(function).parameters if x != "settings"]
            near = difflib.get_close_matches(name.lower(), [*known, *own], 1)
            hint = f"did you mean {near[0]!r}?" if near else "BookSettings lists the keywords"
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}: {hint}"
            )


def _extend(
    frame: Any, job: Callable[[Book, Any], jobs.Results], need: str, client: Any, settings: Any
) -> Any:
    with _in_python_terms():
        book = Book(frame, Settings(**settings), [need])
        results = job(book, client)
        if is_pandas_or_arrow(frame):
            return extend_pandas_or_arrow(frame, book, results)
        return like(frame, pl.concat(rows for rows, _ in with_results(results)))


def price_book(frame: Any, *, client: Any = None, **settings: Unpack[BookSettings]) -> Any:
    """A book with `model_price`, its Greeks and a `status` added to every row.

    `frame` is a pandas or polars frame or an Arrow table, and the result is of the same kind; a
    path or parsed JSON gives a polars frame. Columns are found by meaning. `settings` are the
    command line's flags, such as `rate`, `date`, `dividends`, `surface`, `units` and `columns`.
    `client` is a Dask client, to run on its workers.

    A bad row gets a reason for its status. A book that cannot be read raises `BookError`.

    >>> import jaxopt_price as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["put", "put"], "strike": [100, -5], "vol": [0.2, 0.2]})
    >>> priced = jp.price_book(book.with_columns(expiry=1.0), spot=100, rate=0.05)
    >>> priced.select(pl.col("model_price").round(4), "status").rows()
    [(6.0904, 'ok'), (None, 'strike must be positive')]
    """
    _check_keywords(price_book, settings)
    return _extend(frame, jobs.prices, "vol", client, settings)


def implied_vol_book(frame: Any, *, client: Any = None, **settings: Unpack[BookSettings]) -> Any:
    """As `price_book`, with the vol `model_iv` implied from `price`, or else from `bid` and `ask`.

    Bids and asks also get `model_iv_bid` and `model_iv_ask`. The Greeks are at `model_iv`.
    With `dividend_yield="implied"` each underlying, date and expiry takes the yield at which its
    calls and puts agree, which is added as `model_dividend_yield`.

    >>> import jaxopt_price as jp, polars as pl
    >>> book = pl.DataFrame({"type": "put", "strike": 100, "bid": [6.04, 7], "ask": [6.14, 6]})
    >>> implied = jp.implied_vol_book(book.with_columns(expiry=1.0), spot=100, rate=0.05)
    >>> implied.select(pl.col("model_iv").round(4), "status").rows()
    [(0.2, 'ok'), (None, 'crossed quote')]
    """
    _check_keywords(implied_vol_book, settings)
    return _extend(frame, jobs.vols, "quotes", client, settings)


def risk_report(
    frame: Any,
    *,
    spot_shocks: Shocks = SPOT_SHOCKS,
    vol_shocks: Shocks = VOL_SHOCKS,
    rate_shocks: Shocks = (),
    days: Shocks = (),
    buckets: bool = False,
    client: Any = None,
    **settings: Unpack[BookSettings],
) -> RiskReport:
    """Value and Greeks by underlying, and profit under every combination of the shocks.

    Spot shocks are shares of the spot, vol and rate shocks are added, and `days` pass. Positions
    are `quantity` times `multiplier`. With `buckets`, the report's buckets are found in the same
    pass over the book, instead of on first use. The other arguments are those of `price_book`.

    >>> import jaxopt_price as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["put"], "strike": 100, "expiry": 1.0, "quantity": -10})
    >>> report = jp.risk_report(book, spot=100, rate=0.05, vol=0.2, multiplier=100)
    >>> report.positions.select("rows", "failed", pl.col("value", "delta").round()).row(-1)
    (1, 0, -6090.0, 411.0)
    """
    _check_keywords(risk_report, settings)
    with _in_python_terms():
        grid = ScenarioGrid.of(spot_shocks, vol_shocks, rate_shocks, days)
        book = Book(frame, Settings(**settings), ["vol", "positions"])
        report = combine(jobs.risks(book, grid, client, buckets))
    tables = [like(frame, table) for table in (*report, report.exercise)]
    later = functools.partial(_buckets_later, frame, book, client, report.positions)
    return RiskReport.of(*tables, like(frame, report.buckets) if buckets else later)  # type: ignore[call-arg]


def _buckets_later(frame: Any, book: Book, client: Any, positions: pl.DataFrame) -> Any:
    with _in_python_terms():
        report = combine(jobs.risks(book, None, client, buckets=True))
    if not same_positions(report.positions, positions):
        raise BookError("the book has changed since its report was made: pass buckets=True")
    return like(frame, report.buckets)


def fit_chain(
    frame: Any,
    *,
    model: str = "mixture",
    given_forwards: bool = False,
    underlying: str | None = None,
    **settings: Unpack[BookSettings],
) -> "SurfaceFit":
    """`fit_surface` for a book of quotes, which is read as by `implied_vol_book`.

    `underlying` picks one of several, or names the only one.

    >>> import jaxopt_price as jp
    >>> fit = jp.fit_chain("examples/chain.csv", rate=0.04)
    >>> print(f"{fit.surface.underlying} {fit.inside:.0%} {fit.surface.forward(364 / 365):.1f}")
    ACME 100% 101.5
    """
    _check_keywords(fit_chain, settings)
    from .fits import fit_one

    with _in_python_terms():
        return fit_one(_chains(frame, model, given_forwards, underlying, settings))


def fit_market(
    source: Any,
    *,
    model: str = "mixture",
    given_forwards: bool = False,
    underlying: str | None = None,
    client: Any = None,
    **settings: Unpack[BookSettings],
) -> "MarketFit":
    """`fit_chain` for every underlying and date in a book of quotes, in any order of rows.

    The result's `report` has a row for each, in a frame of the same kind as `source`, and its
    `surfaces` hold those whose `status` is "ok". A chain that cannot be fitted has the cause for
    its status. `client` is a Dask client, to run on its workers. A book that cannot be read
    raises `BookError`.

    >>> import jaxopt_price as jp
    >>> fit = jp.fit_market("examples/chain.csv", rate=0.04)
    >>> name, status, vol = fit.report.select("underlying", "status", "atm_vol_30d").row(0)
    >>> print(f"{name} {status} {vol:.0%} {fit.surfaces[name].forward(364 / 365):.1f}")
    ACME ok 23% 101.5
    """
    _check_keywords(fit_market, settings)
    from .fits import MarketFit, fit_all

    with _in_python_terms():
        fit = fit_all(_chains(source, model, given_forwards, underlying, settings), client)
    return MarketFit(like(source, fit.report), fit.surfaces)


def _chains(
    source: Any, model: str, given_forwards: bool, underlying: str | None, settings: Any
) -> "Chains":
    from .fits import read_chains

    book = Book(source, Settings(**settings), ["quotes"] + ["forwards"] * (not given_forwards))
    return read_chains(book, model, given_forwards, underlying)
