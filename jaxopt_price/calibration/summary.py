"""The figures by which people compare surfaces: vols by term, skew, variance swaps and yields.

Vols are annualised in calendar time and include any events, whatever the surface's clock.
"""

import datetime
from typing import Any, NamedTuple

import jax
import numpy as np

from .black import log_time_values
from .dynamics import Dynamics
from .errors import SurfaceError
from .many_surfaces import SurfaceList, calendar_vols, clock_readings, rates_and_yields, smile_vols
from .smiles import Mixture

ATM_DAYS, _YIELD_DAYS, _DAYS_A_YEAR = (30, 60, 91, 182, 365), (30, 365), 365
FIGURES = (
    *(f"atm_vol_{days}d" for days in ATM_DAYS),
    *("skew_30d", "variance_vol_30d"),
    *(f"yield_{days}d" for days in _YIELD_DAYS),
)
EVENT_FIGURES = ("event_date", "event_move", "ex_event_vol_30d", "next_dividend")
_DAYS_CLOSED = 4
MONTH = 30 / _DAYS_A_YEAR
TABLE_DAYS, DELTAS = (7, 14, *ATM_DAYS, 730), ("put_10", "put_25", "atm", "call_25", "call_10")
# Black's d₁ of puts of 25 and of 10 delta. That of a call is the negative.
_D1_OF_PUT, _D1_OF_TEN = 0.6744897501960817, 1.2815515655446004
# Two grids in at-the-money standard deviations, both densest at the money. The 25-delta strikes are
# looked for on `_NEAR`, out to about 3. The options that replicate a variance swap are summed at
# sinh(`_STRIP`).
_NEAR = np.sinh(np.linspace(-1.8, 1.8, 40))
_WIDE = np.sinh(np.linspace(-2.5, 2.5, 81))  # for the strikes of 10 delta
_STRIP = np.linspace(-5, 5, 501)


def _on_grid(read: Any, surfaces: SurfaceList, chain: np.ndarray, k: np.ndarray, t: Any) -> Any:
    """Evaluate `read` at a row of `k` for each `chain`, at its time `t`."""
    chain, t = (np.broadcast_to(x, len(chain)).repeat(k.shape[1]) for x in (chain, t))
    return read(surfaces, chain, k.ravel(), t).reshape(k.shape)


def _delta_vols(
    surfaces: SurfaceList,
    chain: np.ndarray,
    times: Any,
    atm_vols: np.ndarray,
    grid: np.ndarray,
    d1s: Any,
) -> np.ndarray:
    """Return the vols (row, d₁) at which Black's d₁ is each of `d1s`, between those on a `grid`."""
    root = np.sqrt(times + 0 * atm_vols)[:, None]
    std = atm_vols[:, None] * root
    k = std**2 / 2 + std * grid[None]
    vols = _on_grid(calendar_vols, surfaces, chain, k, times)
    d1, found = vols * root / 2 - k / (vols * root), np.empty((len(chain), len(d1s)))
    for row, known in enumerate(np.isfinite(d1)):
        found[row] = np.interp(np.negative(d1s), -d1[row, known], vols[row, known], np.nan, np.nan)
    return found


@jax.enable_x64(True)
def delta_table(surfaces: SurfaceList, days: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the number of each row's surface, and the columns of `VolSurface.delta_table`."""
    days, last = np.ravel(days), np.array([x.times[-1] for x in surfaces])
    if not (days > 0).all():
        raise SurfaceError("the days of a table must be positive")
    chain, term = np.nonzero(days[None] / _DAYS_A_YEAR <= last[:, None] + 1e-9)
    times = days[term] / _DAYS_A_YEAR
    atm = calendar_vols(surfaces, chain, 0 * times, times)
    d1s = _D1_OF_TEN, _D1_OF_PUT, -_D1_OF_PUT, -_D1_OF_TEN
    vols = np.insert(_delta_vols(surfaces, chain, times, atm, _WIDE, d1s), 2, atm, axis=1)
    return chain, {"days": days[term], **dict(zip(DELTAS, vols.T, strict=True))}


def _replicated(surface: Any, times: np.ndarray) -> np.ndarray:
    """Return a variance swap's total variance by static replication (Neuberger, 1994).

    It is twice the integral of the out-of-the-money prices over the strike squared.
    """
    chain = np.zeros(len(times), int)
    root_t = np.sqrt(clock_readings([surface.clock], chain, times)[0])[:, None]
    std = smile_vols([surface], chain, 0 * times, times)[:, None] * root_t
    k = std * np.sinh(_STRIP)[None]
    logs = log_time_values(k, _on_grid(smile_vols, [surface], chain, k, times) * root_t)[0]
    return 2 * np.trapezoid(np.exp(logs - k) * std * np.cosh(_STRIP)[None], _STRIP)


def swap_variances(surface: Any, expiries: np.ndarray) -> np.ndarray:
    """Return a variance swap's total variance, -2 E log(stock / forward), to fitted expiries.

    `expiries` are indices into the surface's `times`.
    """
    smiles, times = surface.smiles, np.asarray(surface.times, float)[expiries]
    if isinstance(smiles, Mixture):
        total = smiles.variances[expiries] - 2 * smiles.weights[expiries] @ np.log(smiles.nodes)
    elif Dynamics.of(surface):
        fading = -np.expm1(-smiles.kappa * times) / smiles.kappa
        total = smiles.theta * times + (smiles.v0 - smiles.theta) * fading
        if jumps := surface.jumps:
            excess = np.expm1(jumps.mean + jumps.vol**2 / 2) - jumps.mean
            total += 2 * jumps.intensity * excess * times
    else:
        total = _replicated(surface, times)
    return total + (surface.clock.readings(times, np)[1] if surface.clock else 0)


def _variance_vol(surface: Any) -> float:
    """Return the 30-day variance swap vol. As in Cboe's VIX, total variance is linear in time."""
    later = min(int(np.searchsorted(surface.times, MONTH)), len(surface.times) - 1)
    around = np.arange(max(later - 1, 0), later + 1)
    times, totals = np.append(0, surface.times[around]), swap_variances(surface, around)
    return float(np.sqrt(np.interp(MONTH, times, np.append(0, totals)) / MONTH))


@jax.enable_x64(True)
def figures(surfaces: SurfaceList) -> dict[str, np.ndarray]:
    """Return the `FIGURES` of each surface. They are NaN beyond its last expiry, or for None."""
    last = np.array([0 if x is None else x.times[-1] for x in surfaces])
    found = {name: np.full(len(last), np.nan) for name in FIGURES}

    def reaching(days: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        times = np.divide(days, _DAYS_A_YEAR)
        term, chain = np.nonzero(times[:, None] <= last[None] + 1e-9)
        return term, chain, times[term]

    def fill(name: str, days: tuple[int, ...], term: Any, chain: Any, values: Any) -> None:
        for i, count in enumerate(days):
            found[f"{name}_{count}d"][chain[term == i]] = values[term == i]

    term, chain, times = reaching(ATM_DAYS)
    fill("atm_vol", ATM_DAYS, term, chain, calendar_vols(surfaces, chain, 0 * times, times))
    term, chain, times = reaching(_YIELD_DAYS)
    fill("yield", _YIELD_DAYS, term, chain, rates_and_yields(surfaces, chain, times)[1])
    chain = np.flatnonzero(np.isfinite(found["atm_vol_30d"]))
    found["skew_30d"][chain] = np.subtract(
        *_delta_vols(
            surfaces, chain, MONTH, found["atm_vol_30d"][chain], _NEAR, (_D1_OF_PUT, -_D1_OF_PUT)
        ).T
    )
    found["variance_vol_30d"][chain] = [_variance_vol(surfaces[i]) for i in chain.tolist()]
    return found


def _next_event(surface: Any) -> tuple[Any, float]:
    """The date and the move of the first event that is still to come before the last expiry."""
    if surface is None or surface.clock is None or not surface.clock.added[-1]:
        return None, np.nan
    today = datetime.date(*surface.date.timetuple()[:3])
    events = surface.clock.events
    # An event of today or of the last evening is still to come only if variance arrives at once.
    soon = surface.clock.readings(_DAYS_CLOSED / _DAYS_A_YEAR, np)[1] > 0
    recent = today - datetime.timedelta(_DAYS_CLOSED if soon else -1)
    return next(((date, move) for date, move, _ in events if date >= recent), (None, np.nan))


@jax.enable_x64(True)
def event_figures(surfaces: SurfaceList, atm_vols: np.ndarray) -> dict[str, Any]:
    """Return the `EVENT_FIGURES` of surfaces, given their vols at 30 days with the events."""
    dates, moves = zip(*map(_next_event, surfaces), strict=True)
    chains = np.arange(len(surfaces))
    added = clock_readings([x and x.clock for x in surfaces], chains, MONTH + 0 * chains)[1]
    paid = [x.dividends.amounts[0] if x and x.dividends else np.nan for x in surfaces]
    without = np.sqrt(atm_vols**2 - added / MONTH) + 0 * np.array(moves)
    found = np.array(dates, "datetime64[D]"), np.array(moves), without, np.round(paid, 10)
    return dict(zip(EVENT_FIGURES, found, strict=True))


class TermStructure(NamedTuple):
    """Vols at the fitted `times`, and at-the-money vols on the finer grid of times `between`."""

    times: np.ndarray
    atm_vols: np.ndarray
    variance_vols: np.ndarray
    between: np.ndarray
    atm_vols_between: np.ndarray
    ex_event_vols_between: np.ndarray


@jax.enable_x64(True)
def term_structure(surface: Any) -> TermStructure:
    times = np.asarray(surface.times, float)
    between = np.union1d(times, np.linspace(times[0], times[-1], 200))
    vols = calendar_vols([surface], np.zeros(len(between), int), 0 * between, between)
    swaps = np.sqrt(swap_variances(surface, np.arange(len(times))) / times)
    added = surface.clock.readings(between, np)[1] if surface.clock else 0
    without = np.sqrt(vols**2 - added / between)
    return TermStructure(times, vols[np.isin(between, times)], swaps, between, vols, without)
