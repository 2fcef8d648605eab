"""Options on several assets."""

import functools
from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import American, Bermudan, European, Option, is_exotic, option_limits
from ...limits import Limit, UnsupportedError, finite, not_negative, raise_first
from ...market.state import Market, escrow_limits, market_limits
from ...numerics.pytrees import Numbers, as_leaf
from ...runtime.batch import is_traced, users_code
from ...runtime.chain_rule import failed_results
from ...runtime.programs import program
from . import noise
from .assets import as_rows, asset_rows, correlation_limits, validity_factor
from .claims import MultiAsset
from .method import LeastSquaresMC, MonteCarloEvaluation

_KINDS = ("max", "min", "basket", "spread")


def _weights(kind: str, weights: Numbers, assets: int, dtype: Any) -> Array:
    if kind not in _KINDS:
        raise ValueError(f"on must be one of {list(_KINDS)}: got {kind!r}")
    if weights is None:
        weights = np.full(assets, 1 / assets if kind == "basket" else 1.0)
    weights = jnp.asarray(as_leaf(weights), dtype)
    if weights.shape != (assets,):
        raise ValueError(f"weights must be one per asset ({assets}): got shape {weights.shape}")
    return weights.at[1:].multiply(-1) if kind == "spread" else weights


def _option_limits(option: Option) -> Iterator[Limit]:
    """The usual limits, except that the strike may be zero, which gives an exchange option."""
    yield from not_negative("strike", option.strike)
    yield from (limit for limit in option_limits(option) if limit.field != "strike")


def _evaluate(
    kind: str,
    fingerprint: Any,  # tells programs apart
    rows: tuple[LeastSquaresMC, Option],
    market: Market,
    matrix: Array | None,
    weights: Array,
) -> MonteCarloEvaluation:
    lower = None if matrix is None else noise.factor(matrix)
    claim = functools.partial(MultiAsset, kind=kind, weights=weights)

    def one(row: tuple[LeastSquaresMC, Option]) -> MonteCarloEvaluation:
        method, option = row
        expiries = jnp.broadcast_to(option.expiry, weights.shape)
        limits = [*_option_limits(option), *escrow_limits(market, expiries)]
        validity = validity_factor(limits, option, weights.dtype)
        # A bad contract is not simulated, so that its NaN stays out of the market's slopes.
        estimate = jax.jit(lambda: method.estimate(option, market, lower, claim))
        failed = failed_results(estimate.eval_shape(), (option, market, matrix, weights))
        return lax.cond(validity == 1, estimate, lambda: failed)

    return lax.map(one, rows)


def evaluate_multi_asset(
    option: Option,
    market: Market,
    method: LeastSquaresMC,
    *,
    on: Literal["max", "min", "basket", "spread"],
    weights: Numbers = None,
    correlation: Numbers = None,
) -> MonteCarloEvaluation:
    """Price a call or a put on several lognormal assets, by least-squares Monte Carlo.

    Args:
        option: one contract, or an array of them. The strike may be zero.
        market: a market whose one axis is the asset. Its rate is common to all the assets.
        method: the settings of the simulation.
        on: what the option is written on, after each asset is multiplied by its weight: the largest
            ("max"), the smallest ("min"), the sum ("basket"), or the first less the others
            ("spread").
        weights: one number for each asset. By default they are 1, or for a basket 1 over the number
            of assets.
        correlation: an (asset, asset) matrix, or one number for every pair. By default the assets
            are independent.

    Returns:
        An `Evaluation` with `.price` and `.standard_error` in the shape of the option, and the
        upper bound if the method asks for it.

    Raises:
        ValueError: for a bad value or shape. Under `jit` or `vmap`, a bad value gives NaN instead.
        UnsupportedError: for a vol model, jumps or proportional dividends.
        TypeError: if an argument is not of the expected class.

    >>> import jaxopt_price as jp
    >>> dates = jp.Bermudan([i / 3 for i in range(1, 10)])
    >>> option = jp.Option(strike=100.0, expiry=3.0, is_call=True, exercise=dates)
    >>> market = jp.Market(spot=[100.0, 100.0], rate=0.05, dividend_yield=0.1, vol=0.2)
    >>> method = jp.LeastSquaresMC(jax.random.key(0), paths=400_000)
    >>> print(f"{jp.evaluate_multi_asset(option, market, method, on='max').price:.1f}")
    13.9
    """
    if not isinstance(method, LeastSquaresMC):
        raise TypeError(f"method must be a LeastSquaresMC, not {method!r}")
    if not isinstance(getattr(option, "exercise", None), American | European | Bermudan):
        raise TypeError(f"option must be an Option with a known exercise style, not {option!r}")
    if is_exotic(option):
        raise UnsupportedError("an option on several assets can have no barrier and no payoff")
    if jnp.asarray(option.is_call).dtype != np.bool_:
        raise ValueError(f"is_call must be True or False: got {option.is_call!r}")
    noise.check_key(method.key)
    assets, matrix, _ = asset_rows(market, correlation)
    if as_rows(Market(spot=0.0, rate=market.rate))[1]:
        raise ValueError("rate must be one number or one curve, common to all the assets")
    dtype = assets.spot.dtype
    weights = _weights(on, weights, len(assets.spot), dtype)
    rows, batch = as_rows((method, option))
    rows = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, rows)

    limits = [*market_limits(assets), *correlation_limits(matrix), finite("weights", weights)]
    if not is_traced(rows[1]) and rows[1].expiry.size:
        raise_first(_option_limits(rows[1]), batch)
        limits += escrow_limits(assets, jnp.full_like(weights, rows[1].expiry.max()))
    validity = validity_factor(limits, (assets, matrix, weights), dtype)
    args = rows, assets, matrix, weights
    mark = users_code(functools.partial(_evaluate, on, None), args, lambda: args)
    result = program(_evaluate, on, mark)(*args)
    return jax.tree.map(lambda y: (validity * y).reshape(batch), result)
