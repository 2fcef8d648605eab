"""Price one contract by every method that supports it, and compare errors and times."""

import contextlib
import statistics
import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .contracts import Option
from .engine import check_values
from .market import Market
from .methods.adaptive.method import AdaptiveGrid
from .methods.base import Method
from .methods.catalogue import named_methods
from .methods.defaults import default_method
from .methods.heston.adi import HestonADI
from .methods.integral.method import IntegralEquation
from .methods.integral.on_curves import CurveIntegral
from .methods.pde.finite_difference import FiniteDifference
from .numerics.layout import lay_out
from .pricing import price
from .runtime.threads import core_count, for_each


class Comparison(NamedTuple):
    """One method's result in `compare`.

    Attributes:
        method: The name of the method.
        price: Its price.
        error: Its price less that of the reference method.
        seconds: The median time of one call, once compiled.
    """

    method: str
    price: float
    error: float
    seconds: float


def best_method(option: Option, market: Market) -> Method:
    """Return the reference for errors: the default method at a much higher accuracy."""
    method = default_method(option, market)
    if isinstance(method, AdaptiveGrid | CurveIntegral):
        return AdaptiveGrid(4.0)
    if isinstance(method, FiniteDifference):
        return FiniteDifference(space_steps=1600, time_steps=480)
    if isinstance(method, HestonADI):
        return HestonADI(space_steps=256, variance_nodes=24, time_steps=192)
    return IntegralEquation("high") if isinstance(method, IntegralEquation) else method


def _timed(option: Option, market: Market, method: Method) -> tuple[float, float]:
    """Return the price and the median seconds of a call, over about 0.1 s or 200 calls."""
    value = float(price(option, market, method))
    times: list[float] = []
    while len(times) < 200 and (len(times) < 2 or sum(times) < 0.1):
        start = time.perf_counter()
        price(option, market, method).block_until_ready()
        times.append(time.perf_counter() - start)
    return value, statistics.median(times)


def comparisons(
    option: Option, market: Market, methods: Mapping[str, Method]
) -> Iterator[Comparison | tuple[str, str]]:
    """Yield a `Comparison` for each method, or else its name and its reason for refusing."""
    if lay_out((option, market))[1].batch:
        raise ValueError("methods are compared on one contract, not on an array of them")
    reference = best_method(option, market)

    def warm(method: Method) -> None:
        with contextlib.suppress(ValueError):
            price(option, market, method).block_until_ready()

    # Compile all the methods in parallel first, so that no compilation disturbs a timing.
    check_values(option, market, reference)
    for_each(warm, [reference, *methods.values()], core_count())
    best = float(price(option, market, reference))
    for name, method in methods.items():
        try:
            value, seconds = _timed(option, market, method)
        except ValueError as refusal:  # a refusal: bad inputs would have raised above
            yield name, str(refusal)
        else:
            yield Comparison(name, value, value - best, seconds)


def compare(
    option: Option, market: Market, methods: Mapping[str, Method] | None = None
) -> list[Comparison]:
    """Price one contract by several methods, and measure the error and time of each.

    Errors are measured against the default method for the contract, made more accurate where it
    can be: the closed form as it is, `IntegralEquation("high")`, or a much finer grid.

    Args:
        option: A single contract, with no batch dimensions.
        market: Its market, with no batch dimensions.
        methods: The methods to compare, by name. The default is all that `--method` offers.

    Returns:
        A list with a named tuple of `method`, `price`, `error` and `seconds` for each method,
        most accurate first. `seconds` is the time of one call, once compiled. Methods that do not
        support the contract are left out.

    Raises:
        ValueError: If the inputs are a batch of contracts, or a value is out of range.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    >>> methods = {"formula": jp.BlackScholes(), "default": jp.IntegralEquation()}
    >>> rows = jp.compare(option, jp.Market(spot=100.0, rate=0.05, vol=0.2), methods)
    >>> [(row.method, abs(row.error) < 1e-5) for row in rows]
    [('default', True)]
    """
    found = comparisons(option, market, named_methods() if methods is None else methods)
    return sorted((x for x in found if isinstance(x, Comparison)), key=lambda x: abs(x.error))
