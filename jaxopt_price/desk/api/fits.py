"""Fit surfaces to a book of quotes."""

from typing import TYPE_CHECKING, Any, Unpack

from ...books.settings import BookSettings, Settings
from ...tables.frames import like
from ..opening import open_book
from .keywords import called

if TYPE_CHECKING:
    from ...calibration.report import SurfaceFit
    from ..fits.market import Chains, MarketFit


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
        frame: The quotes, in any form that `price_book` takes, with a bid and an ask, a price or a
            vol.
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
    from ..fits.market import fit_one

    with called(fit_chain, settings) as given:
        return fit_one(_chains(frame, model, given_forwards, underlying, given))[0]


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
    from ..fits.market import MarketFit, fit_all

    with called(fit_market, settings) as given:
        fit = fit_all(_chains(source, model, given_forwards, underlying, given), client)
    return MarketFit(like(source, fit.report), fit.surfaces)


def _chains(
    source: Any, model: str, given_forwards: bool, underlying: str | None, settings: Settings
) -> "Chains":
    from ..fits.market import read_chains

    book = open_book(source, settings, ["quotes", "smile"])
    return read_chains(book, model, given_forwards, underlying)
