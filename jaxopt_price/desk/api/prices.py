"""Add prices or implied vols to the rows of a book."""

from collections.abc import Callable
from typing import Any, Unpack

import polars as pl

from ...books.book import Book
from ...books.settings import BookSettings, Settings
from ...tables.frames import is_pandas_or_arrow, like
from .. import jobs
from ..opening import open_book
from ..values.results import extend_pandas_or_arrow, with_results
from .keywords import called


def _extend(
    frame: Any, job: Callable[[Book, Any], jobs.Results], need: str, client: Any, settings: Settings
) -> Any:
    """Run `job` on a book, and return the book with the result columns added."""
    book = open_book(frame, settings, [need])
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
    with called(price_book, settings) as given:
        return _extend(frame, jobs.prices, "vol", client, given)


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
    with called(implied_vol_book, settings) as given:
        return _extend(frame, jobs.vols, "quotes", client, given)
