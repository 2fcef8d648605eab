"""Checking and laying out the inputs of simulations, whose market has one entry per asset."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...limits import Limit, UnsupportedError, raise_first
from ...market.dividends import has_fractions
from ...market.futures import as_stock
from ...market.state import Market, check_market_types, is_lognormal
from ...models.interfaces import LocalVarianceModel, SimulatedModel, offers
from ...numerics.layout import lay_out
from ...numerics.pytrees import Numbers, as_leaf
from ...runtime.batch import is_traced


def as_rows(tree: Any) -> tuple[Any, tuple[int, ...]]:
    """A pytree with its leaves broadcast to rows, and the shape that the rows came from."""
    leaves, layout = lay_out(tree)
    return layout.treedef.unflatten(layout.rows(leaves)), layout.batch


def asset_rows(
    market: Market, correlation: Numbers, any_model: bool = False
) -> tuple[Market, Array | None, bool]:
    """The market with a row per asset, the correlation matrix, and whether assets have an axis.

    With `any_model`, a single asset need not be lognormal.
    """
    if not isinstance(market, Market):
        raise TypeError(f"market must be a jaxopt_price.Market, not {market!r}")
    check_market_types(market)
    if market.vol is None:
        raise ValueError("vol is missing: only implied_vol takes a Market without it")
    if not is_lognormal(market) or market.jumps is not None:
        if not any_model or correlation is not None or lay_out(market)[1].batch:
            raise UnsupportedError(
                "paths of several assets are lognormal, and cannot be simulated with local or "
                "nonlinear vol, under Heston's model or with jumps: take one asset at a time"
            )
        kinds = SimulatedModel, LocalVarianceModel
        if not is_lognormal(market) and not any(offers(type(market.vol), x) for x in kinds):
            raise UnsupportedError(f"paths cannot be simulated under {type(market.vol).__name__}")
    if market.dividends is not None and np.shape(market.dividends.times)[-1:] == (0,):
        market = replace(market, dividends=None)
    if has_fractions(market.dividends):
        raise UnsupportedError(
            "paths cannot be simulated with proportional dividends: use FiniteDifference"
        )
    rows, batch = as_rows(as_stock(market))
    if len(batch) > 1 or batch == (0,):
        raise ValueError(f"the market must have one axis, of assets: got {batch}; vmap over others")
    if correlation is None:
        return rows, None, bool(batch)
    matrix = as_correlation(correlation, len(rows.spot), rows.spot.dtype)
    if batch and matrix.shape != batch * 2:
        raise ValueError(f"correlation is {matrix.shape}, but the market has {batch[0]} assets")
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(matrix), *x.shape[1:])), rows)
    return rows, matrix, True


def as_correlation(correlation: Numbers, assets: int, dtype: Any) -> Array:
    """The correlation as a matrix. One number applies to every pair of at least two `assets`."""
    given = jnp.asarray(as_leaf(correlation), dtype)
    if given.ndim == 0:
        return jnp.where(np.eye(max(assets, 2), dtype=bool), 1, given)
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        raise ValueError(f"correlation must be a number or a square matrix: got {given.shape}")
    return given


def correlation_limits(matrix: Array | None) -> Iterator[Limit]:
    if matrix is None:
        return
    matrix = jax.lax.stop_gradient(matrix)
    slack = 4 * len(matrix) * float(jnp.finfo(matrix.dtype).eps)
    off = np.eye(len(matrix), dtype=bool) & (abs(matrix - 1) > slack)
    yield Limit("correlation", matrix, off, "must have ones on its diagonal")
    yield Limit("correlation", matrix, abs(matrix - matrix.T) > slack, "must be symmetric")
    yield Limit("correlation", matrix, abs(matrix) > 1 + slack, "must lie in [-1, 1]")
    least = jnp.linalg.eigvalsh(matrix)[:1]
    yield Limit("correlation", least, least < -slack, "must have no negative eigenvalue")


def validity_factor(limits: Iterable[Limit], inputs: Any, dtype: Any) -> Array:
    """1 for valid inputs, or NaN if one is NaN or a traced one breaks a limit.

    A concrete input that breaks a limit raises a ValueError.
    """
    bad = jnp.array(False)
    for limit in limits:
        if not is_traced((limit.broken, limit.values)):
            rows = np.shape(limit.broken)[0]
            raise_first([limit], (rows,) if rows > 1 else ())
        bad |= jnp.any(limit.broken)
    for x in jax.tree.leaves(inputs):
        bad |= jnp.any(x != x)
    return jnp.where(bad, jnp.nan, 1).astype(dtype)
