"""The Greeks of one contract.

Those in spot and time are read off the nodes. Vega and the rhos come from shocked markets, which
are marched beside the price on its own plan. The price is then continuous in a shock, so a tiny one
gives the derivative, in a program a fraction of the size that automatic differentiation makes.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...market.curves import variance
from ...numerics.loops import larger
from ..derivatives import Greeks
from .march import SHOCKS
from .solve import Contract, solve
from .timeline import Shock

# Relative to the vol. Any smaller, volga would show the boundary passing from node to node.
_VOLGA_SHOCK = 0.02


def _greeks(contract: Contract, side_by_side: bool, higher: bool) -> Greeks:
    dtype, life = contract.spots.dtype, larger(contract.option.expiry, 0.02)
    curve = jax.tree.map(lambda x: x[None], contract.market.vol)
    vol = larger(jnp.sqrt(variance(curve, life[None])[0] / life), 1e-3)
    # In single precision the shocks must be large, and so go both ways.
    single = dtype == jnp.float32
    sizes = np.array([1e-2, 5e-4, 5e-4] if single else [1e-7, 3e-8, 3e-8])
    shocks = [np.zeros((1, 3)), np.diag(sizes), *[-np.diag(sizes)] * single]
    shocks += [np.array([[_VOLGA_SHOCK, 0, 0], [-_VOLGA_SHOCK, 0, 0]])] * higher
    units = jnp.where(np.arange(3) == 0, vol, 1)
    solutions = jax.vmap(
        lambda shock: solve(contract, side_by_side, Shock(*shock)), axis_name=SHOCKS
    )(np.concatenate(shocks).astype(dtype) * units[None])

    prices, deltas = solutions.derivatives[:, 0, 0], solutions.derivatives[:, 1, 0]
    unshocked = jax.tree.map(lambda x: x[0], solutions)
    price, delta, gamma, speed = unshocked.derivatives[:, 0]
    spot, risky, (r, q, squared) = contract.spots[0], unshocked.risky[0], unshocked.rates
    rises = (prices[1:4] - prices[4:7]) / 2 if single else prices[1:4] - price
    vega, rho, dividend_rho = rises / (sizes.astype(dtype) * units)
    found = {
        "vega": vega,
        "rho": rho,
        "dividend_rho": dividend_rho,
        "theta": r * price - (r - q) * spot * delta - squared / 2 * risky**2 * gamma,
    }
    if higher:
        step = _VOLGA_SHOCK * vol
        found["vanna"] = (deltas[-2] - deltas[-1]) / (2 * step)
        found["volga"] = (prices[-2] - 2 * price + prices[-1]) / step**2
        bend = squared * risky * (gamma + risky * speed / 2)
        found["charm"] = q * delta - (r - q) * spot * gamma - bend
    found = {name: jnp.where(unshocked.exercised[0], 0, x) for name, x in found.items()}
    return Greeks(price=price, delta=delta, gamma=gamma, **found)


def first_greeks(contract: Contract, side_by_side: bool) -> Greeks:
    return _greeks(contract, side_by_side, higher=False)


def higher_greeks(contract: Contract, side_by_side: bool) -> Greeks:
    return _greeks(contract, side_by_side, higher=True)
