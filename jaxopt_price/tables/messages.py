"""What a book says to its user."""

import logging
import re
from collections.abc import Iterable

log = logging.getLogger("jaxopt_price.books")


class BookError(ValueError):
    """The book, or a setting, cannot be used. The message says why and what settles it."""


def quoted(text: object) -> str:
    """A user's text, short and without control characters."""
    text = str(text).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[object], most: int = 12) -> str:
    items = list(texts)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(quoted, items[:most])) + rest


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def with_keywords(message: str) -> str:
    """Follow the flags that a message names with their spelling in Python."""
    flags = dict.fromkeys(re.findall(r"(?<= )--([a-z][a-z-]+)", message))
    keywords = [
        "columns={field: name}" if flag == "column" else f"{flag.replace('-', '_')}="
        for flag in flags
    ]
    return f"{message} (in Python: {', '.join(keywords)})" if keywords else message
