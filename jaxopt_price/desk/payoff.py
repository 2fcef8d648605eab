"""The profit of one underlying's positions by its spot, today and at each expiry."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ..books.book import Book
from ..books.contracts.written import written_terms
from ..books.parsing.vocabulary import ticker, words
from ..tables.dates import DAYS_A_YEAR
from ..tables.messages import BookError, NoResultError, listed, log, quoted
from .batches.pricer import Pricer
from .jobs import Job, whole
from .risk.holdings import FAILED, specials
from .risk.scenarios import ScenarioGrid, profits

_SPOTS, _MOST_STRIKES, _MOST_EXPIRIES = 192, 63, 12
# A cost is read otherwise than its heading suggests if it would be this many times off the value,
# and the other reading is within the second factor.
_FAR, _NEAR = 30, 3


class PayoffCurves(NamedTuple):
    name: str
    spot: float
    spots: np.ndarray
    profits: dict[str, np.ndarray]  # for "today", and then by expiry
    measured_from: str
    statuses: list[str]  # of its rows, which are left out unless they are ok

    def break_evens(self, when: str) -> np.ndarray:
        """The spots at which a curve crosses zero."""
        profit = self.profits[when]
        # A stretch at zero, to rounding, is no crossing unless the sign differs on its two sides.
        kept = np.flatnonzero(abs(profit) > 1e-9 * abs(profit).max())
        i = kept[:-1][np.diff(np.sign(profit[kept])) != 0]
        return self.spots[i] - profit[i] * np.diff(self.spots)[i] / np.diff(profit)[i]


def _paid(book: Book, rows: pl.DataFrame, per: str | None) -> tuple[float, str]:
    """Return what the positions cost, and the words for that."""
    value, heading = rows["position"] * rows["model_price"], book.schema.reader.columns.get("cost")
    if heading is None or not rows["cost"].count():
        if per is not None:
            raise BookError(
                "the book has no column of costs for --cost-per: name it with --column cost=NAME"
            )
        return float(value.sum()), "today's value"
    cost, units = rows["cost"].abs(), rows["position"] / rows["ratio"].fill_null(1)
    readings = {
        "unit": cost * units,
        "contract": cost * units / rows["multiplier"].fill_null(1),
        "position": cost * units.sign(),
    }
    if per is None:
        said = {*words(heading)}
        is_total = said & {"total", "basis"} and not said & {"average", "avg", "share", "price"}
        per, worth = (
            "position" if is_total else "unit",
            value.filter(cost.is_not_null()).abs().sum(),
        )
        off = {
            k: abs(np.log((float(x.abs().sum()) + 1e-9) / (float(worth) + 1e-9)))
            for k, x in readings.items()
        }
        best = min(off, key=off.__getitem__)
        per = best if off[per] > np.log(_FAR) and off[best] < np.log(_NEAR) else per
        log.info(f"column {quoted(heading)} is read as the cost of each {per}: see --cost-per")
    elif per not in readings:
        raise BookError(f"the value of --cost-per must be {' or '.join(readings)}, not {per!r}")
    if blanks := cost.null_count():
        log.warning(f"{blanks:,} of the rows have no cost, and are measured from today's value")
    return float(readings[per].fill_null(value).sum()), f"the cost of each {per}"


def _shocks(rows: pl.DataFrame) -> np.ndarray:
    """Moves in the spot that span the likely range, and land on each strike."""
    options = rows.filter(~pl.col("share"))
    stock = (options["spot"].abs() + specials(options)).to_numpy()
    strikes = np.unique((options["strike"] - options["spot"]).to_numpy() / stock)
    std = (options["vol"] * options["expiry"].sqrt()).to_numpy().max(initial=0)
    width, ends = np.clip(2.5 * std, 0.1, 0.7), 1 + np.append(strikes, 0)
    even = np.linspace(ends.min() * np.exp(-width), ends.max() * np.exp(width), _SPOTS) - 1
    return np.unique([0, *even, *strikes[np.argsort(abs(strikes))[:_MOST_STRIKES]]])


def payoff_curves(book: Book, underlying: str | None, cost_per: str | None) -> PayoffCurves:
    if book.settings.sticky == "moneyness":
        raise BookError("a payoff keeps each strike's vol: leave out --sticky")
    rows = whole(Job(book, None))
    names = rows["underlying"].unique().sort()
    if underlying is None and len(names) > 1:
        raise BookError(f"the book has {listed(names, 5)}: choose one with --underlying")
    if underlying is not None and ticker(underlying) not in names:
        raise BookError(f"the book has no {quoted(underlying)}, only {listed(names)}")
    rows = rows if underlying is None else rows.filter(underlying=ticker(underlying))
    statuses, rows = rows["status"].fill_null("ok").to_list(), rows.filter(~FAILED)
    if rows.is_empty():
        raise NoResultError(f"no row has a result to draw: {listed(dict.fromkeys(statuses), 3)}")
    if rows["currency"].drop_nulls().n_unique() > 1:
        raise BookError(
            f"{quoted(rows['underlying'][0])} is held in several currencies: draw each on its own"
        )
    paid, measured_from = _paid(book, rows, cost_per)
    ends = rows.select("expiry", label=written_terms(rows)["expiry"]).drop_nulls()
    ends = ends.group_by("label").max().sort("expiry")
    if len(ends) > _MOST_EXPIRIES:
        log.info(
            f"of {len(ends):,} expiries, the first {_MOST_EXPIRIES - 1} and the last are drawn"
        )
        ends = pl.concat([ends.head(_MOST_EXPIRIES - 1), ends.tail(1)])
    labels = [
        "today",
        *(f"{x:.3g} years" if isinstance(x, float) else str(x) for x in ends["label"]),
    ]
    shocks, days = _shocks(rows), (0.0, *(ends["expiry"] * DAYS_A_YEAR + 1e-9))
    one = rows.with_columns(currency=pl.lit(None, pl.String))
    cells = profits(Pricer.of(book), ScenarioGrid(tuple(shocks), (0.0,), (0.0,), days), one)
    gain = float((rows["position"] * rows["model_price"]).sum()) - paid
    curves = (cells["pnl"] + gain).set(cells["priced"] < len(rows), None).to_numpy()
    nearest = rows.sort("expiry")
    spot = (nearest["spot"] + specials(nearest))[0]
    found = dict(zip(labels, curves.reshape(len(days), -1), strict=True))
    return PayoffCurves(
        rows["underlying"][0], spot, spot + abs(spot) * shocks, found, measured_from, statuses
    )
