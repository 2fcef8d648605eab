"""Check a public function's keywords, and name them in its errors."""

import contextlib
import difflib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from ...books.settings import BookSettings, Settings
from ...tables.messages import BookError, with_keywords


@contextlib.contextmanager
def called(function: Callable[..., Any], settings: BookSettings) -> Iterator[Settings]:
    """Yield the settings of a call, and add the keyword to each flag that a `BookError` names.

    An unknown keyword raises a `TypeError`, which names the nearest that `function` takes.
    """
    known = BookSettings.__annotations__
    for name in settings:
        if name not in known:
            own = [x for x in inspect.signature(function).parameters if x != "settings"]
            near = difflib.get_close_matches(name.lower(), [*known, *own], 1)
            hint = f"did you mean {near[0]!r}?" if near else "BookSettings lists the keywords"
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}: {hint}"
            )
    try:
        yield Settings(**settings)
    except BookError as error:
        error.args = (with_keywords(str(error)),)
        raise
