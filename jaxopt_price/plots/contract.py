"""Pictures of one contract."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .. import pricing
from ..comparison import Comparison
from ..contracts import Bermudan, European, Option
from ..market import Market, VolCurve
from ..market.model import Model
from ..methods.base import Method
from ..numerics.layout import lay_out
from .figures import Figure, new_figure


def _title(option: Option, market: Market) -> str:
    if lay_out((option, market))[1].batch:
        raise ValueError("a picture shows one contract, not an array of them")
    kind = f"{type(option.exercise).__name__} {'call' if option.is_call else 'put'}"
    kind += "".join(f", {type(x).__name__}" for x in (option.payoff, option.barrier) if x)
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
    figure, (axes,) = new_figure(title)
    axes.plot(spots, pricing.price(option, spread, method), label=type(option.exercise).__name__)
    if not isinstance(option.exercise, European):
        european = pricing.price(replace(option, exercise=European()), spread)
        axes.plot(spots, european, "--", label="European")
    payoff = pricing.price(replace(option, expiry=0.0), spread, method)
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
    figure, (axes,) = new_figure(title, projection="3d")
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

    figure, (axes,) = new_figure(title)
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
    figure, panels = new_figure(title, len(names), 3)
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
    figure, (axes,) = new_figure("Error against time, for one contract")
    for i, row in enumerate(rows):
        marker, label = "os^Dv"[i // 4 % 5], row.method + " (no error)" * (row.error == 0)
        axes.loglog(
            1e6 * row.seconds, abs(row.error) or floor, marker, color=f"C{i % 10}", label=label
        )
    axes.set(xlabel="µs for one compiled call", ylabel="distance from the best method")
    figure.legend(loc="outside right center", fontsize="small")
    return figure
