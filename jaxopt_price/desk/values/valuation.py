"""Prices and Greeks of a chunk of contracts."""

import jax
import numpy as np
import polars as pl

from ...limits import UnsupportedError
from ...tables.dates import DAYS_A_YEAR
from ..batches.batch import Batch, causes, refusal
from ..batches.pricer import Pricer

GREEKS = ("delta", "gamma", "vega", "theta", "rho")
_POINTS = {"vega": 100, "rho": 100, "dividend_rho": 100, "vanna": 100, "volga": 100**2}
# Each key is the time derivative of its value.
_DECAYS = {"theta": "price", "charm": "delta"}


def in_units(pricer: Pricer, name: str, values: np.ndarray) -> np.ndarray:
    """Convert the Greek `name` from plain units to those that the book asks for."""
    days = pricer.clock.days_a_year if pricer.clock else DAYS_A_YEAR
    scale = days if name in _DECAYS else _POINTS.get(name, 1)
    # Adding zero turns -0.0 into 0.0.
    return values / (scale if pricer.units == "desk" else 1) + 0.0


def find_greeks(
    pricer: Pricer, contracts: pl.DataFrame, batch: Batch, names: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """Return the Greeks `names` of a batch, in plain units.

    On a trading clock the instantaneous decay says little, so theta and charm are measured as the
    change to the next trading day.
    """
    if (clock := pricer.clock) is None:
        return batch.greeks(*names)
    found = batch.greeks(*names, *_DECAYS.values())
    years = clock.to_next_session(contracts["date"].to_numpy()[batch.rows])
    # Drop the stock by the dividends in between, or they would show up as time decay.
    kept, cash = batch.drop(years)
    spot, option = batch.unpadded(batch.market.spot), batch.option
    dropped = kept * spot - cash
    later = batch.later(years).at(dropped).greeks(*_DECAYS.values())
    if not batch.is_european and not batch.is_exotic:
        # The holder of a call exercises before the drop if that is worth more.
        payoff = spot - batch.unpadded(option.strike)
        taken = batch.unpadded(option.is_call) & (dropped < spot) & (payoff > later["price"])
        later = {
            "price": np.where(taken, payoff, later["price"]),
            "delta": np.where(taken, 1, later["delta"]),
        }
    return found | {k: (later[x] - found[x]) * clock.days_a_year for k, x in _DECAYS.items()}


def value_contracts(pricer: Pricer, contracts: pl.DataFrame) -> pl.DataFrame:
    """Return `model_price`, the Greeks and `status`. Numbers are null unless the status is ok."""
    names = ("price", *GREEKS)
    values = np.full((len(names), len(contracts)), np.nan)
    status = contracts["status"].clone()
    with jax.enable_x64(True):
        for batch in pricer.batches(contracts, by_routes=True):
            try:
                greeks = find_greeks(pricer, contracts, batch, names)
            except UnsupportedError as error:
                status.scatter(batch.rows, refusal(batch, error))
                continue
            found = np.stack([greeks[name] for name in names])
            failed = np.flatnonzero(~np.isfinite(found).all(axis=0))
            if len(failed):
                found[:, failed] = np.nan
                reasons = causes(batch, failed, "the method gives no finite price and Greeks")
                status.scatter(batch.rows[failed], reasons)
            values[:, batch.rows] = found
    shares = (contracts["share"] & status.is_null()).to_numpy()
    if shares.any():
        values[:, shares] = 0
        values[0, shares], values[1, shares] = contracts["spot"].to_numpy()[shares], 1
    columns = {
        f"model_{name}": in_units(pricer, name, value)
        for name, value in zip(names, values, strict=True)
    }
    return pl.DataFrame(columns, nan_to_null=True).with_columns(status=status.fill_null("ok"))
