"""Pictures of a book's risk."""

import math
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from ..books.settings import BookSettings
from .figures import Figure, new_figure

if TYPE_CHECKING:
    from ..desk.payoff import PayoffCurves
    from ..desk.risk.report import RiskReport


def _columns(frame: Any) -> dict[str, list[Any]]:
    import narwhals as nw

    return nw.from_native(frame, eager_only=True).to_dict(as_series=False)


def _name_in(report: "RiskReport", table: Any, underlying: str | None) -> str:
    """Return the name of the sums to draw, which are the partial ones if rows have failed."""
    from ..desk.risk.totals import TOTAL, is_total, partial_name

    names = _columns(table)["underlying"]
    if underlying is not None and [*_columns(report.positions)][1] != "rows":
        raise ValueError("to draw one underlying, make the report without `by`")
    wanted = (TOTAL if underlying is None else underlying.strip()).casefold()
    known = {x.casefold(): x for x in _columns(report.positions)["underlying"]}
    if wanted not in known:
        totals = ", ".join(repr(x) for x in known.values() if is_total(x))
        raise ValueError(
            f"the book has several currencies: draw one underlying, or one of {totals}"
            if underlying is None
            else f"no underlying {underlying.strip().upper()!r} in the report"
        )
    return partial if (partial := partial_name(known[wanted])) in names else known[wanted]


def scenarios(report: "RiskReport", underlying: str | None = None) -> Figure:
    """Plot profit and loss by spot shock and vol shock, as a heat map.

    Args:
        report: The result of `risk_report`.
        underlying: One of the report's underlyings. The default is the whole book.

    Returns:
        A figure with a panel for each combination of rate shock and days.

    Raises:
        ValueError: If the report has no such underlying.
    """
    table = _columns(report.scenarios)
    mine = np.array(table["underlying"]) == _name_in(report, report.scenarios, underlying)
    spot, vol, rate, days, pnl, failed = (
        np.array(table[key], float)[mine]
        for key in ("spot_shock", "vol_shock", "rate_shock", "days", "pnl", "failed")
    )
    cases = sorted(set(zip(days, rate, strict=True)))
    (spots, column), (vols, row) = (np.unique(x, return_inverse=True) for x in (spot, vol))
    most = np.max(abs(pnl[np.isfinite(pnl)]), initial=0) or 1

    missing = f" (partial); up to {failed.max():,.0f} failed rows are left out" * bool(failed.max())
    figure, panels = new_figure(
        f"Profit and loss: {underlying or 'whole book'}{missing}", len(cases)
    )
    figure.set_size_inches(max(7.5, 0.9 * len(spots)), len(cases) * (1.2 + 0.5 * len(vols)) + 0.5)
    for axes, (day, shift) in zip(panels, cases, strict=True):
        here, cells = (days == day) & (rate == shift), np.full((len(vols), len(spots)), np.nan)
        cells[row[here], column[here]] = pnl[here]
        axes.imshow(cells, cmap="RdBu", vmin=-most, vmax=most, origin="lower", aspect="auto")
        for (i, j), x in np.ndenumerate(cells):
            text = format(x, "z,.0f" if most >= 1000 else "z.2f") if x == x else "failed"
            axes.text(
                j,
                i,
                text,
                ha="center",
                va="center",
                color="white" if abs(x) > 0.6 * most else "black",
            )
        axes.set_xticks(range(len(spots)), [f"{100 * x:+g}%" for x in spots])
        axes.set_yticks(range(len(vols)), [f"{100 * x:+g}" for x in vols])
        axes.set(
            xlabel="move in spot",
            ylabel="vol points",
            title=f"{day:g} days on, rate {100 * shift:+g} points",
        )
        axes.grid(False)
    return figure


_BUCKETS = {
    "vega": ("Vega", "days to the expiry"),
    "rho": ("Rho", "days to the pillar or expiry"),
    "dividend": ("Change in value if a dividend is 1 larger", "days to the ex-date"),
}
_MOST_LABELS = 16


def buckets(report: "RiskReport", underlying: str | None = None) -> Figure:
    """Plot bars of vega by expiry, rho by pillar and the exposure to each dividend.

    Args:
        report: The result of `risk_report`. The bars are in its units.
        underlying: One of the report's underlyings. The default is the whole book.

    Returns:
        A figure with a panel for each kind of bucket. Its title counts the rows that failed.

    Raises:
        ValueError: If the report has no such underlying, or none of its options has a result.
    """
    name = _name_in(report, report.buckets, underlying)
    table, positions = _columns(report.buckets), _columns(report.positions)
    failed = positions["failed"][positions["underlying"].index(name)]
    when, amount = (np.array(table[key], float) for key in ("when", "amount"))
    mine = np.array(table["underlying"], str) == name
    parts = {kind: mine & (np.array(table["kind"], str) == kind) for kind in _BUCKETS}
    parts = {kind: here for kind, here in parts.items() if np.isfinite(amount[here]).any()}
    if not parts:
        raise ValueError(f"no option of {underlying or 'the book'} has a result to draw")

    missing = (
        f" (partial); {failed:,} failed row{'s are' if failed > 1 else ' is'} left out"
        * bool(failed)
    )
    figure, panels = new_figure(
        f"Risk by bucket: {underlying or 'whole book'}{missing}", len(parts)
    )
    figure.set_size_inches(7.5, 2.5 * len(parts) + 0.5)
    for axes, (kind, here) in zip(panels, parts.items(), strict=True):
        places, sizes = np.arange(here.sum()), amount[here]
        axes.bar(places, sizes, color=np.where(sizes < 0, "C3", "C0"), zorder=2)
        axes.axhline(0, color="black", linewidth=0.8)
        days = [f"{round(365 * x, 1):g}" if x == x else "unknown" for x in when[here]]
        step = math.ceil(len(days) / _MOST_LABELS)
        axes.set_xticks(places[::step], days[::step])
        axes.yaxis.set_major_formatter("{x:,.10g}")
        axes.grid(False, axis="x")
        axes.set(title=_BUCKETS[kind][0], xlabel=_BUCKETS[kind][1])
    return figure


def draw_payoff(curves: "PayoffCurves") -> Figure:
    failed = sum(x != "ok" for x in curves.statuses)
    missing = f" (partial; failed rows left out: {failed:,})" * bool(failed)
    figure, (axes,) = new_figure(f"Profit of {curves.name}, from {curves.measured_from}{missing}")
    figure.set_size_inches(9, 5.2)
    for when, profit in curves.profits.items():
        evens, style = curves.break_evens(when), {"color": "black", "linewidth": 2}
        label = (
            f"{when}: even at {', '.join(f'{x:.5g}' for x in evens[:4])}" if len(evens) else when
        )
        (line,) = axes.plot(curves.spots, profit, label=label, **style if when == "today" else {})
        axes.plot(evens, 0 * evens, "o", color=line.get_color(), markersize=5)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.axvline(curves.spot, color="black", linestyle=":", label=f"spot: {curves.spot:.6g}")
    axes.set(xlabel="spot", ylabel="profit")
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.margins(x=0)
    axes.legend(fontsize="small")
    return figure


def payoff(
    book: Any,
    underlying: str | None = None,
    *,
    cost_per: str | None = None,
    **settings: Unpack[BookSettings],
) -> Figure:
    """Plot the profit of a book against the spot, today and at each expiry, with the break-evens.

    Args:
        book: The positions, in any form that `risk_report` takes. Profit is measured from its
            column `cost`, or else from today's value.
        underlying: The underlying to draw. It is needed only if there are several.
        cost_per: Whether a cost is that of a "unit", as a price is, of a "contract", or of the
            whole "position". The default is what its heading and its size show.
        **settings: Any of the `BookSettings`.

    Returns:
        The figure. At each expiry, the options that have expired are worth their payoff at that
        spot, and the others keep their vols.

    Raises:
        BookError: If the book cannot be read, has no such underlying, or has no row with a value.
    """
    from ..desk.api.keywords import called
    from ..desk.opening import open_book
    from ..desk.payoff import payoff_curves

    with called(payoff, settings) as given:
        opened = open_book(book, given, ["vol", "positions", "costs"])
        return draw_payoff(payoff_curves(opened, underlying, cost_per))
