"""Estimates of an implied vol from the European closed form, which take no solve."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..contracts import Option
from ..market import Market
from ..market.clock import clock_readings, is_on_clock
from ..market.model import Model
from ..market.state import coordinate
from ..methods.analytic.black_scholes import european_std, present_values
from ..methods.bounds import may_dip, value_now
from ..methods.schedule import is_escrowed
from ..numerics.pytrees import Numbers, pytree

# The range of σ√T that is searched.
MIN_TOTAL_STD, MAX_TOTAL_STD = 1e-6, 30.0
# The most by which an extrapolated vol is estimated to be off, whatever its vega.
_MAX_VOL_ERROR = 1e-4
# Both relative to the vol: the furthest that it is extrapolated, and the estimated error below
# which one solve usually ends the search, so that a rough solve first would be wasted.
_MAX_CHANGE, _CLOSE = 0.3, 2e-3


@pytree()
class Neighbour:
    """Another quote of the same contract, with its vol and vega; NaN where there is none."""

    quote: Numbers = np.nan
    vol: Numbers = np.nan
    vega: Numbers = np.nan


def _legs(option: Option, market: Market) -> tuple[Array, Array]:
    """The present values of the stock and of the strike, for Black's formula.

    In the spot model, an early dividend acts like a lower spot and a late one like a higher strike.
    So each is split between the two by its date (Bos and Vandermark, 2002).
    """
    asset, cash = present_values(option, market)
    if market.dividends is None or is_escrowed(market):
        return asset, cash
    paid, life = market.dividends, jnp.where(option.expiry > 0, option.expiry, 1)
    early = replace(paid, amounts=paid.amounts * (1 - paid.times / life[:, None]))
    less_early = present_values(option, replace(market, dividends=early))[0]
    return less_early, cash + less_early - asset


def scales(option: Option, market: Market, quote: Array) -> tuple[Array, Array]:
    """The scale of the prices, and the scale of the vol: 1, or for a normal vol that of prices."""
    own = coordinate(market)
    size = own.price_scale(option.strike, abs(market.spot) + abs(quote))
    return size, own.vol_scale(jnp.where(size > 0, size, 1))


def european_vol(option: Option, market: Market, quote: Array) -> tuple[Array, Array]:
    """The vol and the vega that the quote implies by the European closed form."""
    root_t = jnp.sqrt(option.expiry)
    total_std, vega = european_std(option, market, _legs(option, market), quote)
    if not is_on_clock(market.vol):
        return total_std / root_t, vega * root_t
    elapsed, added = clock_readings(market.vol, option.expiry)
    # Where the events alone are worth more than the quote, the vol comes out negative.
    left = total_std**2 - added
    vol = jnp.sign(left) * jnp.sqrt(abs(left) / elapsed)
    return vol, vega * vol * elapsed / total_std


def _relative_change(a: Array, b: Array) -> Array:
    return abs((a - b) / jnp.minimum(a, b))


def _from_neighbour(
    option: Option, market: Market, quote: Array, near: Neighbour
) -> tuple[tuple[Array, Array], tuple[Array, Array], Array]:
    """The European vol and vega, those that `near` suggests, and the error of that vol.

    The European vol is wrong by the effect of early exercise and of dividends. That effect changes
    slowly with the quote, so the true vol is extrapolated along a line in the European one.
    """
    both = jax.vmap(functools.partial(european_vol, option, market))
    (vol, near_vol), (vega, near_vega) = both(jnp.stack([quote, near.quote]))
    scale, ratio = near.vega / near_vega, near.vol / near_vol
    found = near.vol + (vol - near_vol) / scale
    # There is no curvature if the two vols are in proportion. It is estimated from how far the line
    # is from that, and from the size of the effect itself. The 0.01 allows for a grid's error in
    # vega. The weights were chosen on made markets and random contracts, so that the errors that
    # pass are of the order of the grid's own.
    curvature = 2 * abs(1 / (scale * ratio) - 1) + 0.5 * abs(ratio - 1)
    step = jnp.maximum(_relative_change(vol, near_vol), _relative_change(found, near.vol))
    return (vol, vega), (found, vega * scale), curvature * near.vol * step * (step + 0.01)


def first_guess(
    option: Option, market: Market, quote: Array, near: Neighbour | None, price_error: Array
) -> tuple[Array, Array, Array, Array]:
    """A first guess of the vol and its vega, whether it is close, and if as good as a search's."""
    close = good = jnp.zeros(quote.shape, bool)
    if near is None:
        vol, vega = european_vol(option, market, quote)
    else:
        plain, corrected, error = _from_neighbour(option, market, quote, near)
        # The correction is linear in the change of vol, so it is trusted only for a small one.
        trusted = abs(corrected[0] - near.vol) < _MAX_CHANGE * near.vol
        vol, vega = (jnp.where(trusted, a, b) for a, b in zip(corrected, plain, strict=True))
        close = trusted & (error < _CLOSE * near.vol)
        # The estimate of the error knows nothing of jumps or of a trading clock.
        if market.jumps is None and not isinstance(market.vol, Model):
            allowed, payoff = 2 * price_error, value_now(option, market)
            good = trusted & (error < _MAX_VOL_ERROR) & (error * vega < allowed)
            # Only the search can tell whether a quote near a bound has a vol, and a grid's vega is
            # rough where it is this small.
            good &= (quote - payoff > (near.quote - payoff) / 4) & (1e-3 * vega > allowed)
            good &= True if (dips := may_dip(option, market)) is None else ~dips
    (size, unit), root_t = scales(option, market, quote), jnp.sqrt(option.expiry)
    total_std = vol * root_t / unit
    usable = (total_std > MIN_TOTAL_STD) & (total_std < MAX_TOTAL_STD) & (vega > 0)
    vol = jnp.where(usable, vol, jnp.where(option.expiry > 0, 0.5, 0.2) * unit)
    return vol, jnp.where(usable, vega, 0.2 * size / unit * root_t), close & usable, good & usable
