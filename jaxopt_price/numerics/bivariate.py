"""The bivariate normal law, and normal probabilities times factors too large to represent.

Barrier formulas multiply a tail probability by exp(2 b log(H / S) / σ²), so a small absolute error
is not enough. Here the factor joins the Gaussian exponent before either is exponentiated.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import normal
from .quadrature import gauss_legendre
from .sums import product

# The quadrature rules of `_wedge`. With these sizes, `cdf` has the accuracy that it states.
_NEAR = gauss_legendre(13)
_FAR = np.polynomial.laguerre.laggauss(14)
_HUGE = 1e9  # as good as infinite, and its square is finite in float32


@jax.custom_jvp
@jax.jit
def scaled_cdf(x: Array, log_scale: Array) -> Array:
    """exp(log_scale) Φ(x), wherever that product is of moderate size."""
    far = x < -8
    depth = jnp.where(far, -x, 8)
    # Laplace's continued fraction for the tail over the density, with one division in all. From 8
    # deviations out, 14 terms reach the rounding error of float64.
    u, below, above = 1 / (depth * depth), 1.0, 1.0
    for k in range(14, 0, -1):
        below, above = below + k * u * above, below  # type: ignore[assignment]
    rest = jnp.where(far, normal.INV_SQRT_2PI * above / (below * depth), normal.cdf(x))
    return jnp.exp(log_scale - jnp.where(far, 0.5 * x * x, 0)) * rest


@scaled_cdf.defjvp
def _scaled_cdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, log_scale), value = primals, scaled_cdf(*primals)
    density = normal.INV_SQRT_2PI * jnp.exp(log_scale - 0.5 * x * x)
    return value, density * tangents[0] + value * tangents[1]


def _along_first_axis(nodes: np.ndarray, like: Array) -> np.ndarray:
    return nodes.astype(like.dtype).reshape(-1, *[1] * like.ndim)


def _wedge(h: Array, k: Array, log_scale: Array, tail: Array) -> Array:
    """The scaled probability that X > h and Y > X k / h, for independent normals and h, k ≥ 0.

    In terms of Owen's T function, that is T(h, ∞) - T(h, k / h). `tail` is the scaled Φ(-h).
    """
    swap = k > h
    long, short = jnp.where(swap, k, h), jnp.where(swap, h, k)
    slope, exponent = short / long, log_scale - 0.5 * long * long
    x = _along_first_axis(_NEAR[0], h)
    heights = jnp.exp(exponent[None] - 0.5 * (x * short[None]) ** 2) / (1 + (x * slope[None]) ** 2)
    owen = slope * product(_NEAR[1] / (2 * math.pi), heights)
    near = jnp.where(
        swap, owen - scaled_cdf(-k, log_scale) * (normal.cdf(h) - 0.5), tail / 2 - owen
    )
    # For large k that difference cancels, so integrate outwards from the wedge's corner instead.
    corner, u = h * h + k * k, _along_first_axis(2 * _FAR[0], h)
    heights = jax.lax.rsqrt(k[None] ** 2 + u) / (corner[None] + u)
    outwards = product(_FAR[1] / (2 * math.pi), heights)
    return jnp.where(k < 3, near, h * jnp.exp(log_scale - 0.5 * corner) * outwards)


def _given(a: Array, b: Array, rho: Array) -> Array:
    """`b` in standard deviations from its mean, given that the other variable is `a`."""
    side = jnp.where(rho < 0, -1, 1).astype(rho.dtype)
    gap = 1 - side * rho
    spread = jnp.sqrt(jnp.where(gap == 0, _HUGE**-4, gap * (2 - gap)))
    return jnp.clip((b - side * a + side * gap * a) / spread, -_HUGE, _HUGE)


@jax.custom_jvp
@jax.jit
def _cdf(a: Array, b: Array, rho: Array, log_scale: Array) -> Array:
    # At the origin the two wedges have no direction; any nearby point gives them one.
    edges = jnp.where(((abs(a) + abs(b)) < _HUGE**-2)[None], -(_HUGE**-2), jnp.stack([a, b]))
    along, h = _given(edges, edges[::-1], rho[None]), jnp.abs(edges)
    scale = jnp.broadcast_to(log_scale, h.shape)
    tail = scaled_cdf(-h, scale)
    wedge = _wedge(h, jnp.abs(along), scale, tail)
    half = jnp.where(along > 0, tail - wedge, wedge)
    first, second = jnp.where(edges > 0, -half, half)
    return jnp.where((edges > 0).all(axis=0), jnp.exp(log_scale), 0) + (first + second)


@_cdf.defjvp
def _cdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, rho, log_scale), value = primals, _cdf(*primals)
    edges = jnp.stack([a, b])
    along = _given(edges, edges[::-1], rho[None])
    exponent = log_scale[None] - 0.5 * edges * edges
    by_a, by_b = normal.INV_SQRT_2PI * scaled_cdf(along, exponent)
    area = 2 * math.pi * jnp.sqrt(jnp.where(abs(rho) == 1, 1, (1 - rho) * (1 + rho)))
    by_rho = jnp.exp(exponent[0] - 0.5 * along[0] ** 2) / area
    slopes = (by_a, by_b, by_rho, value)
    return value, sum(s * t for s, t in zip(slopes, tangents, strict=True))  # type: ignore[return-value]


def cdf(a: Array, b: Array, rho: Array | float, log_scale: Array | float = 0.0) -> Array:
    """P(X < a, Y < b) for standard normals with correlation `rho`, times exp(`log_scale`).

    The quadrant is cut into two wedges by the ray from the origin through its corner (Owen, 1956).
    In float64 the error is under 1e-14, and stays small relative to the value far into the tails.

    >>> print(f"{cdf(jnp.array(0.0), jnp.array(0.0), 0.5):.12f}")
    0.333333333333
    """
    a, b, rho, log_scale = jnp.broadcast_arrays(
        *(jnp.asarray(x, jnp.result_type(a, b)) for x in (a, b, rho, log_scale))
    )
    return _cdf(jnp.clip(a, -_HUGE, _HUGE), jnp.clip(b, -_HUGE, _HUGE), rho, log_scale)
