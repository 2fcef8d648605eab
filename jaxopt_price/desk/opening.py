"""Open a book, with any surfaces that are to price it. This does not import JAX without them."""

from collections.abc import Collection
from typing import Any

from ..books.book import Book
from ..books.settings import Settings


def open_book(source: Any, settings: Settings, needs: Collection[str]) -> Book:
    if settings.surface is None:
        return Book(source, settings, needs)
    from .surfaces.vols import SurfaceVols

    return Book(source, settings, needs, SurfaceVols(settings, needs))
