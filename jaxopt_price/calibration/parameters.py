"""Fit the parameters of a user's model to quoted prices."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..contracts import Option, is_exotic
from ..engine import check_values, prepare
from ..limits import not_negative, positive, raise_first
from ..market import Market
from ..market.curves import accrued
from ..market.futures import as_stock
from ..market.state import is_normal, with_flat_vol
from ..methods.analytic.black_scholes import european_std, present_values
from ..methods.base import Method
from ..numerics.closures import is_tracing
from ..numerics.pytrees import Numbers, as_leaf, pytree, shared
from ..pricing import Points, price
from ..runtime.batch import is_traced, map_rows
from ..runtime.own_code import fingerprint
from ..runtime.programs import program
from . import progress
from .bounds import bounded, broadcast_bounds, check_start
from .covariance import covariance
from .descent import Objective, Point, descend
from .gauss_newton import LEVENBERG_MARQUARDT

_LOSSES = {"squares": optax.l2_loss, "huber": optax.huber_loss}
_LBFGS = optax.lbfgs()
# Up to this many parameters, a step's Jacobian and linear system cost little beside the prices.
_MOST_FOR_JACOBIAN = 200
# Beyond this many, the covariance would cost more time and memory than the fit.
_MOST_FOR_COVARIANCE = 1000


@pytree(kw_only=True)
class Calibration:
    """The result of `calibrate`. Under `vmap`, every field gains the mapped axis.

    Attributes:
        params: The parameters with the lowest loss found, in the structure of the initial ones.
        residuals: The model prices less the quotes, unweighted, in the shape of the quotes. They
            are NaN where the weight is zero.
        loss: The mean loss of the weighted residuals. For "squares" it is half their mean square.
        history: The loss at the start and after each step, of shape `(max_steps + 1,)`. It is
            padded with NaN.
        steps: The number of steps taken.
        converged: Whether the quotes are matched within `tolerance`, or no step down the gradient
            within the bounds could lower the loss by 0.01%. The minimum may be a local one.
        covariance: The covariance of the parameters, in the order of `ravel_pytree(params)`. It
            comes from the Jacobian at the fit and the size of the weighted residuals. A parameter
            that the quotes do not determine has an infinite variance. It is None for more than
            1,000 parameters, and derivatives treat it as a constant.
    """

    params: Any = shared()
    residuals: Array
    loss: Array
    history: Array
    steps: Array
    converged: Array
    covariance: Array | None = None


class _Setup(NamedTuple):
    model: Callable[..., Market]
    loss: str
    optimizer: Any
    max_steps: int
    by_vega: bool
    shows_progress: bool
    fingerprint: Hashable = None


class _Data(NamedTuple):
    quotes: Array
    option: Option
    method: Method | None
    args: tuple[Any, ...]
    weights: Array
    scale: Array
    bounds: Any
    tolerance: Array


def _vega_rows(option: Option, market: Market, quote: Points) -> Array:
    """Return the European vega at each quote, floored at a twentieth of its at-the-money value.

    At the money the vega is about 0.4 × size × √T, which gives the floor's factor of 0.02.
    """
    asset, _ = legs = present_values(option, market)
    discount = jnp.exp(-accrued(market.rate, option.expiry))
    size = discount if is_normal(market) else asset
    vega = european_std(option, market, legs, quote.values[:, 0])[1]
    # A quote with no European vol has next to no vega either. The floor is the normal density at
    # 2.4 deviations, a twentieth of its peak. It keeps far quotes from dominating the fit.
    vega = jnp.where(vega > 0.02 * size, vega, 0.02 * size)
    return vega * jnp.sqrt(jnp.maximum(option.expiry, 1e-4))


def _objective(setup: _Setup, data: _Data) -> Objective:
    used = data.weights != 0

    def residuals(params: Any) -> Array:
        prices = price(data.option, setup.model(params, *data.args), data.method)
        return jnp.where(used, prices - data.quotes, 0)

    def cost(residuals: Array) -> Array:
        each = _LOSSES[setup.loss](data.weights * residuals / data.scale)
        return each * data.scale**2 / used.sum(dtype=each.dtype)

    return Objective(residuals, cost, cost(jnp.where(used, data.tolerance * data.quotes, 0)).sum())


def _covariance(setup: _Setup, data: _Data, best: Point) -> Array | None:
    if best.jacobian is None:
        return None
    weights, (lower, upper) = data.weights.ravel(), (ravel_pytree(x)[0] for x in data.bounds)
    cap = jnp.broadcast_to(data.scale, data.weights.shape).ravel()
    return covariance(
        best.jacobian * weights[None],
        best.residuals.ravel() * weights,
        weights != 0,
        lower < upper,
        cap if setup.loss == "huber" else jnp.inf,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(setup: _Setup, start: Any, data: _Data) -> tuple[Any, Calibration]:
    best, history, steps = descend(
        _objective(setup, data),
        start,
        data.bounds,
        setup.optimizer,
        setup.max_steps,
        data.tolerance,
        with_jacobian=ravel_pytree(start)[0].size <= _MOST_FOR_COVARIANCE,
        report=progress.show_step if setup.shows_progress else None,
    )
    params = jax.tree.map(bounded, best.free, *data.bounds)
    return best.free, Calibration(
        params=jax.tree.map(lambda x: jnp.where(jnp.isnan(best.loss), jnp.nan, x), params),
        residuals=best.residuals,
        loss=best.loss,
        history=history,
        steps=steps,
        converged=best.converged,
        covariance=_covariance(setup, data, best),
    )


@_solve.defjvp
def _solve_slope(setup: _Setup, primals: Any, tangents: Any) -> Any:
    """Differentiate the minimum by the implicit function theorem: its gradient stays zero."""
    free, result = _solve(setup, *primals)
    (flat, unravel), data = ravel_pytree(free), primals[1]

    def outputs(flat: Array, data: _Data) -> tuple[Array, Any]:
        objective, params = (
            _objective(setup, data),
            jax.tree.map(bounded, unravel(flat), *data.bounds),
        )
        residuals = objective.residuals(params)
        loss = objective.cost(residuals).sum()
        return loss, (unravel(flat), replace(result, params=params, residuals=residuals, loss=loss))

    gradient = jax.grad(lambda *at: outputs(*at)[0])
    gradient_change = jax.jvp(lambda d: gradient(flat, d), (data,), (tangents[1],))[1]
    hessian = jax.jacfwd(gradient)(flat, data)
    # A parameter that is pinned, or that no price depends on, stays where it is.
    hessian += jnp.diag(~hessian.any(axis=0)).astype(hessian.dtype)
    moved = -jnp.linalg.solve(hessian, gradient_change)
    return (free, result), jax.jvp(outputs, (flat, data), (moved, tangents[1]))[1][1]


def _calibrate(setup: _Setup, start: Any, data: _Data) -> Calibration:
    market = setup.model(start, *data.args)
    shape = jax.eval_shape(lambda: price(data.option, market, data.method)).shape
    if jnp.broadcast_shapes(shape, data.quotes.shape, data.weights.shape) != data.quotes.shape:
        raise ValueError(
            f"the quotes have shape {data.quotes.shape}, but the prices have {shape} and the "
            f"weights {data.weights.shape}"
        )
    weights = data.weights
    used = weights != 0
    option = replace(data.option, strike=jnp.broadcast_to(data.option.strike, used.shape))
    if setup.by_vega and not is_exotic(option):  # whose vega may be zero
        rows: tuple[Any, ...] = option, lax.stop_gradient(with_flat_vol(as_stock(market), 0.2))
        rows += (Points(data.quotes[..., None]),)
        weights /= jnp.where(used, map_rows(_vega_rows, lax.stop_gradient(rows), 512), 1)
    weights = jnp.where((weights >= 0) & ~(used & (data.quotes < 0)), weights, jnp.nan)
    result = _solve(setup, start, data._replace(option=option, weights=weights))[1]
    return replace(result, residuals=jnp.where(used, result.residuals, jnp.nan))


def _fingerprint(setup: _Setup, start: Any, data: _Data) -> Hashable:
    """Changes with anything that the user's model, method or optimiser reads."""

    def one_step(params: Any, data: _Data) -> Any:
        prices = price(data.option, setup.model(params, *data.args), data.method)
        if setup.optimizer in (LEVENBERG_MARQUARDT, _LBFGS):
            return prices
        optimizer, loss = (
            optax.with_extra_args_support(setup.optimizer),
            lambda x: ravel_pytree(x)[0].sum(),
        )
        extras = {"value": prices.sum(), "grad": params, "value_fn": loss}
        if isinstance(state := optimizer.init(params), optax.LookaheadState):
            raise ValueError(
                "optax.lookahead needs two sets of parameters: pass its inner optimiser"
            )
        return prices, optimizer.update(params, state, params, **extras)

    return fingerprint(one_step, start, data)


def _check(name: str, values: Any, rule: Callable[..., Any]) -> None:
    if not is_traced(values):
        raise_first(rule(name, np.ravel(values)), np.shape(values))


def calibrate(
    model: Callable[..., Market],
    params: Any,
    quotes: Numbers,
    option: Option,
    method: Method | None = None,
    *,
    args: tuple[Any, ...] = (),
    bounds: tuple[Any, Any] = (None, None),
    weights: Numbers | Literal["vega"] = 1.0,
    spreads: Numbers | None = None,
    loss: Literal["squares", "huber"] = "squares",
    loss_scale: Numbers = 1.0,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 200,
    tolerance: float | None = None,
) -> Calibration:
    """Fit the parameters of your own model, so that it reprices the quotes.

    This works under `jit` and `vmap`, and the result is differentiable with respect to the quotes,
    the options and `args`. A plain call shows its progress if standard error is a terminal.

    Args:
        model: A function `model(params, *args)` that returns a `Market`. Define it once and pass
            whatever changes in `args`, because each new function is compiled again.
        params: The initial parameters, as any pytree of numbers.
        quotes: The prices to match, per unit of the underlying. The model's prices and the weights
            must broadcast to their shape.
        option: The quoted contracts.
        method: The pricing method. The default is that of `price`.
        args: Further arguments for `model`.
        bounds: The lower and the upper bounds. Each is a pytree like `params`, in which one
            number, or None for no bound, may stand for a whole subtree.
        weights: Factors on the price errors. A zero leaves its quote out. "vega" divides each
            error by its vega, which makes it roughly an error in vol.
        spreads: Each quote's ask less its bid. Errors are then measured in half spreads.
        loss: "squares", or "huber", which grows only linearly beyond `loss_scale`.
        loss_scale: The weighted error at which the Huber loss becomes linear.
        optimizer: An optax optimiser other than `lookahead`. The default is Levenberg-Marquardt,
            or L-BFGS for more than 200 parameters.
        max_steps: The most steps that the optimiser may take.
        tolerance: The relative price error that counts as an exact fit. The default is 1e-7, or
            1e-5 in float32.

    Returns:
        A `Calibration`. A fit that does not converge is returned too, so check its `converged`.

    Raises:
        ValueError: If a parameter starts outside its bounds, the shapes do not match, an argument
            is out of range, or `weights="vega"` is combined with `spreads`. Traced values are not
            checked.
        UnsupportedError: If the method cannot price the options in the model's market.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=[90.0, 110.0], expiry=1.0, is_call=True, exercise=jp.European())
    >>> def model(params):
    ...     return jp.Market(spot=100.0, rate=0.05, vol=params["vol"], dividend_yield=params["q"])
    >>> fit = jp.calibrate(model, {"vol": 0.4, "q": 0.0}, [15.1237, 5.1886], option)
    >>> print(f"{fit.params['vol']:.3f} {fit.params['q']:.3f} {fit.converged}")
    0.200 0.020 True
    """
    if loss not in _LOSSES:
        raise ValueError(f"loss must be one of {list(_LOSSES)}, not {loss!r}")
    if max_steps < 1:
        raise ValueError(f"max_steps must be at least 1, not {max_steps}")
    by_vega = isinstance(weights, str)
    if by_vega and (weights != "vega" or spreads is not None):
        raise ValueError(
            "weights must be numbers or 'vega'; to weight by spread, give spreads= alone"
        )
    quotes, weights = as_leaf(quotes), 1.0 if by_vega else as_leaf(weights)
    dtype = jnp.result_type(float)
    params = jax.tree.map(lambda x: jnp.asarray(x, dtype), params)
    if not jax.tree.leaves(params) or not np.size(quotes):
        raise ValueError("calibrate needs at least one parameter and one quote")
    lower, upper = bounds
    sides = broadcast_bounds(lower, params, -np.inf), broadcast_bounds(upper, params, np.inf)
    check_start(params, *sides)
    _check("weights", weights, not_negative)
    _check("loss_scale", loss_scale, positive)
    market = model(params, *args)
    option = prepare(option, market, method)[1]
    if not is_traced(weights) and np.all(weights):
        _check("quotes", quotes, not_negative)
        _check("spreads", 1.0 if spreads is None else as_leaf(spreads), positive)
        check_values(option, market, method)

    quotes, weights, scale = (jnp.asarray(x, dtype) for x in (quotes, weights, loss_scale))
    if spreads is not None:
        weights, spreads = jnp.broadcast_arrays(weights, jnp.asarray(spreads, dtype))
        weights = 2 * weights / jnp.where(weights == 0, 1, spreads)
    weights = jnp.broadcast_arrays(weights, quotes)[0]
    if tolerance is None:
        tolerance = 1e-7 if dtype == jnp.float64 else 1e-5
    few = sum(x.size for x in jax.tree.leaves(params)) <= _MOST_FOR_JACOBIAN
    default = LEVENBERG_MARQUARDT if few else _LBFGS
    shows = progress.has_terminal() and not is_tracing()
    setup = _Setup(model, loss, optimizer or default, max_steps, by_vega, shows)
    data = _Data(quotes, option, method, args, weights, scale, sides, jnp.asarray(tolerance, dtype))
    fit = program(_calibrate, setup._replace(fingerprint=_fingerprint(setup, params, data)))
    return progress.watched(fit, params, data) if shows else fit(params, data)
