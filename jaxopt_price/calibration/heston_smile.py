"""The Black vols of European options under Heston's or Bates's model."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..contracts import European, Option
from ..engine import run
from ..market import Market
from ..methods.analytic.log_black import total_std_of
from ..methods.base import Method
from ..methods.heston.wings import log_wing_value
from ..models.heston import total_variance
from ..numerics.pytrees import Numbers
from .dynamics import Dynamics
from .lookup import MINUTE

# As a share of the forward or the strike. A smaller price has too few digits to imply a vol from.
_LEAST_PRICE = 1e-6


def _vol_rows(method: Method, option: Option, future: Market) -> Array:
    k, expiry = jnp.log(option.strike), option.expiry
    still = total_variance(future.vol, expiry) == 0
    still &= True if future.jumps is None else future.jumps.intensity == 0
    future = replace(future, vol=replace(future.vol, v0=jnp.where(still, 1, future.vol.v0)))
    price = method.price(option, future)
    least = max(_LEAST_PRICE, float(jnp.finfo(k.dtype).eps) ** 0.5)
    far = price < least * jnp.sqrt(option.strike)
    log_price = jnp.where(far, log_wing_value(future, expiry, k), jnp.log(jnp.where(far, 1, price)))
    return jnp.where(still, 0, total_std_of(k, log_price) / jnp.sqrt(expiry))


def heston_vols(model: Dynamics, k: Numbers, expiry: Numbers, xp: Any) -> Any:
    """Return the vols at log-moneyness `k`. `xp` is `numpy` or `jax.numpy`."""
    count = len(k)
    if count == 1:  # a single contract would need a compiled program of its own
        k, expiry = xp.repeat(k, 2), xp.repeat(expiry, 2)
    # At expiry the vol is read one minute earlier, as it is for the other smiles.
    expiry = xp.where(expiry < 0, xp.nan, xp.where(expiry < MINUTE, MINUTE, expiry))
    option = Option(strike=xp.exp(k), expiry=expiry, is_call=k > 0, exercise=European())
    future = model.into(Market(spot=1.0, rate=0.0))
    return xp.asarray(run(_vol_rows, option, future, None, strict=False))[:count]
