"""One contract by every method that suits it."""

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
from .pricing import price
from .runtime.layout import lay_out
from .runtime.threads import core_count, for_each


class Comparison(NamedTuple):
    """`error` is the price less the best method's. `seconds` is one call, once compiled."""

    method: str
    price: float
    error: float
    seconds: float


def best_method(option: Option, market: Market) -> Method:
    """The most accurate method, whatever it costs."""
    method = default_method(option, market)
    if isinstance(method, AdaptiveGrid | CurveIntegral):
        return AdaptiveGrid(4.0)
    if isinstance(method, FiniteDifference):
        return FiniteDifference(space_steps=1600, time_steps=480)
    if isinstance(method, HestonADI):
        return HestonADI(space_steps=256, variance_nodes=24, time_steps=192)
    return IntegralEquation("high") if isinstance(method, IntegralEquation) else method


def _timed(option: Option, market: Market, method: Method) -> tuple[float, float]:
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
    """A result for each method, or its name and why it refuses."""
    if lay_out((option, market))[1].batch:
        raise ValueError("methods are compared on one contract, not on an array of them")
    reference = best_method(option, market)

    def warm(method: Method) -> None:
        with contextlib.suppress(ValueError):
            price(option, market, method).block_until_ready()

    # All are compiled side by side first, so that no compile disturbs a timing.
    check_values(option, market, reference)
    for_each(warm, [reference, *methods.values()], core_count())
    best = float(price(option, market, reference))
    for name, method in methods.items():
        try:
            value, seconds = _timed(option, market, method)
        except ValueError as refusal:  # the inputs are good, or the best method had raised
            yield name, str(refusal)
        else:
            yield Comparison(name, value, value - best, seconds)


def compare(
    option: Option, market: Market, methods: Mapping[str, Method] | None = None
) -> list[Comparison]:
    """Price, error and time of one contract by each of `methods` that suits it, best first.

    By default these are all that `--method` offers. Errors are against the closed form, else
    `IntegralEquation("high")`, else the default grid made much finer.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    >>> methods = {"formula": jp.BlackScholes(), "default": jp.IntegralEquation()}
    >>> rows = jp.compare(option, jp.Market(spot=100.0, rate=0.05, vol=0.2), methods)
    >>> [(row.method, abs(row.error) < 1e-5) for row in rows]
    [('default', True)]
    """
    found = comparisons(option, market, named_methods() if methods is None else methods)
    return sorted((x for x in found if isinstance(x, Comparison)), key=lambda x: abs(x.error))
