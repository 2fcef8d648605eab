"""Paths of one stock in small steps, under any model that can be simulated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...market import Market
from ...models.interfaces import LocalVarianceModel, SimulatedModel
from .noise import normals
from .stepped import jumped, step_count
from .timeline import Timeline, dividend_model, first_state


class Move(NamedTuple):
    """One small step of each path, in the stock's price."""

    low: Array  # the extremes that it reached without jumping
    high: Array
    end: Array
    discount: Array  # to today, from the middle of the step


class Walk(NamedTuple):
    """`market` has one row. A state is the part of the stock that has a vol, and the variance."""

    line: Timeline
    market: Market
    steps: int  # the least number over the whole timeline

    def start(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        market = self.market
        risky = first_state(self.line, dividend_model(market), market.spot)[0]
        is_simulated = isinstance(market.vol, SimulatedModel)
        variance = market.vol.initial_variance()[0] if is_simulated else 0 * risky
        return jnp.broadcast_to(risky, shape), jnp.broadcast_to(variance, shape)

    def owed(self, k: Array) -> Array:
        """The escrowed part of the stock at date `k`."""
        return self.line.owed[k, 0] * (dividend_model(self.market) == "escrowed")

    def advance(
        self, key: Array, k: Array, state: Any, notes: Any, note: Callable[[Any, Move], Any]
    ) -> tuple[Any, Any]:
        """The state at date `k` from the one before, and the `notes` that each step adds to."""
        line, market, key = self.line, self.market, jax.random.fold_in(key, k)
        own = jax.tree.map(lambda x: x[0], market)
        span = jnp.diff(line.times, prepend=0)[k]
        count = step_count(own, span, line.times[-1], self.steps)
        dt, carry = span / count, (line.drift[k, 0] + line.step_std[k, 0] ** 2 / 2) / count
        rate = jnp.diff(jnp.log(line.discount), prepend=0)[k] / count

        def substep(i: Array, carried: Any) -> Any:
            (risky, v), notes = carried
            left = count - i.astype(dt.dtype)
            early, owed = line.times[k] - left * dt, self.owed(k) * jnp.exp((0.5 - left) * carry)
            draws = normals(key, i, (2, *v.shape), v.dtype)
            # The offset keeps these keys apart from those of the normal draws.
            own_key, jump_key, bridge_key = jax.random.split(jax.random.fold_in(key, i + 2**30), 3)
            if isinstance(own.vol, SimulatedModel):
                later, _, growth = own.vol.step(v, dt, draws, own_key)
                v, variance = later, (v + later) / 2 * dt
            else:
                variance = line.step_std[k, 0] ** 2 / count
                if isinstance(market.vol, LocalVarianceModel):
                    start = early[None]
                    when = start + dt / 2, (start, start + dt)
                    found = market.vol._on_nodes(risky.reshape(-1, 1), owed[None], *when)
                    variance = jnp.where(risky > 0, found.reshape(risky.shape), 0) * dt
                growth = jnp.exp(jnp.sqrt(variance) * draws[0] - variance / 2)
            # The extremes of a Brownian bridge, each drawn from its exact law.
            rise = jnp.log(growth) + carry
            tails = jax.random.exponential(bridge_key, (2, *v.shape), jnp.float32).astype(v.dtype)
            down, up = (jnp.sqrt(rise**2 + 2 * variance * x) for x in tails)
            low, high = (risky * jnp.exp(x / 2) + owed for x in (rise - down, rise + up))
            risky *= jnp.exp(rise)
            if own.jumps is not None:
                risky *= jumped(own.jumps, jump_key, dt, risky)
            discount = line.discount[k] * jnp.exp((0.5 - left) * rate)
            return (risky, v), note(notes, Move(low, high, risky + owed, discount))

        (risky, v), notes = lax.fori_loop(
            jnp.int32(0), count.astype(jnp.int32), substep, (state, notes)
        )
        if dividend_model(market) == "spot":
            risky = jnp.maximum(risky - line.drop[k, 0], 0)
        return (risky, v), notes
