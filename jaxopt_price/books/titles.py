"""What the lines above the header say."""

import re
from typing import NamedTuple

from ..tables.dates import date_in

# Taken whole or not at all, and not if an unquoted comma has left its thousands in the next cell.
_NUMBER = r"[$€£]?(?!\d{1,3}\t\d{3}\b)(?>\d+(?:[.,]\d+|[ '’\xa0\u202f]\d{3}\b)*)"
_LABELLED_SPOT = re.compile(
    r"(?i)(?:^|\t|[,;|] *|  )(?:(?:underlying|stock|spot|last|current|index)(?: (?:price|last|value"
    rf"|sale|level))?|price|close)[ :=\t]+({_NUMBER})(?![\d/:%-])"
    rf"|\b(?:spot|last)[ :=]+({_NUMBER})(?![\d/:%-])"
)
_TICKER = r"[\^$.]?([A-Z][A-Z0-9./]{0,6})(?: \(.*\))?"


class Titles(NamedTuple):
    """Each is the text as written, or None."""

    spot: str | None
    underlying: str | None
    dates: list[str]
    expiry: str | None


def read_titles(lines: list[list[str]]) -> Titles:
    dates: list[str] = []
    spots, names, expiry = [], [], None
    for line in lines:
        cells = [cell.strip() for cell in line if cell.strip()]
        if not cells:
            continue
        text = "\t".join(cells)
        while date := date_in(text):
            text = text.replace(date, "?")
        spots += [found[1] or found[2] for found in _LABELLED_SPOT.finditer(text)]
        # A quote line is a ticker and its price, or a name, a price and its change.
        name = re.fullmatch(_TICKER, cells[0]) or re.search(r"\(([A-Z.]{1,6})\)", cells[0])
        changed = len(cells) == 3 and re.fullmatch(rf"[+-]{_NUMBER}", cells[2])
        if len(cells) > 1 and re.fullmatch(_NUMBER, cells[1]) and (name or changed):
            spots.append(cells[1])
        if name and spots:
            names.append(name[1])
        # An unquoted comma splits a date such as "September 14, 2023" over two cells.
        rest = ", ".join(cells)
        while date := date_in(rest):
            label, _, rest = rest.partition(date)
            if re.search(r"(?i)\bexp(?:ir|\b)|maturity", label):
                expiry = date
            elif re.search(r"(?i)as.?of|valu|pricing|quote", label):
                dates.insert(0, date)  # ahead of, say, the day of the export
            else:
                dates.append(date)
    return Titles(next(iter(spots), None), next(iter(names), None), dates, expiry)
