"""Pictures of fitted surfaces."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import PercentFormatter

from .figures import Figure, new_figure

if TYPE_CHECKING:
    from ..calibration.report import SurfaceFit
    from ..calibration.surface import VolSurface
    from ..calibration.surfaces import Surfaces
    from ..desk.fits.market import MarketFit


def smiles(fit: "SurfaceFit") -> Figure:
    """Plot each expiry's fitted smile, with a bar from the bid vol to the ask vol of each quote.

    Args:
        fit: The result of `fit_chain` or `fit_surface`.

    Returns:
        A figure with a panel for each expiry that has out-of-the-money quotes with a bid.
    """
    shown = [x for x in fit.expiries if len(x.strike)]
    figure, panels = new_figure(
        f"{fit.surface.underlying or ''} fitted smiles".strip(), len(shown), 4
    )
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


def term(surface: "VolSurface") -> Figure:
    """Plot a surface's at-the-money vol, variance swap vol and yield against time to expiry.

    Args:
        surface: A fitted or loaded surface.

    Returns:
        A figure of two panels, in which points mark the fitted expiries. Vols are annualised in
        calendar time. If there are events, a line shows the vol without them.
    """
    from ..calibration.summary import term_structure

    title = f"{surface.underlying or ''} term structure {surface.date or ''}".strip()
    figure, (vols, yields) = new_figure(title, 2, 2)
    figure.set_size_inches(10, 4)
    found = term_structure(surface)
    days = 365 * found.times
    vols.plot(365 * found.between, found.atm_vols_between, color="C0", linewidth=1)
    vols.plot(days, found.atm_vols, "o", color="C0", label="at the money")
    if (found.ex_event_vols_between < found.atm_vols_between - 1e-9).any():
        vols.plot(
            365 * found.between, found.ex_event_vols_between, color="C3", label="without events"
        )
    vols.plot(days, found.variance_vols, "s--", color="C1", linewidth=1, label="variance swap")
    vols.legend()
    yields.plot(days, surface.yields, "o-", color="C2", linewidth=1)
    for axes, name in ((vols, "vol"), (yields, "yield, on top of any cash dividends")):
        axes.set(title=name, xlabel="days to expiry", xlim=(0, None))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def density(surface: "VolSurface", days: Sequence[float] | None = None) -> Figure:
    """Plot the risk-neutral density of the stock, and the probability of finishing above a price.

    Args:
        surface: A fitted or loaded surface.
        days: The calendar days ahead to draw. The default is up to five of the fitted expiries.

    Returns:
        A figure of two panels.

    Raises:
        ValueError: If one of the days is not positive.
    """
    fitted = np.asarray(surface.times, float)
    chosen = np.unique(np.linspace(0, len(fitted) - 1, 5).round().astype(int))
    times = fitted[chosen] if days is None else np.ravel(days) / 365
    title = f"{surface.underlying or ''} distribution {surface.date or ''}".strip()
    figure, panels = new_figure(title, 2, 2)
    figure.set_size_inches(11, 4.5)
    ends = np.log(surface.strike(np.array([[-0.003], [0.03]]), times[None]))
    for expiry, (low, high) in zip(times, ends.T, strict=True):
        prices = np.exp(np.linspace(low, high + (high - low) / 8, 300))
        for axes, query in zip(panels, (surface.density, surface.probability), strict=True):
            axes.plot(prices, query(prices, expiry), label=f"{365 * expiry:.3g} days")
    for axes, name in zip(panels, ("density", "probability of finishing above"), strict=True):
        axes.axvline(surface.spot, color="black", linestyle=":", linewidth=1)
        axes.set(title=name, xlabel="price at expiry")
    panels[1].yaxis.set_major_formatter(PercentFormatter(1))
    panels[1].legend()
    return figure


def _summary(fit: "MarketFit | Surfaces") -> dict[str, Any]:
    import narwhals as nw

    from ..calibration.summary import figures
    from ..calibration.surfaces import Surfaces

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
    figure, panels = new_figure(f"{name or ''} history".strip(), len(groups), 2)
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
