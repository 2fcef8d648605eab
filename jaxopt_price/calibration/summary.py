"""The figures by which people compare surfaces: vols by term, skew, variance swaps and yields.

Vols are annualised in calendar time and include any events, whatever the surface's clock.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .black import log_time_values
from .dynamics import Dynamics
from .many_surfaces import SurfaceList, calendar_vols, clock_readings, rates_and_yields, smile_vols
from .smiles import Mixture

ATM_DAYS, _YIELD_DAYS, _DAYS_A_YEAR = (30, 60, 91, 182, 365), (30, 365), 365
FIGURES = (
    *(f"atm_vol_{days}d" for days in ATM_DAYS),
    *("skew_30d", "variance_vol_30d"),
    *(f"yield_{days}d" for days in _YIELD_DAYS),
)
_MONTH = 30 / _DAYS_A_YEAR
# Black's d₁ of a put of 25 delta. That of the call is its negative.
_D1_OF_PUT = 0.6744897501960817
# Two grids in at-the-money standard deviations, both densest at the money. The 25-delta strikes are
# looked for on `_NEAR`, out to about 3. The options that replicate a variance swap are summed at
# sinh(`_STRIP`).
_NEAR = np.sinh(np.linspace(-1.8, 1.8, 40))
_STRIP = np.linspace(-5, 5, 501)


def _on_grid(read: Any, surfaces: SurfaceList, chain: np.ndarray, k: np.ndarray, t: Any) -> Any:
    """Evaluate `read` at a row of `k` for each `chain`, at its time `t`."""
    chain, t = (np.broadcast_to(x, len(chain)).repeat(k.shape[1]) for x in (chain, t))
    return read(surfaces, chain, k.ravel(), t).reshape(k.shape)


def _skews(surfaces: SurfaceList, chain: np.ndarray, atm_vols: np.ndarray) -> np.ndarray:
    """Return the vol of the 25-delta put less the call's, by Black's delta to the forward."""
    std = atm_vols[:, None] * _MONTH**0.5
    k = std**2 / 2 + std * _NEAR[None]
    vols = _on_grid(calendar_vols, surfaces, chain, k, _MONTH)
    d1 = vols * _MONTH**0.5 / 2 - k / (vols * _MONTH**0.5)
    skews = np.empty(len(chain))
    for row, known in enumerate(np.isfinite(d1)):
        rising = -d1[row, known], vols[row, known]
        put, call = np.interp([-_D1_OF_PUT, _D1_OF_PUT], *rising, np.nan, np.nan)
        skews[row] = put - call
    return skews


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
    later = min(int(np.searchsorted(surface.times, _MONTH)), len(surface.times) - 1)
    around = np.arange(max(later - 1, 0), later + 1)
    times, totals = np.append(0, surface.times[around]), swap_variances(surface, around)
    return float(np.sqrt(np.interp(_MONTH, times, np.append(0, totals)) / _MONTH))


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
    found["skew_30d"][chain] = _skews(surfaces, chain, found["atm_vol_30d"][chain])
    found["variance_vol_30d"][chain] = [_variance_vol(surfaces[i]) for i in chain.tolist()]
    return found


class TermStructure(NamedTuple):
    """Vols at the fitted `times`, and at-the-money vols on the finer grid of times `between`."""

    times: np.ndarray
    atm_vols: np.ndarray
    variance_vols: np.ndarray
    between: np.ndarray
    atm_vols_between: np.ndarray


@jax.enable_x64(True)
def term_structure(surface: Any) -> TermStructure:
    times = np.asarray(surface.times, float)
    between = np.union1d(times, np.linspace(times[0], times[-1], 200))
    vols = calendar_vols([surface], np.zeros(len(between), int), 0 * between, between)
    swaps = np.sqrt(swap_variances(surface, np.arange(len(times))) / times)
    return TermStructure(times, vols[np.isin(between, times)], swaps, between, vols)
