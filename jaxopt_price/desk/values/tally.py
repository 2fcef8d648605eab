"""Count the statuses and remarks of a book's rows, and log a summary at the end."""

from collections import Counter, defaultdict

import polars as pl

from ...books.columns.instruments import SET_ASIDE
from ...tables.messages import log
from .vols import REMARK

_ROWS_NAMED = 10


class Tally:
    def __init__(self) -> None:
        self._statuses, self._remarks = Counter[str](), Counter[str]()
        self._rows: defaultdict[str, list[int]] = defaultdict(list)

    def add(self, results: pl.DataFrame) -> None:
        if REMARK in results and results[REMARK].count():
            remarks = results.select(REMARK).with_row_index(offset=self._statuses.total() + 1)
            for remark, rows in remarks.drop_nulls().group_by(REMARK).agg("index").rows():
                self._remarks[remark] += len(rows)
                self._rows[remark] = (self._rows[remark] + rows)[:_ROWS_NAMED]
        self._statuses.update(dict(results["status"].value_counts().rows()))

    def report(self) -> None:
        for remark, count in sorted(self._remarks.items()):
            rows = ", ".join(map(str, self._rows[remark])) + ", ..." * (count > _ROWS_NAMED)
            log.warning(f"{count:,} row{'s' * (count > 1)} {remark} (counted from 1: {rows})")
        tried = Counter({x: n for x, n in self._statuses.items() if not x.startswith(SET_ASIDE)})
        if tried and "ok" not in tried:
            cause, count = min(tried.items(), key=lambda item: (-item[1], item[0]))
            most = f" ({count:,} of {tried.total():,} rows)" * (count < tried.total())
            hint = ": check the valuation date, which --date sets" * (cause == "expired")
            log.warning(f"no row has a result, because of this{most}: {cause}{hint}")
        elif self._statuses and not tried:
            log.warning("no row has a result, because none is an option")
