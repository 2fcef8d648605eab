"""Pictures of contracts, fits and risk. Each function returns a Matplotlib figure.

This module needs Matplotlib, which `pip install 'jaxopt-price[plots]'` installs.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from . import pricing
from .comparison import Comparison
from .contracts import Bermudan, European, Option
from .market import Market, VolCurve
from .market.model import Model
from .methods.base import Method
from .numerics.layout import lay_out

try:
    from matplotlib import pyplot
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter
except ImportError as error:
    raise ImportError("pictures need Matplotlib: pip install matplotlib") from error

if TYPE_CHECKING:
    from .calibration.report import SurfaceFit
    from .calibration.surface import VolSurface
    from .calibration.surfaces import Surfaces
    from .desk.fits.market import MarketFit
    from .desk.risk.report import RiskReport

__all__ = [
    "boundary",
    "buckets",
    "greeks",
    "history",
    "methods",
    "scenarios",
    "smiles",
    "surface",
    "term",
    "value",
]


def _figure(title: str, count: int = 1, columns: int = 1, **axes: Any) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (7.5, 4.8) if count == 1 else (3.6 * columns, 2.7 * rows + 0.7)
    figure = pyplot.figure(figsize=size, layout="constrained")
    # A title may hold a user's text, in which a dollar sign is not mathematics.
    figure.suptitle(title, parse_math=False)
    panels = [figure.add_subplot(rows, columns, i + 1, **axes) for i in range(count)]
    for panel in panels:
        panel.grid(alpha=0.25)
    return figure, panels


def _title(option: Option, market: Market) -> str:
    if lay_out((option, market))[1].batch:
        raise ValueError("a picture shows one contract, not an array of them")
    kind = f"{type(option.exercise).__name__} {'call' if option.is_call else 'put'}"
    return f"{kind}, strike {float(option.strike):g}, years to expiry {float(option.expiry):.3g}"


def _spots(option: Option, market: Market) -> np.ndarray:
    """Return a range of spots that covers the strike, today's spot and the curved part."""
    vol = market.vol
    if isinstance(vol, Model):
        vol = np.max(vol.vols) if isinstance(vol, VolCurve) else getattr(vol, "vol", 0.25)
    width = np.clip(2.5 * float(vol) * math.sqrt(max(float(option.expiry), 0)), 0.02, 0.8)
    ends = float(option.strike), float(market.spot)
    return np.linspace(min(ends) * math.exp(-width), max(ends) * math.exp(width), 200)


def value(option: Option, market: Market, method: Method | None = None) -> Figure:
    """Plot an option's value against the spot, with its payoff and its European price.

    Args:
        option: A single contract, with no batch dimensions.
        market: Its market. Today's spot is marked.
        method: The pricing method. The default is that of `price`.

    Returns:
        The figure.

    Raises:
        ValueError: If the inputs are a batch of contracts, or a value is out of range.
        UnsupportedError: If the method cannot price the contract.
    """
    title, spots = _title(option, market), _spots(option, market)
    spread, today = replace(market, spot=spots), float(pricing.price(option, market, method))
    figure, (axes,) = _figure(title)
    axes.plot(spots, pricing.price(option, spread, method), label=type(option.exercise).__name__)
    if not isinstance(option.exercise, European):
        european = pricing.price(replace(option, exercise=European()), spread)
        axes.plot(spots, european, "--", label="European")
    payoff = np.maximum((1 if option.is_call else -1) * (spots - float(option.strike)), 0)
    axes.plot(spots, payoff, ":", color="black", label="payoff")
    axes.plot(market.spot, today, "o", color="C0", label=f"today: {today:.4f}")
    axes.set(xlabel="spot", ylabel="value")
    axes.legend()
    return figure


def surface(option: Option, market: Market, method: Method | None = None) -> Figure:
    """Plot an option's value over spot and time, in three dimensions.

    Args:
        option: A single contract, with no batch dimensions.
        market: Its market.
        method: A `FiniteDifference` (the default) or a `MethodOfLines`.

    Returns:
        The figure, with time in years from today.

    Raises:
        ValueError: If the inputs are a batch of contracts, or a value is out of range.
        UnsupportedError: If the method gives no value surface for the contract.
    """
    title, spots = _title(option, market), _spots(option, market)
    grid = pricing.value_surface(option, market, method)
    times, levels = np.unique(np.asarray(grid.times), return_index=True)
    nodes, values = np.asarray(grid.spots)[levels], np.asarray(grid.values)[levels]
    shown = [np.interp(spots, *level, np.nan, np.nan) for level in zip(nodes, values, strict=True)]
    figure, (axes,) = _figure(title, projection="3d")
    axes.plot_surface(*np.meshgrid(spots, times), np.array(shown), cmap="viridis", rcount=100)
    axes.set(xlabel="spot", ylabel="years from today", zlabel="value")
    axes.view_init(24, -125 if option.is_call else -55)
    return figure


def boundary(option: Option, market: Market, method: Method | None = None) -> Figure:
    """Plot the exercise boundary through time, and shade the exercise and holding regions.

    Args:
        option: A single American or Bermudan contract, with no batch dimensions.
        market: Its market.
        method: The method that finds the boundary. The default is that of `exercise_boundary`.

    Returns:
        The figure, with time in years from today.

    Raises:
        ValueError: If the inputs are a batch of contracts, or a value is out of range.
        UnsupportedError: If the option is European, or the method gives no boundary for it.
    """
    title, expiry = _title(option, market), float(option.expiry)
    left = expiry * np.linspace(0, 1, 101) ** 2
    if isinstance(option.exercise, Bermudan):
        left = expiry - np.atleast_1d(option.exercise.times)
    elif market.dividends is not None:
        # A call may be exercised only in the instant before an ex-date.
        dates = expiry - np.atleast_1d(market.dividends.times)
        left = np.concatenate([left, dates, dates - 1e-5 * expiry, dates + 1e-5 * expiry])
    left = np.sort(left[(left >= 0) & (left <= expiry)])
    near, far = (
        np.asarray(pricing.exercise_boundary(option, market, left, method, far=x))
        for x in (False, True)
    )
    real = np.isfinite(near) & (near > 0)
    seen = np.concatenate(
        [near[real], far[np.isfinite(far) & (far > 0)], [option.strike, market.spot]]
    )
    low, high = 0.85 * seen.min(), min(1.15 * seen.max(), 5 * max(seen[-2:]))

    figure, (axes,) = _figure(title)
    times, edges = expiry - left, np.clip([near, far], low, high)
    axes.axhspan(low, high, color="#e3eef7", label="hold")
    if isinstance(option.exercise, Bermudan):
        axes.vlines(times, *edges, color="#f6c9a0", linewidth=5, label="exercise")
        axes.plot(times[real], near[real], "o", color="C3", label="boundary")
    else:
        axes.fill_between(times, *edges, color="#f6c9a0", label="exercise")
        axes.vlines(times, *edges, color="#f6c9a0", linewidth=1.5)  # regions of one instant
        for edge, label in ((near, "boundary"), (far, None)):
            axes.plot(
                times,
                np.where((edge > low) & (edge < high), edge, np.nan),
                ".-",
                color="C3",
                markersize=3,
                label=label,
            )
    axes.axhline(option.strike, color="black", linestyle=":", label="strike")
    axes.set(xlabel="years from today", ylabel="spot", ylim=(low, high))
    axes.margins(x=0.01)
    axes.legend()
    return figure


def greeks(option: Option, market: Market, method: Method | None = None) -> Figure:
    """Plot an option's price, delta, gamma, vega, theta and rho against the spot.

    Args:
        option: A single contract, with no batch dimensions.
        market: Its market. Today's spot is marked.
        method: The pricing method. The default is that of `jaxopt_price.greeks`.

    Returns:
        A figure of six panels. Theta is per year, and vega and rho are per 1.00.

    Raises:
        ValueError: If the inputs are a batch of contracts, or a value is out of range.
        UnsupportedError: If the method cannot price the contract.
    """
    title, spots = _title(option, market), _spots(option, market)
    result = pricing.greeks(option, replace(market, spot=spots), method)
    names = ("price", "delta", "gamma", "vega", "theta", "rho")
    figure, panels = _figure(title, len(names), 3)
    for axes, name in zip(panels, names, strict=True):
        axes.plot(spots, getattr(result, name))
        axes.axvline(market.spot, color="black", linestyle=":")
        axes.set(title=name, xlabel="spot")
    return figure


def methods(rows: Iterable[Comparison]) -> Figure:
    """Plot each method's absolute error against its time, on logarithmic axes.

    Args:
        rows: The result of `compare`.

    Returns:
        The figure, with time in microseconds. A method with no error is drawn at the bottom.
    """
    rows = sorted(rows, key=lambda row: -abs(row.error))
    floor = min((abs(row.error) for row in rows if row.error), default=1e-12) / 10
    figure, (axes,) = _figure("Error against time, for one contract")
    for i, row in enumerate(rows):
        marker, label = "os^Dv"[i // 4 % 5], row.method + " (no error)" * (row.error == 0)
        axes.loglog(
            1e6 * row.seconds, abs(row.error) or floor, marker, color=f"C{i % 10}", label=label
        )
    axes.set(xlabel="µs for one compiled call", ylabel="distance from the best method")
    figure.legend(loc="outside right center", fontsize="small")
    return figure


def smiles(fit: "SurfaceFit") -> Figure:
    """Plot each expiry's fitted smile, with a bar from the bid vol to the ask vol of each quote.

    Args:
        fit: The result of `fit_chain` or `fit_surface`.

    Returns:
        A figure with a panel for each expiry that has out-of-the-money quotes with a bid.
    """
    shown = [x for x in fit.expiries if len(x.strike)]
    figure, panels = _figure(f"{fit.surface.underlying or ''} fitted smiles".strip(), len(shown), 4)
    for axes, x in zip(panels, shown, strict=True):
        strikes = np.linspace(x.strike.min(), x.strike.max(), 200)
        axes.vlines(x.strike, x.bid_vol, x.ask_vol, color="C1", label="bid to ask")
        axes.plot(x.strike, x.mid_vol, ".", color="C1", markersize=3)
        axes.plot(strikes, fit.surface.vol(strikes, x.expiry), linewidth=1, label="fit")
        axes.axvline(x.forward, color="black", linestyle=":", linewidth=1, label="forward")
        axes.set(title=f"{365 * x.expiry:.0f} days", xlabel="strike")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    panels[0].legend(fontsize="small")
    return figure


def _columns(frame: Any) -> dict[str, list[Any]]:
    import narwhals as nw

    return nw.from_native(frame, eager_only=True).to_dict(as_series=False)


def _name_in(report: "RiskReport", table: Any, underlying: str | None) -> str:
    """Return the name of the sums to draw, which are the partial ones if rows have failed."""
    from .desk.risk.totals import TOTAL, is_total, partial_name

    names = _columns(table)["underlying"]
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


def term(surface: "VolSurface") -> Figure:
    """Plot a surface's at-the-money vol, variance swap vol and yield against time to expiry.

    Args:
        surface: A fitted or loaded surface.

    Returns:
        A figure of two panels, in which points mark the fitted expiries. Vols are annualised in
        calendar time, and include any events.
    """
    from .calibration.summary import term_structure

    title = f"{surface.underlying or ''} term structure {surface.date or ''}".strip()
    figure, (vols, yields) = _figure(title, 2, 2)
    figure.set_size_inches(10, 4)
    found = term_structure(surface)
    days = 365 * found.times
    vols.plot(365 * found.between, found.atm_vols_between, color="C0", linewidth=1)
    vols.plot(days, found.atm_vols, "o", color="C0", label="at the money")
    vols.plot(days, found.variance_vols, "s--", color="C1", linewidth=1, label="variance swap")
    vols.legend()
    yields.plot(days, surface.yields, "o-", color="C2", linewidth=1)
    for axes, name in ((vols, "vol"), (yields, "yield, on top of any cash dividends")):
        axes.set(title=name, xlabel="days to expiry", xlim=(0, None))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _summary(fit: "MarketFit | Surfaces") -> dict[str, Any]:
    import narwhals as nw

    from .calibration.summary import figures
    from .calibration.surfaces import Surfaces

    if not isinstance(fit, Surfaces):
        return nw.from_native(fit.report).lazy().collect().to_dict(as_series=False)
    each = list(fit.values())
    keys = {"underlying": [name for name, _ in fit], "date": [day for _, day in fit]}
    return keys | {"status": ["ok"] * len(each), "spot": [x.spot for x in each]} | figures(each)


def history(fit: "MarketFit | Surfaces", underlying: str | None = None) -> Figure:
    """Plot one underlying's spot, vols, skew and yields across dates.

    Args:
        fit: The result of `fit_market`, or its `Surfaces` alone.
        underlying: The underlying to draw. It is needed only if there are several.

    Returns:
        A figure of four panels. A date whose status is not "ok" leaves a gap in the fitted figures.

    Raises:
        ValueError: If `underlying` is needed and not given, is unknown, or has no dated fit.
    """
    table = _summary(fit)
    names = [x if isinstance(x, str) else None for x in table["underlying"]]
    if underlying is None and len(set(names)) > 1:
        raise ValueError(f"the report has {len(set(names)):,} underlyings: name the one to draw")
    name = names[0] if underlying is None else underlying.strip().upper()
    if name not in names:
        raise ValueError(f"no underlying {name!r} in the report")
    mine = np.array([x == name for x in names])
    dates = np.array([x if x == x else None for x in table["date"]], "datetime64[D]")[mine]
    if not (~np.isnat(dates) & (np.array(table["status"])[mine] == "ok")).any():
        raise ValueError("a history needs a chain that has a date and could be fitted")
    groups = {
        "spot": ("spot",),
        "vol": ("atm_", "variance_"),
        "skew": ("skew_",),
        "yield": ("yield_",),
    }
    figure, panels = _figure(f"{name or ''} history".strip(), len(groups), 2)
    figure.set_size_inches(11, 6.5)
    for axes, (title, starts) in zip(panels, groups.items(), strict=True):
        for column in (x for x in table if x.startswith(starts)):
            if np.isfinite(values := np.array(table[column], float)[mine]).any():
                axes.plot(dates, values, ".-", linewidth=1, label=column)
        axes.set(title=title)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        if title != "spot" and axes.lines:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            axes.legend(fontsize="small")
    return figure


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
    figure, panels = _figure(f"Profit and loss: {underlying or 'whole book'}{missing}", len(cases))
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
    figure, panels = _figure(f"Risk by bucket: {underlying or 'whole book'}{missing}", len(parts))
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
