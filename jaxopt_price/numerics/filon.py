"""Integrals over the positive numbers of functions that oscillate, by Filon's method.

On each panel the integrand's own mean frequency is taken out. What is left is smooth, and is
integrated against that wave as a polynomial. So the number of points does not grow with the number
of oscillations, and the panels can widen geometrically.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from . import complex_pairs as pairs
from .complex_pairs import Complex
from .materialise import materialised
from .sums import product

_POINTS = 12  # Gauss-Legendre points in each panel
# To find where the integrand has decayed, it is sampled at this many points, each twice as far out
# as the last.
_PROBES = 24


class _Rule(NamedTuple):
    points: np.ndarray  # (point), on [-1, 1]
    to_legendre: np.ndarray  # (degree, point)
    fine_points: np.ndarray  # (fine point), the positive half of a rule of twice the size
    to_moments: np.ndarray  # (degree, fine point)


def _rule() -> _Rule:
    points, _ = legendre.leggauss(_POINTS)
    fine, weights = (x[_POINTS:] for x in legendre.leggauss(2 * _POINTS))
    at_points, at_fine = (legendre.legvander(x, _POINTS - 1) for x in (points, fine))
    return _Rule(points, np.linalg.inv(at_points), fine, 2 * weights * at_fine.T)


def _wave(angle: Array) -> Complex:
    return materialised(pairs.exp(Complex(jnp.zeros_like(angle), angle)))


def _moments(frequency: Array) -> Complex:
    """The integral over [-1, 1] of each Legendre polynomial times exp(i `frequency` t)."""
    rule, is_slow = _rule(), abs(frequency) < _POINTS
    wave = _wave(rule.fine_points.astype(frequency.dtype)[:, None, None] * frequency[None])
    is_odd = (np.arange(_POINTS) % 2 == 1)[:, None]
    slow = product(rule.to_moments * ~is_odd, wave.real) + product(
        rule.to_moments * is_odd, wave.imag
    )
    # They are 2 iⁿ jₙ, and above the degree the recurrence of those Bessel functions is stable.
    inverse = 1 / jnp.where(is_slow, _POINTS, frequency)
    wave = _wave(frequency)
    bessel = [wave.imag * inverse, (wave.imag * inverse - wave.real) * inverse]
    for n in range(1, _POINTS - 1):
        bessel.append((2 * n + 1) * inverse * bessel[n] - bessel[n - 1])
    fast = jnp.stack([2 * (-1) ** (n // 2) * x for n, x in enumerate(bessel)])
    found = materialised(jnp.where(is_slow[None], slow, fast))
    return Complex(jnp.where(is_odd[..., None], 0, found), jnp.where(is_odd[..., None], found, 0))


def integrate(
    log_integrand: Callable[[Array], Complex], scale: Array, panels: int
) -> tuple[Array, Array]:
    """The real part of the integral from 0 to 2²³ `scale`, and an estimate of its error.

    Args:
        log_integrand: of points (point, contract). Its imaginary part must be continuous. Its
            real part is at most about 0, and the integral ends where it stays below rounding.
        scale: (contract), no further than any singularity of the integrand is from 0.
        panels: how many there are.
    """
    rule, dtype, scale = _rule(), scale.dtype, lax.stop_gradient(scale)
    octaves = (2.0 ** np.arange(_PROBES)).astype(dtype)[:, None]
    heights = lax.stop_gradient(log_integrand(octaves * scale[None]).real)
    # A second derivative multiplies the integrand by the square of its argument. That product is
    # neglected below eps to the power 0.7, which is 1e-11 in float64.
    matters = ~(heights + 2 * np.log(octaves) < 0.7 * float(np.log(jnp.finfo(dtype).eps)))
    reach = jnp.minimum(2 * jnp.max(jnp.where(matters, octaves, 1), axis=0), octaves[-1])
    steps = np.linspace(0, 1, panels + 1, dtype=dtype)[:, None] * jnp.arcsinh(reach)[None]
    edges = materialised(scale[None] * jnp.sinh(steps))
    half = jnp.diff(edges, axis=0) / 2
    t = rule.points.astype(dtype)[:, None, None]
    points = (edges[:-1] + half)[None] + t * half[None]

    logs = log_integrand(points.reshape(-1, len(scale)))
    real, phase = (materialised(x.reshape(points.shape)) for x in (logs.real, logs.imag))
    frequency = lax.stop_gradient(phase[-1] - phase[0]) / (2 * float(rule.points[-1]))
    smooth = materialised(pairs.exp(Complex(real, phase - t * frequency[None])))
    series = Complex(product(rule.to_legendre, smooth.real), product(rule.to_legendre, smooth.imag))
    terms = (series * _moments(frequency)).real * half[None]
    total = product(np.ones(_POINTS * panels), terms.reshape(-1, len(scale)))
    unresolved = lax.stop_gradient(jnp.sqrt(series.norm()[-2:]) * half[None])
    return total, unresolved.sum(axis=(0, 1)) / _POINTS
