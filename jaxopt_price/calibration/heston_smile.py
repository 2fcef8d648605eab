"""The Black vols of European options under Heston's model."""

from typing import Any

from ..contracts import European, Option
from ..engine import run
from ..implied import implied_vol
from ..market import Market
from ..market.heston import Heston
from ..numerics.pytrees import Numbers
from ..pricing import price_rows

# As a share of the forward. A smaller price has too few digits left to imply a vol from.
_LEAST_PRICE = 1e-10
# At expiry the vol is √v0 at the money, and has no limit elsewhere. It is read a minute before.
_MINUTE = 1 / (365 * 24 * 60)


def heston_vols(model: Heston, k: Numbers, expiry: Numbers, xp: Any) -> Any:
    """By the log of strike over forward, and NaN far in the wings; `xp` is NumPy or JAX's."""
    count = len(k)
    if count == 1:  # a lone contract would be compiled apart
        k, expiry = xp.repeat(k, 2), xp.repeat(expiry, 2)
    expiry = xp.where(expiry < 0, xp.nan, xp.where(expiry < _MINUTE, _MINUTE, expiry))
    option = Option(strike=xp.exp(k), expiry=expiry, is_call=k > 0, exercise=European())
    future = Market(spot=1.0, rate=0.0, vol=model)
    prices = xp.asarray(run(price_rows, option, future, None, scalar=True, strict=False))
    least = max(_LEAST_PRICE, 10 * xp.finfo(prices.dtype).eps)
    vols = implied_vol(xp.where(prices < least, xp.nan, prices), option, future).vol
    return xp.asarray(vols)[:count]
