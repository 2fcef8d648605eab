"""The error that a book raises, its logger, and helpers that word its messages."""

import logging
import re
from collections.abc import Iterable

log = logging.getLogger("jaxopt_price.books")
_KEYWORDS = {"column": "columns={field: name}", "from": "from_=", "with": "chain="}


class BookError(ValueError):
    """A book or one of its settings cannot be used. This is a kind of `ValueError`.

    The message gives the cause and, where there is one, the flag or keyword that resolves it. A bad
    row does not raise this error, but gets the reason in its `status`.
    """


class NoResultError(BookError):
    """The book could be read, but none of it has a result."""


def quoted(text: object) -> str:
    """Quote a user's text for a message, shortened and with control characters escaped."""
    text = str(text).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[object], most: int = 12) -> str:
    """Quote the first `most` of `texts` for a message, and count the rest."""
    items = list(texts)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(quoted, items[:most])) + rest


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def with_keywords(message: str) -> str:
    """Append to a message the Python keywords for the flags that it names."""
    flags = dict.fromkeys(re.findall(r"(?<= )--([a-z][a-z-]+)", message))
    keywords = [_KEYWORDS.get(flag, f"{flag.replace('-', '_')}=") for flag in flags]
    return f"{message} (in Python: {', '.join(keywords)})" if keywords else message
