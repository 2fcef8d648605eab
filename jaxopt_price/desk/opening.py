"""Open a book, with any surfaces that are to price it. This does not import JAX without them."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from ..books.book import Book
from ..books.contracts.context import Context
from ..books.settings import Settings


def open_book(
    source: Any,
    settings: Settings,
    needs: Collection[str],
    by: str | None = None,
    context: Context | None = None,
) -> Book:
    if settings.surface is None:
        return Book(source, settings, needs, None, by, context)
    from .surfaces.vols import SurfaceVols

    return Book(source, settings, needs, SurfaceVols(settings, needs), by, context)


def open_beside(
    book: Book, context: Context, source: Any, needs: Collection[str], **changes: Any
) -> Book:
    """Open a second file in the market of `book`, without the flags that describe that file."""
    given = book.settings
    own: dict[str, Any] = {"columns": {}, "sheet": None, "on": None, "expiry": None}
    if given.dividends is None and not book.surface:
        own["dividends"] = context.dividends
    if given.calendar is None:
        own |= {"closed_weight": None, "night_weight": None}
    return open_book(source, replace(given, **own | changes), needs, book.by, context)
