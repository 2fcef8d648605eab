"""Run a method on a user's inputs: choose it, check the inputs, and mask bad rows with NaN."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .booleans import with_booleans
from .contracts import Option, check_option_types, is_exotic, option_limits, with_snapped_expiry
from .limits import Limit, raise_first
from .market.dividends import has_fractions
from .market.futures import as_stock
from .market.model import Model
from .market.padding import has_lists, padded
from .market.state import (
    Market,
    check_market_types,
    escrow_limits,
    is_normal,
    market_limits,
    without_empty_dividends,
)
from .methods.base import Method
from .methods.defaults import check_declared, default_method, stand_in
from .models.interfaces import Jumps
from .numerics.layout import lay_out
from .runtime.batch import is_on_host, is_traced, map_rows, steered

# A task maps (method, option, market, *extras), with one row a contract, to a pytree of arrays.
Task = Callable[..., Any]


def prepare(option: Option, market: Market, method: Method | None) -> tuple[Method, Option, Market]:
    """Check the types of the arguments, and choose a method if none is given."""
    for name, given, kind in (("option", option, Option), ("market", market, Market)):
        if not isinstance(given, kind):
            raise TypeError(f"{name} must be a jaxopt_price.{kind.__name__}, not {given!r}")
    check_option_types(option)
    check_market_types(market)
    if isinstance(market.vol, Jumps):
        raise TypeError("jumps cannot be given as the vol: use Market(vol=..., jumps=...)")
    if not isinstance(market.jumps, Jumps | None):
        raise TypeError(f"jumps must be a value such as MertonJumps(...), not {market.jumps!r}")
    if market.vol is None:
        raise ValueError("vol is missing: only implied_vol takes a Market without it")
    market = without_empty_dividends(market)
    if isinstance(market.vol, Model):
        market = replace(market, vol=market.vol._prepared())
    if method is None:
        method = default_method(option, market)
    elif isinstance(method, Method):
        check_declared(method, option, market)
        method.check(option, market)
    else:
        raise TypeError(f"method must be a value such as IntegralEquation(), not {method!r}")
    if is_exotic(option) and (other := stand_in(type(method))):
        method = other.standing_for(method)
        method.check(option, market)
    if is_normal(market) and has_fractions(market.dividends):
        method.refuse("price proportional dividends under NormalVol", "cash amounts or a yield")
    option = with_booleans(option, "is_call", "strike")
    # Specialise before `as_stock` sets a future's yield to the rate, which would hide that a future
    # has only one exercise boundary.
    return method._specialised(option, market), option, as_stock(market)


def all_limits(method: Method, option: Option, market: Market) -> Iterator[Limit]:
    option = with_snapped_expiry(option)
    yield from option_limits(option, any_strike=is_normal(market))
    yield from market_limits(market)
    yield from escrow_limits(market, option.expiry)
    yield from method.limits(option, market)


def by_row(x: Any) -> Any:
    return x.any(axis=tuple(range(1, x.ndim)))


def bad_rows(method: Method, option: Option, market: Market, *extras: Any) -> Array:
    """The rows that hold a NaN or break a limit."""
    masks = [limit.broken for limit in all_limits(method, option, market)]
    masks += [x != x for x in jax.tree.leaves((method, option, market))]
    return functools.reduce(jnp.logical_or, map(by_row, masks))


def mask_rows(bad: Array, outputs: Any) -> Any:
    """Put NaN in the bad rows of each float output. Multiplying makes the derivatives NaN too."""

    def mask(y: Array) -> Array:
        if not jnp.issubdtype(y.dtype, jnp.floating):
            return y
        return y * jnp.expand_dims(jnp.where(bad, jnp.nan, 1).astype(y.dtype), range(1, y.ndim))

    return jax.tree.map(mask, outputs)


# This is not `cached`, because its result is a cache key that must survive `jax.clear_caches()`.
@functools.lru_cache(maxsize=256)
def _guarded(task: Task) -> Task:
    def guarded(method: Method, option: Option, *rest: Any) -> Any:
        outputs = task(method, with_snapped_expiry(option), *rest)
        return mask_rows(bad_rows(method, option, *rest), outputs)

    return guarded


def _concrete_rows(args: tuple[Any, ...]) -> tuple[Any, tuple[int, ...]]:
    leaves, layout = lay_out(args)
    leaves = [np.asarray(x, dtype) for x, dtype in zip(leaves, layout.dtypes, strict=True)]
    return layout.treedef.unflatten(layout.rows(leaves, np)), layout.batch


def _workload(method: Method, option: Option, market: Market, *extras: Any) -> np.ndarray | None:
    return method._workload(option, market)


def map_method(task: Task, args: tuple[Any, ...], scalar: bool = False) -> Any:
    """Run `task(method, option, market, *extras)`, with NaN for bad rows."""
    tile, reverse = args[0].tile(), scalar and args[0]._reverse
    return map_rows(_guarded(task), args, tile, reverse, _workload, bad_rows)


def price_rows(method: Method, option: Option, market: Market) -> Array:
    return method.price(option, market)


def with_padding(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments of a call on the host, with the lists of their markets padded."""
    if (most := args[0]._most_padded) < math.inf and lay_out(args)[1].size > most:
        return args
    return tuple(padded(x) if isinstance(x, Market) else x for x in args)


def by_route(call: Callable[[Any], Any], args: Any, failed: Callable[[Any], np.ndarray]) -> Any:
    """`call(args)`. On the host, each row first tries any cheaper route that the method has for it.

    The rows that have none, or have `failed` on it, take the method's ordinary route.
    """
    if args[0]._routes is None or not is_on_host(args) or not lay_out(args)[1].size:
        return call(args)

    def routed(rows: Any) -> Any:
        *cheaper, (_, ordinary) = rows[0]._routes(*rows[1:3])
        left, outputs = np.ones(len(rows[1].strike), bool), None
        for chosen, route in (*cheaper, (left, ordinary)):
            if len(index := np.flatnonzero(chosen)):
                found = call(jax.tree.map(lambda x, i=index: x[i], (*route, *rows[3:])))
                if outputs is None:
                    outputs = jax.tree.map(lambda y: np.resize(y, (len(left), *y.shape[1:])), found)
                jax.tree.map(lambda y, x, i=index: y.__setitem__(i, x), outputs, found)
                left[index] = failed(found)
        return outputs

    return steered(routed, args)


def _has_nan(outputs: Any) -> np.ndarray:
    return np.any([by_row(np.isnan(y)) for y in jax.tree.leaves(outputs)], axis=0)


def run(
    task: Task,
    option: Option,
    market: Market,
    method: Method | None,
    *extras: Any,
    scalar: bool = False,
    strict: bool = True,
    pad: bool = True,
) -> Any:
    """Run a task on every contract. `scalar` says that it returns one number a contract.

    Bad values give NaN in their rows. With concrete inputs and `strict`, they raise instead;
    the cause is looked for only once a NaN has appeared, so good inputs pay nothing.
    """
    given = args = (*prepare(option, market, method), *extras)
    if pad and has_lists(market) and is_on_host(args):
        args = with_padding(args)
    outputs = by_route(functools.partial(map_method, task, scalar=scalar), args, _has_nan)
    first = jax.tree.leaves(outputs)[0]
    if strict and not isinstance(first, jax.core.Tracer) and np.isnan(np.asarray(first)).any():
        _raise_cause(given)
    return outputs


def _raise_cause(args: tuple[Any, ...]) -> None:
    rows, batch = _concrete_rows(args)
    with np.errstate(all="ignore"):
        raise_first(all_limits(*rows[:3]), batch)


def check_values(option: Option, market: Market, method: Method | None) -> None:
    """Raise the error that `run` would raise for bad concrete values, without pricing them."""
    args = prepare(option, market, method)
    if not is_traced(args):
        with jax.ensure_compile_time_eval():
            _raise_cause(args)


def reasons(option: Option, market: Market, method: Method | None) -> list[str | None]:
    """Why each of a flat batch of concrete contracts is refused; None where it is not."""
    rows, _ = _concrete_rows(prepare(option, market, method))
    found: list[str | None] = [None] * len(rows[1].strike)
    with np.errstate(all="ignore"):
        for limit in all_limits(*rows):
            for index in np.argwhere(np.asarray(limit.broken)):
                found[index[0]] = found[index[0]] or limit.reason(tuple(index))
    return found
