"""Heston's stochastic variance."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from ..limits import Limit, not_negative
from ..numerics import complex_pairs as pairs
from ..numerics import safe
from ..numerics.complex_pairs import Complex
from ..numerics.exponentials import exprel
from ..numerics.horner import horner
from ..numerics.materialise import materialised
from ..numerics.normal import cdf
from ..numerics.pytrees import Numbers, pytree
from .interfaces import CharacteristicModel, SimulatedModel


@pytree()
class Heston(CharacteristicModel, SimulatedModel):
    """Heston (1993): a stochastic variance that follows dv = κ (θ - v) dt + σ √v dW.

    Give it as `Market.vol`. Feller's condition, 2κθ ≥ σ², need not hold. Vega is the slope when √v0
    and √θ rise together, so at `sigma=0` and `v0=theta` it is the Black-Scholes vega.

    Attributes:
        v0: today's variance, which is the square of a vol: 0.04 for 20%.
        kappa: the speed of mean reversion κ, per year.
        theta: the long-run variance θ.
        sigma: the vol of the variance σ.
        rho: the correlation of W with the stock, from -1 to 1. It is the only parameter that may be
            negative.

    >>> import jaxopt_price as jp
    >>> vol = jp.Heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
    >>> market = jp.Market(spot=100.0, rate=0.01, dividend_yield=0.02, vol=vol)
    >>> put = jp.Option(strike=100.0, expiry=1.0, is_call=False, exercise=jp.European())
    >>> print(f"{jp.price(put, market):.8f}")
    17.05527096
    """

    v0: Numbers
    kappa: Numbers
    theta: Numbers
    sigma: Numbers
    rho: Numbers

    def moved(self, level: Array, years: Array) -> Self:
        def shifted(variance: Array) -> Array:
            root = safe.sqrt(variance)
            return jnp.where(level < -root, 0, variance + level * (2 * root + level))

        return replace(self, v0=shifted(self.v0), theta=shifted(self.theta))

    def limits(self, field: str) -> Iterator[Limit]:
        for name in ("v0", "kappa", "theta", "sigma"):
            yield from not_negative(f"{field}.{name}", getattr(self, name))
        yield Limit(f"{field}.rho", self.rho, abs(self.rho) > 1, "must lie between -1 and 1")

    def log_characteristic(self, u: Array, expiry: Array) -> Array:
        found = log_moment(self, expiry, Complex(u.real, u.imag + 0.5))
        return lax.complex(found.real, found.imag)

    def initial_variance(self) -> Array:
        return self.v0

    def step(self, variance: Array, years: Array, normals: Array, key: Array) -> tuple[Array, ...]:
        return _quadratic_exponential(self, variance, years, normals)

    def expected_variance(self, variance: Array, years: Array) -> Array:
        return total_variance(replace(self, v0=variance), years)

    def steps_a_year(self) -> Array:
        """The scheme needs κ and σ times a step to be small."""
        return jnp.maximum(2 * self.kappa, 4 * self.sigma)


def decay_integral(model: Heston, t: Array) -> Array:
    """The integral of exp(-κ s) up to `t`, which is the weight of v0 in the total variance."""
    return t * exprel(-model.kappa * t)


def total_variance(model: Heston, t: Array) -> Array:
    """The expected integral of the variance from now to `t`."""
    return model.theta * t + (model.v0 - model.theta) * decay_integral(model, t)


def _over_argument(
    function: Callable[[Complex], Complex], series: Sequence[float], z: Complex
) -> Complex:
    """`function(z) / z`, which near zero is taken from its `series`."""
    small = z.norm() < float(jnp.finfo(z.real.dtype).eps) ** (2 / (len(series) + 1))
    zero = Complex(jnp.zeros_like(z.real), jnp.zeros_like(z.real))
    near, far = pairs.where(small, z, zero), pairs.where(small, zero + 1, z)
    quotient = materialised(function(far)) * pairs.reciprocal(far)
    return materialised(pairs.where(small, horner(series[::-1], near), quotient))


def log_moment(model: Heston, expiry: Array, u: Complex) -> Complex:
    """log E exp((iu + ½) X), where X is the log of the stock over its forward.

    This is the branch of Albrecher, Mayer, Schoutens and Tistaert (2007), on which the principal
    logarithm is continuous. It never divides by σ. Time is counted in lives of the option.
    """
    kappa, sigma = model.kappa * expiry, model.sigma * expiry
    # With neither mean reversion nor vol of variance, β + d below would be zero.
    kappa = safe.floor_value_only(kappa, float(jnp.finfo(kappa.dtype).eps) ** 0.6 - sigma)
    z = u * u + 0.25
    beta = Complex(u.imag - 0.5, -u.real) * (model.rho * sigma) + kappa
    d = pairs.sqrt(materialised(beta * beta + z * sigma**2))
    decay = _over_argument(
        lambda x: -pairs.exp(-x) + 1, [(-1) ** k / math.factorial(k + 1) for k in range(5)], d
    )
    root = materialised(-z * pairs.reciprocal(beta + d))  # of the Riccati equation: (β - d) / σ²
    y = root * decay * (sigma**2 / 2)
    log = _over_argument(lambda x: pairs.log(x + 1), [(-1) ** k / (k + 1) for k in range(5)], y)
    from_theta = root * (-decay * log + 1) * (kappa * model.theta)
    from_v0 = -z * decay * pairs.reciprocal(y + 1) * (model.v0 / 2)
    return materialised((from_theta + from_v0) * expiry)


def _quadratic_exponential(
    model: Heston, v: Array, dt: Array, draws: Array
) -> tuple[Array, Array, Array]:
    """Andersen's (2008) step, with the correction that makes the stock's mean exact."""
    kappa, theta, rho, z = model.kappa, model.theta, model.rho, draws[1]
    sigma, effective_time = jnp.maximum(model.sigma, 1e-5), decay_integral(model, dt)
    pull = kappa * effective_time
    mean = jnp.maximum(v + (theta - v) * pull, 1e-14)
    ratio = jnp.maximum(
        sigma**2 * effective_time * (v * (1 - pull) + theta * pull / 2) / mean**2, 1e-16
    )
    # The part of the stock's noise that is correlated with the variance is inferred from the
    # variance's own move.
    tie = rho / sigma * (1 + kappa * dt / 2) - rho**2 * dt / 4

    # The quadratic branch, for a variance away from zero: a (b + z)².
    inverse = 2 / jnp.minimum(ratio, 1.5)
    b2 = inverse - 1 + jnp.sqrt(inverse) * jnp.sqrt(inverse - 1)
    a = mean / (1 + b2)
    c = tie * a
    square = a * (2 * jnp.sqrt(b2) * z + z * z - 1), 2 * c * c * b2 / (1 - 2 * c) - c
    # The exponential branch, near zero: an exponential with this probability, and otherwise zero.
    probability = 2 / (1 + jnp.maximum(ratio, 1.5))
    size = mean / probability
    exponential = size * jnp.log(jnp.maximum(probability / cdf(-z), 1)) - mean

    far = ratio <= 1.5
    shock = jnp.where(far, square[0], exponential)
    log = jnp.log1p(jnp.where(far, -2 * c, tie * mean / (1 - tie * size)))
    cumulant = jnp.where(far, square[1] - log / 2, log - tie * mean)
    later = jnp.maximum(mean + shock, 0)
    own = (1 - rho**2) * (v + later) * dt / 2
    return later, shock, jnp.exp(tie * shock - cumulant + jnp.sqrt(own) * draws[0] - own / 2)
