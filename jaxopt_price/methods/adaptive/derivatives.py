"""The price, with its rule of differentiation, and the Greeks.

Derivatives in the spot are read off the nodes, theta and charm come from the pricing equation, and
all the rest from the adjoint. The adjoint's own derivatives are in `second_order`.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...market.curves import variance
from ...numerics.loops import larger, smaller
from ...runtime.each_row import by_platform
from ..derivatives import Greeks
from ..schedule import is_escrowed
from .inputs import BUMP, Inputs, with_shifts
from .second_order import any_moves, bump_sizes, difference, moving_inputs, solution
from .solve import Contract, solve

_SHIFTS = {"vega": "vol", "rho": "rate", "dividend_rho": "dividend_yield"}


def ladder(contracts: Contract) -> Array:
    """The prices (contract, spot). Their only derivatives are in the spot, off the nodes."""
    fixed = lax.stop_gradient(contracts.spots)
    derivatives = by_platform(solve, contracts._replace(spots=fixed))
    price, delta, gamma, speed = jnp.unstack(derivatives, axis=1)
    move = contracts.spots - fixed
    return price + move * (delta + move * (gamma / 2 + move * speed / 6))


@jax.custom_jvp
def price(contracts: Contract) -> Array:
    """The price at each contract's one spot."""
    return ladder(contracts)[:, 0]


@partial(price.defjvp, symbolic_zeros=True)
def _price_slope(primals: tuple[Contract], tangents: tuple[Contract]) -> Any:
    (contracts,), (moves,) = primals, tangents
    if not any_moves((moves.option, moves.market)):
        spots = moves.spots if any_moves(moves.spots) else jnp.zeros_like(contracts.spots)
        return jax.jvp(
            lambda x: ladder(contracts._replace(spots=x))[:, 0], (contracts.spots,), (spots,)
        )
    moving, steps = moving_inputs(moves)
    found = solution(moving, contracts)
    changes = (found.slopes[0][i] * x for i, x in steps.items())
    return found.derivatives[:, 0], sum(x.sum(axis=range(1, x.ndim)) for x in changes)


def _greeks(contracts: Contract) -> tuple[Greeks, Array]:
    """The Greeks with charm, but without vanna and volga, and where the option is exercised."""
    solved, spot = solution(Inputs((), (*_SHIFTS.values(),)), contracts), contracts.spots[:, 0]
    (price, delta, gamma, speed), first = solved.derivatives.T, solved.first
    r, q, squared = (x / first.t for x in (first.interest, first.income, first.variance))
    risky = spot - solved.paid if is_escrowed(contracts.market) else spot
    theta = r * price - (r - q) * spot * delta - squared / 2 * risky**2 * gamma
    charm = q * delta - (r - q) * spot * gamma - squared * risky * (gamma + risky * speed / 2)
    found = {name: solved.slopes[1][x] for name, x in _SHIFTS.items()}
    found |= {"theta": theta, "charm": charm}
    found = {name: jnp.where(solved.exercised, 0, x) for name, x in found.items()}
    return Greeks(price=price, delta=delta, gamma=gamma, **found), solved.exercised


def greeks(contracts: Contract, higher: bool) -> Greeks:
    """The Greeks. Vanna and volga are differences of delta and vega in the vol."""
    if not higher:
        return replace(_greeks(contracts)[0], charm=None)
    life = larger(contracts.option.expiry, 0.02)
    step = BUMP * larger(jnp.sqrt(variance(contracts.market.vol, life) / life), 1e-3)
    direction: Any = {}, {"vol": jnp.ones_like(step)}
    step = lax.stop_gradient(
        smaller(step, bump_sizes(Inputs((), ("vol",)), contracts, direction)[0])
    )

    def at(steps: Any) -> tuple[Greeks, Array]:
        return _greeks(with_shifts(contracts, {"vol": steps * step}))

    three, exercised = jax.vmap(at)(np.array([0, 1, -1], step.dtype))
    vanna, volga = (difference(x, exercised, step) for x in (three.delta, three.vega))
    return replace(jax.tree.map(lambda x: x[0], three), vanna=vanna, volga=volga)
