"""Parse JSON and JSON Lines whole. The caller finds the records in the result."""

import json
import re
from pathlib import Path
from typing import Any

from .delimited import TextFile
from .messages import BookError

MAX_JSON_CHARACTERS = 250_000_000
MAX_DEPTH = 64

_SUFFIXES = {".json", ".jsonl", ".ndjson"}
# Skipped around values: white space, a comment line, or the fence of a pasted Markdown block.
_SPACE = re.compile(r"(?:[\s\ufeff]++|(?://|#|```)[^\n]*+)*+")


def too_deep(name: str) -> BookError:
    return BookError(f"{name} is nested more than {MAX_DEPTH} levels deep, which is the limit")


def is_json(path: Path, name: str, encoding: str | None) -> bool:
    """Whether a file starts like JSON. A bracket is not enough: a CSV may start with [C_BID]."""
    start = next(TextFile(path, name, encoding).blocks(4096), "")
    start = _SPACE.sub("", start, count=1)
    named = bool(_SUFFIXES & {suffix.lower() for suffix in Path(name).suffixes})
    return bool(re.match(r"[{\[]" if named else r"\{\s*[\"'}]|\[\s*[\[\]{\"]", start))


def _text(path: Path, name: str, encoding: str | None) -> str:
    file, parts, size = TextFile(path, name, encoding), [], 0
    for part in file.blocks(2**24):
        parts.append(part)
        if (size := size + len(part)) > MAX_JSON_CHARACTERS:
            raise BookError(
                f"{name} holds more than the limit of {MAX_JSON_CHARACTERS:,} characters of JSON: "
                "split it, or save it as CSV or Parquet"
            )
    return file.as_utf8("".join(parts).removeprefix("\ufeff")).decode()


def read_json(path: Path, name: str, encoding: str | None) -> Any:
    """Return the file's one value, or a list of its values if it has several (JSON Lines)."""
    text, decoder, values, at = _text(path, name, encoding), json.JSONDecoder(), [], 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            value, at = decoder.raw_decode(text, at)
            values.append(value)
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        fault = "it is cut short" if cut else error.msg.removesuffix(" at").lower()
        raise BookError(
            f"{name} is not valid JSON: {fault} at line {error.lineno:,}, column {error.colno:,}"
        ) from None
    except RecursionError:
        raise too_deep(name) from None
    except ValueError:
        raise BookError(f"{name} is not valid JSON: it has a number too long to read") from None
    return values[0] if len(values) == 1 else values
