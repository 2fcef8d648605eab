"""Paths of Brownian motion, and of stocks."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...limits import Limit, not_negative
from ...market.state import Market, escrow_limits, market_limits
from ...numerics import safe
from ...numerics.pytrees import Numbers, as_leaf
from ...runtime.batch import users_code
from ...runtime.programs import program
from . import noise, stepped
from .assets import as_correlation, asset_rows, correlation_limits, validity_factor
from .timeline import advance, build_timeline, dividend_model, first_state, stock
from .walk import Walk

# Paths that are not lognormal take at least this many steps.
_LEAST_STEPS = 50


def _checked(key: Any, times: Numbers, paths: int) -> tuple[Array, Array]:
    words = noise.key_words(key)
    noise.check_key(words)
    if words.ndim > 1:
        raise ValueError(f"key must be one key, not {words.shape[:-1]}: vmap over several")
    noise.check_count("paths", paths, 1)
    times = jnp.asarray(as_leaf(times))
    if times.ndim != 1 or not len(times):
        raise ValueError(f"times must be a list of times, not empty: got shape {times.shape}")
    return words, times if jnp.issubdtype(times.dtype, jnp.floating) else times.astype(float)


def _time_limits(times: Array) -> Iterator[Limit]:
    yield from not_negative("times", times)
    yield Limit("times", times, jnp.diff(times, prepend=0) < 0, "must not decrease")


def _by_path(history: Array, paths: int) -> Array:
    """From (date, asset, side, draw) to (path, date, asset)."""
    return history.reshape(*history.shape[:2], -1)[..., :paths].transpose(2, 0, 1)


@functools.partial(jax.jit, static_argnames=("paths", "antithetic"))
def _brownian(
    words: Array, times: Array, matrix: Array | None, paths: int, antithetic: bool
) -> Array:
    lower = None if matrix is None else noise.factor(matrix)
    shape = (1 if matrix is None else len(matrix), *noise.sample_shape(paths, antithetic))
    step_std = safe.sqrt(jnp.diff(times, prepend=0))

    def step(level: Array, k: Array) -> tuple[Array, Array]:
        draws = noise.normals(noise.as_key(words), k, shape, times.dtype)
        level += step_std[k] * noise.correlated(lower, draws)
        return level, level

    dates = jnp.arange(len(times), dtype=jnp.int32)
    return _by_path(lax.scan(step, jnp.zeros(shape, times.dtype), dates)[1], paths)


def brownian_paths(
    key: Any, times: Numbers, paths: int, *, correlation: Numbers = None, antithetic: bool = False
) -> Array:
    """Simulate standard Brownian motion, which starts from zero at time zero.

    Args:
        key: one JAX random key.
        times: the dates, with shape (date,). They must not be negative or decrease.
        paths: the number of paths.
        correlation: a (motion, motion) matrix for several motions, or one number for two.
        antithetic: whether the second half of the paths mirrors the first.

    Returns:
        An array of shape (path, date), or (path, date, motion) if a correlation is given.

    Raises:
        ValueError: for a bad value or shape. Under `jit` or `vmap`, a bad value gives NaN instead.
        TypeError: if `key` is not a random key.

    >>> import jaxopt_price as jp
    >>> w = jp.brownian_paths(jax.random.key(0), [1.0, 4.0], 100_000)
    >>> print(w.shape, f"{w[:, 1].std():.1f}")
    (100000, 2) 2.0
    """
    words, times = _checked(key, times, paths)
    matrix = None if correlation is None else as_correlation(correlation, 2, times.dtype)
    limits = [*_time_limits(times), *correlation_limits(matrix)]
    validity = validity_factor(limits, (times, matrix), times.dtype)
    motion = validity * _brownian(words, times, matrix, paths, antithetic)
    return motion[..., 0] if matrix is None else motion


@functools.partial(jax.jit, static_argnames=("paths", "antithetic"))
def _geometric(
    words: Array, market: Market, times: Array, matrix: Array | None, paths: int, antithetic: bool
) -> Array:
    lower = None if matrix is None else noise.factor(matrix)
    line, model = build_timeline(times, times[-1], market), dividend_model(market)
    shape = (len(market.spot), *noise.sample_shape(paths, antithetic))

    def step(state: Array, k: Array) -> tuple[Array, Array]:
        draws = noise.correlated(lower, noise.normals(noise.as_key(words), k, shape, times.dtype))
        state = advance(line, model, k, state, draws)
        return state, stock(line, model, k, state)

    start = jnp.broadcast_to(first_state(line, model, market.spot)[:, None, None], shape)
    history = lax.scan(step, start, jnp.arange(len(line.times), dtype=jnp.int32))[1]
    return _by_path(history[jnp.searchsorted(line.times, times, side="right") - 1], paths)


def _walked(
    paths: int, antithetic: bool, fingerprint: Any, words: Array, market: Market, times: Array
) -> Array:
    line, key = build_timeline(times, times[-1], market), noise.as_key(words)
    walk = Walk(line, stepped.without_derivatives(market), _LEAST_STEPS)

    def step(state: Any, k: Array) -> tuple[Any, Array]:
        state = walk.advance(key, k, state, None, lambda *_: None)[0]
        return state, state[0][None] + walk.owed(k)

    start = walk.start(noise.sample_shape(paths, antithetic))
    history = lax.scan(step, start, jnp.arange(len(line.times), dtype=jnp.int32))[1]
    return _by_path(history[jnp.searchsorted(line.times, times, side="right") - 1], paths)


def gbm_paths(
    key: Any,
    market: Market,
    times: Numbers,
    paths: int,
    *,
    correlation: Numbers = None,
    antithetic: bool = False,
) -> Array:
    """Simulate risk-neutral stock prices.

    Lognormal paths have no discretisation error. One asset may also have jumps, a local vol or a
    `SimulatedModel` such as `Heston`. Its paths then take small steps, and have no derivatives.

    Args:
        key: one JAX random key.
        market: the market, which may hold curves and cash dividends. If its numbers have an axis,
            that axis is the asset.
        times: the dates in years from now, with shape (date,). They must not be negative or
            decrease.
        paths: the number of paths.
        correlation: an (asset, asset) matrix, or one number for every pair. By default the assets
            are independent.
        antithetic: whether the second half of the paths mirrors the draws of the first.

    Returns:
        Prices of shape (path, date), or (path, date, asset) if the market has an axis or a
        correlation is given. On an ex-date, the price is the one after the dividend.

    Raises:
        ValueError: for a bad value or shape. Under `jit` or `vmap`, a bad value gives NaN instead.
        UnsupportedError: for proportional dividends, or a model that cannot be simulated.
        TypeError: if `key` is not a random key.

    >>> import jaxopt_price as jp
    >>> market = jp.Market(spot=[100.0, 50.0], rate=0.05, vol=[0.2, 0.3])
    >>> spots = jp.gbm_paths(jax.random.key(0), market, [0.5, 1.0], 100_000, correlation=0.6)
    >>> print(spots.shape, f"{spots[:, -1, 0].mean():.0f}")
    (100000, 2, 2) 105
    """
    words, times = _checked(key, times, paths)
    market, matrix, several = asset_rows(market, correlation, any_model=True)
    times = times.astype(market.spot.dtype)
    limits = [
        *_time_limits(times),
        *market_limits(market),
        *escrow_limits(market, jnp.broadcast_to(times[-1], market.spot.shape)),
        *correlation_limits(matrix),
    ]
    if stepped.is_needed(market):
        steps = stepped.steps_a_year(market) * times[-1:]
        rule = "go too far for this model: a path would need {:.0f} steps"
        limits.append(Limit("times", times[-1:], steps > stepped.MAX_STEPS, rule, steps))
    validity = validity_factor(limits, (market, times, matrix), times.dtype)
    if stepped.is_needed(market):
        args = words, market, times
        mark = users_code(functools.partial(_walked, paths, antithetic, None), args, lambda: args)
        return validity * program(_walked, paths, antithetic, mark)(*args)[..., 0]
    spots = validity * _geometric(words, market, times, matrix, paths, antithetic)
    return spots if several else spots[..., 0]
