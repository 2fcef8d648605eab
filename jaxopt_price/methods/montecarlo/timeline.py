"""The dates of a simulation, and the exact lognormal step from each to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...market import VolCurve
from ...market.curves import accrued, variance
from ...market.state import Market, carry, is_lognormal
from ...numerics import safe
from .. import schedule


class Timeline(NamedTuple):
    """Dates in order, as (date,) or (date, asset); a step is named for the date it ends on.

    An ex-date appears twice: a step arrives at it, then a step of no length pays the dividend.
    With escrowed dividends the simulated state is the stock less `owed`.
    """

    times: Array
    pays: Array  # whether the step is the payment of a dividend
    discount: Array
    growth: Array  # of the forward since today, before cash dividends
    variance: Array  # since today
    drift: Array  # of the log state over the step
    step_std: Array
    drop: Array  # the step's dividend
    owed: Array  # what the dividends still to come are worth at the date


def dividend_model(market: Market) -> str | None:
    return None if market.dividends is None else market.dividends.model


def ex_dates(market: Market, horizon: Array) -> schedule.Events | None:
    """All the assets' ex-dates, with amounts (asset, ex-date). Unused dates are at `horizon`."""
    assets = len(market.spot)
    if (paid := schedule.ex_dates(market.dividends, jnp.broadcast_to(horizon, assets))) is None:
        return None
    paid, whose = paid.parked(horizon), jnp.eye(assets, dtype=market.spot.dtype)[..., None]
    amounts = (paid.amounts[None] * whose).reshape(assets, -1)
    return schedule.Events(paid.times.ravel(), paid.counts.ravel(), amounts)


def build_timeline(dates: Array, horizon: Array, market: Market) -> Timeline:
    """The timeline through `dates`, for a market with one row per asset."""
    assets = len(market.spot)
    if assets > 1 and isinstance(market.vol, VolCurve):
        # A step has the stated correlation only if no vol changes within it.
        pillars = (market.vol.times - market.vol.start[:, None]).ravel()
        dates = jnp.append(dates, jnp.where((pillars > 0) & (pillars < horizon), pillars, horizon))
    payments = ex_dates(market, horizon)
    arrivals = schedule.dates_only(dates if payments is None else jnp.append(dates, payments.times))
    arrivals = arrivals._replace(amounts=jnp.zeros((assets, len(arrivals.times)), dates.dtype))
    events = schedule.joined(arrivals, payments).in_order()
    times, drop = events.times, events.amounts.T

    each = jnp.broadcast_to(times[:, None], drop.shape)
    carried, total = (
        carry(market, each),
        variance(market.vol if is_lognormal(market) else 0.0, each),
    )
    moves = (jnp.diff(times, prepend=0) > 0)[:, None]
    step = jnp.where(moves, safe.at_least(jnp.diff(total, axis=0, prepend=0), 0), 0)
    growth = jnp.exp(carried)
    to_come = jnp.cumsum((drop / growth)[::-1], axis=0)[::-1]
    return Timeline(
        times=times,
        pays=jnp.any(drop != 0, axis=1),
        discount=jnp.exp(-accrued(market.rate, each)[:, 0]),
        growth=growth,
        variance=total,
        drift=jnp.diff(carried, axis=0, prepend=0) - step / 2,
        step_std=safe.sqrt(step),
        drop=drop,
        owed=jnp.pad(to_come[1:], ((0, 1), (0, 0))) * growth,
    )


def per_asset(x: Array, like: Array) -> Array:
    """Reshape `x`, which is (asset,) or (..., asset), to broadcast with states (asset, ...)."""
    return jnp.expand_dims(jnp.moveaxis(x, -1, 0), range(x.ndim, like.ndim))


def first_state(line: Timeline, model: str | None, spot: Array) -> Array:
    return spot - line.owed[0] / line.growth[0] if model == "escrowed" else spot


def advance(line: Timeline, model: str | None, k: Array, state: Array, draws: Array) -> Array:
    """The state at date `k`, from the one before."""
    drift, step_std, drop = (per_asset(x[k], state) for x in (line.drift, line.step_std, line.drop))
    state = state * jnp.exp(drift + step_std * draws)
    return jnp.where(state < drop, 0, state - drop) if model == "spot" else state


def stock(line: Timeline, model: str | None, k: Array, state: Array) -> Array:
    return state + per_asset(line.owed[k], state) if model == "escrowed" else state
