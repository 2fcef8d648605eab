"""An option on paths that take small steps: those of a simulated model, or with jumps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...limits import UnsupportedError
from ...market import Market
from ...models.interfaces import Jumps, LocalVarianceModel, SimulatedModel
from ..analytic.black_scholes import black
from .claims import Vanilla
from .noise import normals
from .policy import Observation

# A contract is refused if its paths need more steps than this, which bounds the time.
MAX_STEPS = 20_000
# A step expects at most half a jump, so more than this many come once in 1e14 steps.
_MAX_JUMPS = 12
# Euler's step under a local vol is of first order.
_LOCAL_STEPS_A_YEAR = 250.0


def is_needed(market: Market) -> bool:
    """Whether paths need small steps. If not, one exact lognormal step joins each pair of dates."""
    return isinstance(market.vol, SimulatedModel | LocalVarianceModel) or market.jumps is not None


def steps_a_year(market: Market) -> Any:
    own = market.vol.steps_a_year() if isinstance(market.vol, SimulatedModel) else 0.0
    own = _LOCAL_STEPS_A_YEAR if isinstance(market.vol, LocalVarianceModel) else own
    return own if market.jumps is None else jnp.maximum(own, 2 * market.jumps.intensity)


def step_count(market: Market, span: Array, life: Array, steps: int) -> Array:
    """The steps across a `span` of years, if a whole `life` has at least so many `steps`."""
    # The margin of 1e-3 keeps rounding error from adding a step.
    count = jnp.ceil(span * jnp.maximum(steps / life, steps_a_year(market)) - 1e-3)
    return jnp.where((span > 0) & (count <= MAX_STEPS + steps), jnp.maximum(count, 1), 0)


def jumped(jumps: Jumps, key: Array, years: Array, like: Array) -> Array:
    """The factor by which a step's jumps move each stock against its forward."""
    expected = jumps.intensity * years
    # The count is Poisson: what is left of a uniform draw after the chances of 0, 1, 2... jumps.
    probability = jnp.exp(-expected)
    left = jax.random.uniform(key, like.shape, like.dtype) - probability

    def one_more(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, probability, left, total = state
        sizes = jumps.sample(jax.random.fold_in(key, count), like.shape)
        probability *= expected / count.astype(like.dtype)
        return count + 1, probability, left - probability, total + jnp.where(left > 0, sizes, 0)

    start: tuple[Array, ...] = jnp.int32(1), probability, left, jnp.zeros_like(like)
    end = lax.while_loop(lambda x: (x[2] > 0).any() & (x[0] <= _MAX_JUMPS), one_more, start)
    return jnp.exp(end[3] - jumps.compensator() * years)


@jax.custom_jvp
def without_derivatives(inputs: Any) -> Any:
    """Return `inputs`, and raise if they are differentiated.

    A small change in the inputs can add a jump to a path or send its variance to zero, so pathwise
    derivatives would be wrong.
    """
    return inputs


@without_derivatives.defjvp
def _refuse_derivatives(primals: Any, tangents: Any) -> Any:
    raise UnsupportedError(
        "LeastSquaresMC cannot give derivatives under a random variance or jumps, a local vol, a "
        "barrier or a payoff: use HestonADI for Heston's model, and otherwise FiniteDifference"
    )


@dataclass(frozen=True)
class Stepped(Vanilla):
    """A call or put whose state is the stock, the variance, and a hedge's gain since the last date.

    Black's value at the expected variance is not a martingale here, so it is only the baseline of
    the regression. The control variate is the gain of its hedge in the stock and the variance. A
    lognormal vol is part of the timeline, and leaves the state's variance at zero.
    """

    market: Market
    steps: int

    @property
    def _is_simulated(self) -> bool:
        return isinstance(self.market.vol, SimulatedModel)

    def _black(self, k: Array, risky: Array, v: Array, lead: Array | float = 0.0) -> Array:
        """Black's value at the forward of date `k`, with the variance from `lead` years earlier."""
        line, vol, jumps = self.line, self.market.vol, self.market.jumps
        growth, owed = line.growth[-1, 0] / line.growth[k, 0], line.owed[k, 0]
        strike = self.strike + (owed * growth if self.model == "spot" else 0)
        years = line.times[-1] - line.times[k] + lead
        if self._is_simulated:
            variance = vol.expected_variance(v, years)
        else:
            variance = line.variance[-1, 0] * years / jnp.where(years > 0, line.times[-1], 1)
        variance += 0 if jumps is None else jumps.variance_a_year() * years
        return line.discount[-1] * black(self.side, risky * growth, strike, variance)

    def start(self, risky: Array) -> Array:
        zero = jnp.zeros_like(risky[0])
        variance = self.market.vol.initial_variance() if self._is_simulated else zero
        return jnp.stack([risky[0], variance, zero])

    def advance(self, key: Array, k: Array, state: Array, lower: Array | None) -> Array:
        line, market, key = self.line, self.market, jax.random.fold_in(key, k)
        span, variance = jnp.diff(line.times, prepend=0)[k], line.step_std[k, 0] ** 2
        count = step_count(market, span, line.times[-1], self.steps)

        def substep(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            risky, v, gain = carry
            draws = normals(key, i, (2 if self._is_simulated else 1, *v.shape), v.dtype)
            # The offset keeps these keys apart from those of the normal draws.
            own_key, jump_key = jax.random.split(jax.random.fold_in(key, i + 2**30))
            if self._is_simulated:
                later, shock, growth = market.vol.step(v, span / count, draws, own_key)
            else:
                later, shock = v, jnp.zeros_like(v)
                growth = jnp.exp(jnp.sqrt(variance / count) * draws[0] - variance / count / 2)
            if market.jumps is not None:
                growth *= jumped(market.jumps, jump_key, span / count, risky)
            lead = span * (1 - i.astype(v.dtype) / count)
            moves = risky * (growth - 1), shock
            hedge = jax.jvp(lambda x, y: self._black(k, x, y, lead), (risky, v), moves)[1]
            return risky * growth, later, gain + hedge

        grown = state[0] * jnp.exp(line.drift[k, 0] + variance / 2)
        outset = grown, state[1], jnp.zeros_like(state[2])
        risky, v, gain = lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), substep, outset)
        if self.model == "spot":
            risky = jnp.maximum(risky - line.drop[k, 0], 0)
        return jnp.stack([risky, v, gain])

    def control(self, k: Array | None, state: Array) -> Array:
        """Black's value at date `k`. Today's is zero, since `observe` adds it back at each date."""
        return jnp.zeros_like(state[0]) if k is None else self._black(k, state[0], state[1])

    def _regressors(self, spots: Array) -> tuple[Sequence[Array], Array | float]:
        (share,), unit = super()._regressors(spots)
        return [share, jnp.sqrt(spots[1])] if self._is_simulated else [share], unit

    def observe(self, k: Array, state: Array) -> Observation:
        level, worth = self.control(k, state), self.worth(k, state)
        eligible = self.open[k] & self._eligible(k, state[:1], worth, jnp.zeros_like(worth))
        owed = self.line.owed[k, 0] if self.model == "escrowed" else 0
        variables, unit = self._regressors(state.at[0].add(owed))
        return Observation(worth - level, eligible, variables, unit, level - state[2], level)
