"""The public functions that take a book as a data frame or a file."""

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
from .opening import open_book
from .risk.report import RiskReport, combine, same_positions
from .risk.scenarios import ScenarioGrid, Shocks
from .values.results import extend_pandas_or_arrow, with_results

if TYPE_CHECKING:
    from ..calibration.report import SurfaceFit
    from .fits.market import Chains, MarketFit


@contextlib.contextmanager
def _in_python_terms() -> Iterator[None]:
    """Add the Python keyword to each flag that a `BookError` names."""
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
    """Run `job` on a book, and return the book with the result columns added."""
    with _in_python_terms():
        book = open_book(frame, Settings(**settings), [need])
        results = job(book, client)
        if is_pandas_or_arrow(frame):
            return extend_pandas_or_arrow(frame, book, results)
        return like(frame, pl.concat(rows for rows, _ in with_results(results)))


def price_book(frame: Any, *, client: Any = None, **settings: Unpack[BookSettings]) -> Any:
    """Price every row of a book, and add its Greeks and a status.

    A row that cannot be priced gets the reason as its status, and does not stop the others.

    Args:
        frame: The book, with one option a row. It may be a pandas or polars frame, an Arrow
            table, parsed JSON, or the path of a file or of a folder of Parquet files. Its columns
            are recognised by their names and contents. Each row needs a type, strike, expiry,
            spot, rate and vol, from a column, a symbol or a keyword. The vol is implied from the
            row's quotes, unless `vol=` or a column `vol` gives it.
        client: A Dask client, or a scheduler's address, to run on its workers.
        **settings: Any of the `BookSettings`, such as `rate`, `date`, `dividends` or `surface`.

    Returns:
        The book's rows in order, with the columns `model_price`, `model_delta`, `model_gamma`,
        `model_vega`, `model_theta`, `model_rho` and `status` added. Prices and Greeks are per unit
        of the underlying. Theta is per year, and vega and rho are per 1.00, unless `units="desk"`.
        The numbers are null unless the status is "ok". The result is the same kind of frame as
        `frame`; a path or JSON gives a polars frame.

    Raises:
        BookError: If the book cannot be read, or a setting cannot be used.
        TypeError: If a keyword is unknown, or `frame` is none of the kinds above.

    >>> import jaxopt_price as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["put", "put"], "strike": [100, -5], "vol": [0.2, 0.2]})
    >>> priced = jp.price_book(book.with_columns(expiry=1.0), spot=100, rate=0.05)
    >>> priced.select(pl.col("model_price").round(4), "status").rows()
    [(6.0904, 'ok'), (None, 'strike must be positive')]
    """
    _check_keywords(price_book, settings)
    return _extend(frame, jobs.prices, "vol", client, settings)


def implied_vol_book(frame: Any, *, client: Any = None, **settings: Unpack[BookSettings]) -> Any:
    """Imply a vol from the quotes of every row of a book, and add the Greeks at that vol.

    The vol is implied from the column `price`, or else from the middle of `bid` and `ask`. A row
    that has no implied vol gets the reason as its status, and does not stop the others.

    Args:
        frame: The book, in any form that `price_book` takes, with quotes in place of vols.
        client: A Dask client, or a scheduler's address, to run on its workers.
        **settings: Any of the `BookSettings` except `surface`. Unless a yield is given,
            each expiry takes the forward that its calls and puts imply, if they rule out the
            given one.

    Returns:
        The same frame as `price_book`, valued at the implied vol, which is added as `model_iv` (an
        annualised decimal). A book with bids and asks also gets `model_iv_bid` and `model_iv_ask`.
        Implied yields and spots are added as `model_dividend_yield` and `model_spot`.

    Raises:
        BookError: If the book cannot be read or has no quotes, or a setting cannot be used.
        TypeError: If a keyword is unknown, or `frame` is not a book.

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
    """Sum a book's value and Greeks by underlying, and revalue it under a grid of shocks.

    Each position is its `quantity` times its `multiplier`. Every combination of the shocks is a
    scenario, and zero is added to each list. A list of shocks is a number, a sequence, or text
    such as "-10%,10%".

    Args:
        frame: The book, in any form that `price_book` takes. It may hold shares as well as options.
        spot_shocks: Relative moves in the spot: -0.1 is a fall of 10%.
        vol_shocks: Amounts added to every vol: 0.05 takes 0.20 to 0.25. A shocked vol is floored
            at zero. For normal vols the shocks are relative.
        rate_shocks: Amounts added to every rate, or to the whole curve: 0.01 is 100 basis points.
        days: Numbers of calendar days that pass.
        buckets: Whether to compute `RiskReport.buckets` in the same pass over the book. Otherwise
            they are computed on first use, in a second pass.
        client: A Dask client, or a scheduler's address, to run on its workers.
        **settings: Any of the `BookSettings`, such as `rate`, `multiplier` or `units`.

    Returns:
        A `RiskReport` whose frames are of the same kind as `frame`; a path or JSON gives polars
        frames. A sum that lacks a failed row is null, and a partial sum comes before it.

    Raises:
        BookError: If the book cannot be read, a setting or a shock cannot be used, or the shocks
            make more than 10,000 scenarios.
        TypeError: If a keyword is unknown, or `frame` is not a book.

    >>> import jaxopt_price as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["put"], "strike": 100, "expiry": 1.0, "quantity": -10})
    >>> report = jp.risk_report(book, spot=100, rate=0.05, vol=0.2, multiplier=100)
    >>> report.positions.select("rows", "failed", pl.col("value", "delta").round()).row(-1)
    (1, 0, -6090.0, 411.0)
    """
    _check_keywords(risk_report, settings)
    with _in_python_terms():
        grid = ScenarioGrid.of(spot_shocks, vol_shocks, rate_shocks, days)
        book = open_book(frame, Settings(**settings), ["vol", "positions"])
        report = combine(jobs.risks(book, grid, client, buckets))
    own = report.positions, report.scenarios, report.failures, report.exercise
    tables = [like(frame, table) for table in own]
    later = functools.partial(_buckets_later, frame, book, client, report.positions)
    return RiskReport(*tables, like(frame, report.buckets) if buckets else later)  # type: ignore[call-arg]


def _buckets_later(frame: Any, book: Book, client: Any, positions: pl.DataFrame) -> Any:
    """Read and value the book again for its buckets."""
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
    """Fit forwards and a vol surface to a chain: the quotes of one underlying on one date.

    This is `fit_surface` for a book of quotes. For several chains, use `fit_market`.

    Args:
        frame: The quotes, in any form that `price_book` takes, with a bid and an ask or a price.
        model: "mixture", "svi", "heston" or "bates", as in `fit_surface`.
        given_forwards: Whether to keep the given yield instead of implying one for each expiry.
        underlying: The underlying to fit, if the book has several. If the book names none, this
            names the surface.
        **settings: Any of the `BookSettings` except `vol`, `vol_model`, `surface`, `method`,
            `devices` and `add`. If the book has several dates, `on` picks one.

    Returns:
        A `SurfaceFit`, which holds the surface and says how well it reprices the quotes.

    Raises:
        BookError: If the book cannot be read, holds more than one chain or cannot be fitted, or
            if the model or a setting cannot be used.
        TypeError: If a keyword is unknown, or `frame` is not a book.

    >>> import jaxopt_price as jp
    >>> fit = jp.fit_chain("examples/chain.csv", rate=0.04)
    >>> print(f"{fit.surface.underlying} {fit.inside:.0%} {fit.surface.forward(364 / 365):.1f}")
    ACME 100% 101.5
    """
    _check_keywords(fit_chain, settings)
    from .fits.market import fit_one

    with _in_python_terms():
        return fit_one(_chains(frame, model, given_forwards, underlying, settings))[0]


def fit_market(
    source: Any,
    *,
    model: str = "mixture",
    given_forwards: bool = False,
    underlying: str | None = None,
    client: Any = None,
    **settings: Unpack[BookSettings],
) -> "MarketFit":
    """Fit a vol surface to each underlying and date in a book of quotes.

    Each chain is fitted as `fit_chain` would fit it alone, and the rows may come in any order. A
    chain that cannot be fitted gets the reason as its status, and does not stop the others.

    Args:
        source: The quotes, in any form that `price_book` takes, with a bid and an ask or a price.
        model: "mixture", "svi", "heston" or "bates", as in `fit_surface`.
        given_forwards: Whether to keep the given yields instead of implying them.
        underlying: The only underlying to fit. By default all are fitted.
        client: A Dask client, or a scheduler's address, to run on its workers.
        **settings: The `BookSettings` that `fit_chain` takes.

    Returns:
        A `MarketFit`. Its `report` has a row for each chain, in a frame of the same kind as
        `source`, and its `surfaces` hold the fits whose status is "ok".

    Raises:
        BookError: If the book cannot be read or has no usable quote, or if the model or a setting
            cannot be used.
        TypeError: If a keyword is unknown, or `source` is not a book.

    >>> import jaxopt_price as jp
    >>> fit = jp.fit_market("examples/chain.csv", rate=0.04)
    >>> name, status, vol = fit.report.select("underlying", "status", "atm_vol_30d").row(0)
    >>> print(f"{name} {status} {vol:.0%} {fit.surfaces[name].forward(364 / 365):.1f}")
    ACME ok 23% 101.5
    """
    _check_keywords(fit_market, settings)
    from .fits.market import MarketFit, fit_all

    with _in_python_terms():
        fit = fit_all(_chains(source, model, given_forwards, underlying, settings), client)
    return MarketFit(like(source, fit.report), fit.surfaces)


def _chains(
    source: Any, model: str, given_forwards: bool, underlying: str | None, settings: Any
) -> "Chains":
    from .fits.market import read_chains

    book = open_book(source, Settings(**settings), ["quotes"])
    return read_chains(book, model, given_forwards, underlying)
