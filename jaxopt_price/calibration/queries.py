"""The distribution that a smile implies, and its strikes by delta.

They need only the surface's vols, so they serve every kind of surface. Slopes in the strike are
differences, which a plain call takes through the program that it has for the vols. `xp` is `numpy`
or `jax.numpy`.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from .lookup import MINUTE
from .smiles import Mixture, Svi

# A step in standard deviations. A smile bends over several of them, and float32 needs it so long.
_STEP = 0.08
_POINTS = np.arange(-2, 3)
_SLOPE, _CURVATURE = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
# Newton's method for a strike: its steps, its longest in standard deviations, and its difference.
_ITERATIONS, _LONGEST, _DIFFERENCE = 14, 3, 2e-3


def _special(xp: Any) -> Any:
    if xp is np:
        from scipy import special

        return special
    return jax.scipy.special


def total_variance(surface: Any, k: Any, expiry: Any, xp: Any) -> Any:
    """With any events, at log-moneyness `k`."""
    k, expiry = xp.broadcast_arrays(k, expiry)
    years, added = surface.clock.readings(expiry, xp) if surface.clock else (expiry, 0)
    years = xp.maximum(years, xp.minimum(expiry, MINUTE))
    return xp.asarray(surface.smile(k, expiry)) ** 2 * years + added


def _rough_std(surface: Any, expiry: Any, xp: Any) -> Any:
    """About the standard deviation without events, for the size of steps. It needs no lookup."""
    smiles, times = surface.smiles, xp.asarray(surface.times, float)
    if isinstance(smiles, Mixture):
        totals = smiles.variances + smiles.weights @ xp.log(smiles.nodes) ** 2
    elif isinstance(smiles, Svi):
        totals = smiles.a + smiles.b * (xp.hypot(smiles.m, smiles.sigma) - smiles.rho * smiles.m)
    else:
        totals = times * (smiles.v0 + smiles.theta + 1e-3) / 2
    return xp.sqrt(xp.interp(expiry, times, totals / times) * expiry)


def _displacement(surface: Any, expiry: Any, xp: Any) -> Any:
    """Dividends that are still in the stock for part of its life act as a rise in every strike.

    That is the rule of Bos and Vandermark (2002), for the spot model.
    """
    if (paid := surface.dividends) is None or paid.model != "spot":
        return 0
    carry = xp.asarray(surface.rate(expiry)) - xp.asarray(surface.dividend_yield(expiry))
    times, amounts = (xp.reshape(x, (-1,) + (1,) * expiry.ndim) for x in (paid.times, paid.amounts))
    share, left = times / expiry[None], expiry[None] - times
    return xp.where(
        (share > 0) & (share <= 1), amounts * share * xp.exp(carry[None] * left), 0
    ).sum(0)


def distribution(surface: Any, strike: Any, expiry: Any, xp: Any) -> tuple[Any, Any]:
    """The density at each strike, and the probability of finishing above it."""
    forward, shift = xp.asarray(surface.forward(expiry)), _displacement(surface, expiry, xp)
    k = xp.log((strike + shift) / (forward + shift))
    step = _STEP * _rough_std(surface, expiry, xp)
    # The shifted strikes must stay positive.
    step = xp.minimum(step, xp.log1p(strike / xp.maximum(shift, 1e-30 * strike)) / 4)
    points = xp.asarray(_POINTS, k.dtype).reshape((-1,) + (1,) * k.ndim)
    strikes = (strike + shift)[None] * xp.exp(points * step[None]) - (shift + 0 * k)[None]
    near = total_variance(surface, xp.log(strikes / forward[None]), expiry[None], xp)
    slope, curvature = (
        (xp.asarray(x, k.dtype).reshape(points.shape) * (near - near[2:3])).sum(0) / step**order
        for order, x in ((1, _SLOPE), (2, _CURVATURE))
    )
    total, std = near[2], xp.sqrt(near[2])
    d = -k / std - std / 2
    normal = xp.exp(-d * d / 2) / (2 * np.pi) ** 0.5
    density = over_blacks(k, total, slope, curvature) * normal / (std * (strike + shift))
    return density, _special(xp).ndtr(d) - normal * slope / (2 * std)


def over_blacks(k: Any, total: Any, slope: Any, curvature: Any) -> Any:
    """The density over Black's, from the total variance and its first two derivatives in `k`."""
    return (1 - k * slope / (2 * total)) ** 2 - slope**2 * (1 / total + 1 / 4) / 4 + curvature / 2


def _newton(gap: Callable[[Any], Any], std: Any, xp: Any, state: Any) -> Any:
    """One step towards the root of a falling `gap`, kept inside its bracket."""
    k, low, high = state
    here, there = gap(xp.stack([k, k + _DIFFERENCE * std]))
    slope = xp.minimum((there - here) / (_DIFFERENCE * std), -0.01 / std)
    low, high = xp.where(here > 0, k, low), xp.where(here > 0, high, k)
    aim = k - xp.clip(here / slope, -_LONGEST * std, _LONGEST * std)
    return xp.where((low <= aim) & (aim <= high), aim, (low + high) / 2), low, high


def log_strike(surface: Any, delta: Any, expiry: Any, xp: Any) -> Any:
    """The log-moneyness at which Black's delta to the forward, at that strike's vol, is `delta`."""

    def gap(inputs: Any, k: Any) -> Any:
        surface, delta, expiry = inputs
        std = xp.sqrt(total_variance(surface, k, expiry[None], xp))
        return std / 2 - k / std - (xp.sign(delta) * _special(xp).ndtri(abs(delta)))[None]

    inputs = surface, delta, expiry
    fixed = inputs if xp is np else lax.stop_gradient(inputs)
    std = _rough_std(fixed[0], fixed[2], xp)
    state = 0 * std, std - np.inf, std + np.inf

    def step(state: Any) -> Any:
        return _newton(lambda k: gap(fixed, k), std, xp, state)

    if xp is np:
        for _ in range(_ITERATIONS):
            state = step(state)
        return state[0]
    k = lax.fori_loop(0, _ITERATIONS, lambda _, x: step(x), state)[0]
    # The derivatives come from one more step, by the implicit function theorem.
    below, here, above = gap(inputs, xp.stack([k + x * _DIFFERENCE * std for x in (-1, 0, 1)]))
    return k - here * 2 * _DIFFERENCE * std / lax.stop_gradient(above - below)
