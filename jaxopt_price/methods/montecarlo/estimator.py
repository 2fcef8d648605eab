"""Fit an exercise policy on one set of paths, and value it on others."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.surrogate import slopes_only
from .claims import Vanilla
from .noise import correlated, normals
from .policy import Rule, advantage, fit_policy, rule_at
from .timeline import per_asset

# The half-width of the kernel in `_switching`, as a share of the mean gain from stopping. A wider
# kernel gives second derivatives less noise and more bias.
_KERNEL_WIDTH = 0.7


# The cells of a `PolicyTable` at each date. The exercise boundary is rounded to one of them.
_CELLS = 1024


class PolicyTable(NamedTuple):
    """A one-asset policy as a lookup table, which saves a European value on each path.

    Cells are even in x / (1 + x), over the states that the training paths reached at each date.
    """

    low: Array
    width: Array
    stops: Array  # (date, cell)


@dataclass(frozen=True)
class Simulation:
    """A claim, and the factor of its assets' correlation (None if they are independent)."""

    claim: Vanilla
    lower: Array | None
    policy_table: PolicyTable | None = None

    @property
    def dates(self) -> int:
        return len(self.claim.open)

    def step(self, key: Array, k: Array, state: Array) -> Array:
        return self.claim.advance(key, k, state, self.lower)

    def stops(self, policy: Rule, k: Array, state: Array) -> Array:
        """Where the policy exercises at date `k`."""
        if self.policy_table is None:
            observed = self.claim.observe(k, state)
            return observed.eligible & (
                advantage(observed, rule_at(policy, k), self.claim.basis) > 0
            )
        low, width, table = (x[k] for x in self.policy_table)
        place = (state[0] / (1 + state[0]) - low) * jnp.where(width > 0, _CELLS / width, 0)
        cell = jnp.clip(place, 0, _CELLS - 1).astype(jnp.int32)
        return jnp.take(table, cell, mode="clip") & (self.claim.worth(k, state) > 0)

    def tabulated(self, policy: Rule, history: Array) -> "Simulation":
        ends = lax.stop_gradient(
            jnp.stack([history.min(axis=(1, 2, 3)), history.max(axis=(1, 2, 3))])
        )
        low, high = jnp.minimum(ends / (1 + ends), 1 - float(jnp.finfo(ends.dtype).eps))
        middles = (jnp.arange(_CELLS, dtype=low.dtype) + 0.5) / _CELLS

        def row(k: Array) -> Array:
            u = low[k] + (high[k] - low[k]) * middles
            return self.stops(policy, k, (u / (1 - u))[None])

        table = lax.map(row, jnp.arange(self.dates, dtype=jnp.int32))
        return Simulation(self.claim, self.lower, PolicyTable(low, high - low, table))


def fan_out(start: Array, shape: tuple[int, int]) -> Array:
    """Repeat a starting state, or an array of them, for each path of a sample."""
    return jnp.broadcast_to(start[..., None, None], (*start.shape, *shape))


def train(simulation: Simulation, key: Array, state: Array) -> tuple[Simulation, Rule]:
    def forward(state: Array, k: Array) -> tuple[Array, Array]:
        state = simulation.step(key, k, state)
        return state, state

    last, history = lax.scan(forward, state, jnp.arange(simulation.dates, dtype=jnp.int32))
    claim = simulation.claim.trained(last)
    policy, _ = fit_policy(lambda k: claim.observe(k, history[k]), simulation.dates, claim.basis)
    trained = Simulation(claim, simulation.lower)
    return trained.tabulated(policy, history) if len(last) == 1 else trained, policy


def _switching(gain: Array, width: Array) -> Array:
    """Zero, with the second derivatives that come from paths changing their exercise date.

    The value is a maximum over stopping and holding, so its corner adds the density of `gain` at
    zero times the square of its slope. A kernel of half-width `width` estimates that density.
    """
    z = lax.stop_gradient(gain / width)
    # This is Epanechnikov's kernel, which 0.75 scales to an area of 1.
    density = lax.stop_gradient(jnp.where(jnp.abs(z) < 1, 0.75 * (1 - z * z) / width, 0))
    return slopes_only(0.5 * density * slopes_only(gain) ** 2)


def follow(
    simulation: Simulation, policy: Rule, key: Array, state: Array, first: Array | int = 0
) -> tuple[Array, Array]:
    """Each path's payoff under the policy from date `first` on, with and without the control."""
    claim, last = simulation.claim, simulation.dates - 1

    def step(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        state, until, extra = carry
        k = jnp.asarray(k, jnp.int32)
        alive = until == last
        state = jnp.where(alive[None], simulation.step(key, k, state), state)
        stops = simulation.stops(policy, k, state) | (k == last)
        # Computed only for spot-model dividends and for derivatives.
        observed, rule = claim.observe(k, state), rule_at(policy, k)
        gain = advantage(observed, rule, claim.basis)
        corner = _switching(gain, _KERNEL_WIDTH * rule.margin * observed.unit)
        flow = observed.on_arrival - jnp.where(stops, 0, observed.on_leaving)
        extra += jnp.where(alive, flow + jnp.where(claim.open[k] & (k < last), corner, 0), 0)
        return state, jnp.where(alive & stops, k, until), extra

    outset = (state, jnp.full(state.shape[1:], last, jnp.int32), jnp.zeros_like(state[0]))
    state, until, extra = lax.fori_loop(first, last + 1, step, outset)
    gross = claim.worth(until, state)
    return gross - claim.control(until, state) + extra, gross


def spot_terms(simulation: Simulation, policy: Rule, key: Array, start: Array, net: Array) -> Array:
    """Zero, with the derivatives in `start` of the mean of `net`, which itself carries none.

    Delta is pathwise. Gamma is the pathwise delta times the likelihood ratio of the first step, so
    that no exercise decision needs to be differentiated.
    """
    claim, still, shape = simulation.claim, lax.stop_gradient(start), (net.shape[0], net.shape[1])
    slopes = jax.jacfwd(lambda x: follow(simulation, policy, key, fan_out(x, shape))[0])(still)
    slopes = lax.stop_gradient(jnp.moveaxis(slopes, -1, 0))

    draws = normals(key, jnp.int32(0), slopes.shape, slopes.dtype)
    if simulation.lower is not None:
        draws = correlated(jnp.linalg.inv(simulation.lower).T, draws)
    spread = claim.line.step_std[0] * still
    random = spread > float(jnp.finfo(spread.dtype).eps) ** 0.5 * jnp.maximum(still, 1e-6)
    score = draws * per_asset(jnp.where(random, 1 / jnp.where(random, spread, 1), 0), draws)

    move = slopes_only(start)
    delta = slopes.mean(axis=(1, 2))
    gamma = (slopes[:, None] * score[None]).mean(axis=(2, 3))
    gamma -= jnp.diag(jnp.where(random, delta / jnp.where(random, still, 1), 0))
    crossed = slopes_only(((net - net.mean())[None] * score).mean(axis=(1, 2)))
    curvature = jnp.sum(lax.stop_gradient(gamma) * move[None], axis=1)
    return slopes_only(jnp.sum(move * (delta + crossed + curvature / 2)))


def duality_gaps(
    simulation: Simulation,
    policy: Rule,
    key: Array,
    start: Array,
    outer: int,
    inner: tuple[int, int],
) -> Array:
    """Samples whose mean bounds what the policy loses (Andersen and Broadie, 2004).

    Along each outer path, inner paths value holding at every date. Dates where stopping cannot
    be best are left out of the maximum (Broadie and Cao, 2008).
    """
    claim, (outer_key, inner_key) = simulation.claim, jax.random.split(key)

    def step(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        state, regret, worst = carry
        state = simulation.step(outer_key, k, state)
        observed = claim.observe(k, state)
        stops = simulation.stops(policy, k, state)
        matters = observed.eligible | stops
        first = jnp.where(matters.any(), k + 1, simulation.dates)
        nested = jax.random.fold_in(inner_key, k)
        held = follow(simulation, policy, nested, fan_out(state, inner), first)[0]
        gain = observed.reward - (held.mean(axis=(-2, -1)) - observed.on_leaving)
        here = jnp.where(matters, regret + jnp.where(stops, 0, gain), -jnp.inf)
        return (state, regret - jnp.where(stops, gain, 0), jnp.maximum(worst, here)), None

    state = fan_out(start, (1, outer))
    zero = jnp.zeros_like(state[0])
    dates = jnp.arange(simulation.dates - 1, dtype=jnp.int32)
    outset: tuple[Array, ...] = (state, zero, zero)
    (_, regret, worst), _ = lax.scan(step, outset, dates)
    return jnp.maximum(worst, regret)
