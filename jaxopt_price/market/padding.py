"""Lists of dividends and of pillars, padded so that a few compiled programs serve every length."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .curves import RateCurve, VolCurve
from .dividends import CashDividends, padded_length
from .state import Market

_LISTS = {CashDividends: ("times", "amounts", "fractions")}
_LISTS |= {RateCurve: ("times", "rates"), VolCurve: ("times", "vols")}  # type: ignore[dict-item]
_FIELDS = "rate", "dividend_yield", "vol", "dividends"


def _lists(x: Any) -> dict[str, Any]:
    names = _LISTS.get(type(x), ())
    return {name: getattr(x, name) for name in names if getattr(x, name) is not None}


def _length(x: Any) -> int:
    lengths = {1, *(np.shape(y)[-1] for y in _lists(x).values() if np.ndim(y))}
    # Lists that do not broadcast are left as they are, for the usual error.
    return max(lengths) if len(lengths) < 3 and 0 not in lengths else 0


def _replaced(x: Any, fields: dict[str, Any]) -> Any:
    """`dataclasses.replace` without its checks, which would be most of a single price's time."""
    vars(new := object.__new__(type(x))).update(vars(x), **fields)
    return new


def _padded(x: Any) -> Any:
    """The same curve or dividends, with lists of a `padded_length`."""
    count, lists = _length(x), _lists(x)
    if not (extra := padded_length(count) - count):
        return x
    for name, given in lists.items():
        given = np.asarray(given)
        lists[name] = y = np.zeros((*given.shape[:-1], extra + count), np.result_type(given, 0.0))
        if isinstance(x, CashDividends):
            y[..., :count] = given
            continue
        # A curve is flat before its first pillar, so more of those in the first instant change
        # neither it nor its slopes.
        y[..., extra:] = given
        factors = 1e-12 * np.arange(1, extra + 1) if name == "times" else 1
        y[..., :extra] = y[..., [extra]] * factors
    return _replaced(x, lists)


def has_lists(market: Market) -> bool:
    return any(type(getattr(market, name)) in _LISTS for name in _FIELDS)


def padded(market: Market) -> Market:
    """The same market of concrete numbers, with each list of a `padded_length`."""
    lists = {name: x for name in _FIELDS if type(x := getattr(market, name)) in _LISTS}
    return _replaced(market, {name: _padded(x) for name, x in lists.items()})


def unpadded(slopes: Market, market: Market) -> Market:
    """The `slopes` in the numbers of a market that may have been `padded`, for its own alone."""

    def own(x: Any, count: int) -> Any:
        kept = slice(count) if isinstance(x, CashDividends) else slice(-count, None)
        lists = {k: jax.device_put(np.asarray(y)[..., kept]) for k, y in _lists(x).items()}
        return replace(x, **lists)

    pairs = ((name, getattr(slopes, name), _length(getattr(market, name))) for name in _FIELDS)
    return replace(slopes, **{name: own(x, n) for name, x, n in pairs if _length(x) > n > 0})
