"""Heston paths, by Andersen's (2008) quadratic-exponential scheme, and an option on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...limits import UnsupportedError
from ...market.heston import Heston, memory, total_variance
from ...numerics.normal import cdf
from ..analytic.black_scholes import black
from .claims import Vanilla
from .noise import normals
from .policy import Look

# The scheme needs κ and σ times a step to be small. This many steps is the most that it takes.
MOST_STEPS = 20_000


def steps_a_year(model: Heston) -> Array:
    return jnp.maximum(2 * model.kappa, 4 * model.sigma)


def _step(model: Heston, v: Array, dt: Array, draws: Array) -> tuple[Array, Array, Array]:
    """The next variance, that less its mean, and the stock's growth, whose mean is exactly 1."""
    kappa, theta, rho, z = model.kappa, model.theta, model.rho, draws[1]
    sigma, lasting = jnp.maximum(model.sigma, 1e-5), memory(model, dt)
    pull = kappa * lasting
    mean = jnp.maximum(v + (theta - v) * pull, 1e-14)
    ratio = jnp.maximum(sigma**2 * lasting * (v * (1 - pull) + theta * pull / 2) / mean**2, 1e-16)
    # The stock's share of the variance's noise is read off the variance itself.
    tie = rho / sigma * (1 + kappa * dt / 2) - rho**2 * dt / 4

    # Away from zero: a (b + z)².
    inverse = 2 / jnp.minimum(ratio, 1.5)
    b2 = inverse - 1 + jnp.sqrt(inverse) * jnp.sqrt(inverse - 1)
    a = mean / (1 + b2)
    c = tie * a
    square = a * (2 * jnp.sqrt(b2) * z + z * z - 1), 2 * c * c * b2 / (1 - 2 * c) - c
    # Near it: zero, or with this chance an exponential.
    chance = 2 / (1 + jnp.maximum(ratio, 1.5))
    size = mean / chance
    exponential = size * jnp.log(jnp.maximum(chance / cdf(-z), 1)) - mean

    far = ratio <= 1.5
    shock = jnp.where(far, square[0], exponential)
    log = jnp.log1p(jnp.where(far, -2 * c, tie * mean / (1 - tie * size)))
    cumulant = jnp.where(far, square[1] - log / 2, log - tie * mean)
    later = jnp.maximum(mean + shock, 0)
    own = (1 - rho**2) * (v + later) * dt / 2
    return later, shock, jnp.exp(tie * shock - cumulant + jnp.sqrt(own) * draws[0] - own / 2)


@jax.custom_jvp
def without_derivatives(inputs: Any) -> Any:
    """A path's variance jumps to zero and back as the inputs move, so its slopes mean nothing."""
    return inputs


@without_derivatives.defjvp
def _refuse_derivatives(primals: Any, tangents: Any) -> Any:
    raise UnsupportedError(
        "LeastSquaresMC cannot give derivatives under Heston's model: use HestonADI"
    )


@dataclass(frozen=True)
class OnHeston(Vanilla):
    """A call or put whose state is the stock, the variance, and a hedge's gain since the last date.

    Black's value at the expected variance is no martingale here, so it only serves as the level
    that the regression starts from. The control is its hedge in the stock and the variance.
    """

    vol: Heston
    steps: int

    def _black(self, k: Array, risky: Array, v: Array, lead: Array | float = 0.0) -> Array:
        """With the forward of date `k`, and the variance from `lead` before it."""
        line = self.line
        growth, owed = line.growth[-1, 0] / line.growth[k, 0], line.owed[k, 0]
        strike = self.strike + (owed * growth if self.model == "spot" else 0)
        variance = total_variance(replace(self.vol, v0=v), line.times[-1] - line.times[k] + lead)
        return line.discount[-1] * black(self.side, risky * growth, strike, variance)

    def start(self, risky: Array) -> Array:
        return jnp.stack([risky[0], self.vol.v0, jnp.zeros_like(self.vol.v0)])

    def advance(self, key: Array, k: Array, state: Array, lower: Array | None) -> Array:
        line, key = self.line, jax.random.fold_in(key, k)
        span = jnp.diff(line.times, prepend=0)[k]
        count = jnp.ceil(
            span * jnp.maximum(self.steps / line.times[-1], steps_a_year(self.vol)) - 1e-3
        )
        count = jnp.where((span > 0) & (count <= MOST_STEPS + self.steps), jnp.maximum(count, 1), 0)

        def substep(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            risky, v, gain = carry
            draws = normals(key, i, (2, *v.shape), v.dtype)
            later, shock, growth = _step(self.vol, v, span / count, draws)
            lead = span * (1 - i.astype(v.dtype) / count)
            moves = risky * (growth - 1), shock
            hedge = jax.jvp(lambda x, y: self._black(k, x, y, lead), (risky, v), moves)[1]
            return risky * growth, later, gain + hedge

        outset = state[0] * jnp.exp(line.drift[k, 0]), state[1], jnp.zeros_like(state[2])
        risky, v, gain = lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), substep, outset)
        if self.model == "spot":
            risky = jnp.maximum(risky - line.drop[k, 0], 0)
        return jnp.stack([risky, v, gain])

    def control(self, k: Array | None, state: Array) -> Array:
        """Every date gives back what it collects of this, so none of it is left for today."""
        return jnp.zeros_like(state[0]) if k is None else self._black(k, state[0], state[1])

    def _regressors(self, spots: Array) -> tuple[Sequence[Array], Array | float]:
        (share,), unit = super()._regressors(spots)
        return [share, jnp.sqrt(spots[1])], unit

    def look(self, k: Array, state: Array) -> Look:
        level, worth = self.control(k, state), self.worth(k, state)
        eligible = self.open[k] & self._eligible(k, state[:1], worth, jnp.zeros_like(worth))
        owed = self.line.owed[k, 0] if self.model == "escrowed" else 0
        variables, unit = self._regressors(state.at[0].add(owed))
        return Look(worth - level, eligible, variables, unit, level - state[2], level)
