"""Least squares on paths that are watched at every step: barriers, payoffs and local vol."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American, KnockIn, KnockOut, Option, is_one_touch, payoff, sign
from ...contracts.barriers import levels
from ...models.interfaces import SimulatedModel
from ...numerics.polynomials import Polynomials
from ..schedule import is_watch_date
from .claims import rescaled
from .policy import Observation, advantage, fit_policy, rule_at
from .walk import Move, Walk


class Fate(NamedTuple):
    """What has become of each path."""

    started: Array  # it needs no knock-in, or has had it
    ended: Array  # by a knock-out or a touch
    cash: Array  # what that paid since the last date, in today's money


def _met(option: Option, fate: Fate, move: Move, watched: Array, may_stop: bool) -> Fate:
    """The fate once the stock has been to both extremes. It `may_stop` on its way to a barrier."""
    (low, high, _, discount), barrier = move, option.barrier
    started, ended, cash = fate
    hit = jnp.zeros_like(ended)
    if barrier is not None:
        lower, upper = levels(barrier)
        hit = watched & ((low <= lower) | (high >= upper))
    if isinstance(barrier, KnockOut):
        # The stock's way ends at the barrier, unless it jumped there.
        cut = watched & (low < high)
        low, high = (
            jnp.where(cut, jnp.maximum(low, lower), low),
            jnp.where(cut, jnp.minimum(high, upper), high),
        )
    touched = jnp.zeros_like(ended)
    paid = jnp.zeros_like(cash)
    if isinstance(barrier, KnockIn):
        started |= hit
    if is_one_touch(option):
        furthest = jnp.where(option.is_call, high, low)
        touched = started & (sign(option) * (furthest - option.strike) >= 0)
        touched &= ~hit | may_stop | isinstance(barrier, KnockIn)
        at = jnp.where((move.low < move.high) & fate.started, option.strike, furthest)
        paid = payoff(option, at)
    if isinstance(barrier, KnockOut):
        last = payoff(option, jnp.where(move.low <= lower, low, high)) if may_stop else paid
        paid = jnp.where(touched, paid, jnp.maximum(barrier.rebate, last * may_stop))
        touched |= hit
    return Fate(started, ended | touched, cash + jnp.where(touched & ~ended, paid * discount, 0))


def simulated(
    option: Option,
    walk: Walk,
    open_dates: Array,
    polynomials: Polynomials,
    key: Array,
    shapes: tuple[tuple[int, int], tuple[int, int]],
) -> tuple[Array, Fate]:
    """The value of holding on each fresh path, and today's fate.

    `shapes` are those of the sample that fits the rule, and of the one that values it.
    """
    line, barrier, last = walk.line, option.barrier, len(open_dates) - 1
    is_american, always = isinstance(option.exercise, American), jnp.bool_(True)
    always &= barrier is not None and barrier.times is None
    # A date that is listed twice is watched after its dividend.
    watched = always | (
        is_watch_date(option, line.times) & (jnp.diff(line.times, append=jnp.inf) > 0)
    )

    def at_once(fate: Fate, spot: Array, discount: Array, watched: Array, may_stop: bool) -> Fate:
        return _met(option, fate, Move(spot, spot, spot, discount), watched, may_stop)

    def note(fate: Fate, move: Move) -> Fate:
        fate = _met(option, fate, move, always, is_american)
        return at_once(fate, move.end, move.discount, always, False)

    def advance(key: Array, state: Any, k: Array) -> Any:
        path, fate = walk.advance(key, k, state[0], state[1]._replace(cash=0 * state[1].cash), note)
        may_stop = is_american and barrier is not None and barrier.times is not None
        return path, at_once(fate, path[0] + walk.owed(k), line.discount[k], watched[k], may_stop)

    def observe(k: Array, state: Any) -> Observation:
        (risky, v), fate = state
        spot, live = risky + walk.owed(k), fate.started & ~fate.ended
        missed = barrier.rebate if isinstance(barrier, KnockIn) else 0
        reward = jnp.where(live, payoff(option, spot), ~fate.started * missed) * line.discount[k]
        eligible = open_dates[k] & live & (reward != 0) & (not is_one_touch(option))
        variables = [spot / (abs(option.strike) + spot)]
        variables += [jnp.sqrt(v)] * isinstance(walk.market.vol, SimulatedModel)
        return Observation(reward, eligible, variables, on_arrival=fate.cash)

    def basis(variables: Sequence[Array], low: Array, high: Array) -> Sequence[Array]:
        return polynomials.columns(rescaled(polynomials, variables, low, high))

    spot = walk.market.spot[0]
    today = Fate(jnp.bool_(not isinstance(barrier, KnockIn)), jnp.bool_(False), 0 * spot)
    today = at_once(today, spot, 1 + 0 * spot, always | is_watch_date(option, 0 * spot), False)
    dates, (training_key, key) = jnp.arange(last + 1, dtype=jnp.int32), jax.random.split(key)
    training, fresh = (
        (walk.start(x), jax.tree.map(lambda y, x=x: jnp.broadcast_to(y, x), today)) for x in shapes
    )
    history = lax.scan(lambda x, k: (advance(training_key, x, k),) * 2, training, dates)[1]
    policy, _ = fit_policy(
        lambda k: observe(k, jax.tree.map(lambda x: x[k], history)), last + 1, basis
    )

    def follow(carried: Any, k: Array) -> tuple[Any, None]:
        state, held, total = carried
        observed = observe(k, state := advance(key, state, k))
        stops = (observed.eligible & (advantage(observed, rule_at(policy, k), basis) > 0)) | (
            k == last
        )
        total += jnp.where(held, observed.on_arrival + jnp.where(stops, observed.reward, 0), 0)
        return (state, held & ~stops, total), None

    outset = fresh, jnp.ones(shapes[1], bool), jnp.zeros(shapes[1], spot.dtype)
    return lax.scan(follow, outset, dates)[0][2], today
