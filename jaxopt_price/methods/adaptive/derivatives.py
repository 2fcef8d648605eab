"""The price, with its rule of differentiation, and the Greeks.

Derivatives in the spot are read off the nodes, theta and charm come from the pricing equation, and
all the rest from the adjoint.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...market.curves import variance
from ...market.state import shifted
from ...numerics.loops import larger
from ...runtime.each_row import by_platform
from ...runtime.memo import cached
from ..derivatives import Greeks
from ..schedule import is_escrowed
from .adjoint import Inputs, solve_with_slopes
from .solve import Contract, solve

# The bump for vanna and volga, relative to the vol. With a smaller one, volga would pick up noise
# as the exercise boundary passes from node to node.
_VOL_STEP = 0.02


def ladder(contracts: Contract) -> Array:
    """The prices (contract, spot). Their derivatives in the spot are read off the nodes."""
    fixed = lax.stop_gradient(contracts.spots)
    derivatives = by_platform(solve, contracts._replace(spots=fixed))
    price, delta, gamma, speed = jnp.unstack(derivatives, axis=1)
    move = contracts.spots - fixed
    return price + move * (delta + move * (gamma / 2 + move * speed / 6))


@jax.custom_jvp
def price(contracts: Contract) -> Array:
    """The price at each contract's one spot."""
    return ladder(contracts)[:, 0]


@cached
def _slopes_in_leaves(moving: tuple[int, ...], dividends: bool) -> Callable[..., Any]:
    def of(contract: Contract) -> dict[int, Array]:
        return {i: x for i, x in enumerate(jax.tree.leaves(contract)) if i in moving}

    def replaced(contract: Contract, given: dict[int, Array]) -> Contract:
        leaves, treedef = jax.tree.flatten(contract)
        return jax.tree.unflatten(treedef, [given.get(i, x) for i, x in enumerate(leaves)])

    return partial(solve_with_slopes, Inputs(of, replaced, dividends))


def _moves(tangents: Any) -> bool:
    return any(not isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents))


@partial(price.defjvp, symbolic_zeros=True)
def _price_slope(primals: tuple[Contract], tangents: tuple[Contract]) -> Any:
    (contracts,), (moves,) = primals, tangents
    if not _moves((moves.option, moves.market)):
        spots = moves.spots if _moves(moves.spots) else jnp.zeros_like(contracts.spots)
        return jax.jvp(
            lambda x: ladder(contracts._replace(spots=x))[:, 0], (contracts.spots,), (spots,)
        )
    steps = {i: x for i, x in enumerate(jax.tree.leaves(moves)) if _moves(x)}
    paid = moves.market.dividends
    dividends = paid is not None and _moves((paid.amounts, paid.fractions))
    solution = by_platform(_slopes_in_leaves(tuple(steps), dividends), contracts)
    changes = (solution.slopes[i] * x for i, x in steps.items())
    return solution.derivatives[:, 0], sum(x.sum(axis=range(1, x.ndim)) for x in changes)


def _shifted(contract: Contract, shifts: tuple[Array, ...]) -> Contract:
    names, market = ("vol", "rate", "dividend_yield"), contract.market
    pairs = zip(names, shifts, strict=True)
    moved = {name: shifted(getattr(market, name), x, jnp.zeros_like(x)) for name, x in pairs}
    return contract._replace(market=replace(market, **moved))


_slopes_in_shifts = partial(
    solve_with_slopes, Inputs(lambda x: (jnp.zeros_like(x.fineness),) * 3, _shifted, False)
)


def _greeks(contracts: Contract) -> Greeks:
    """The Greeks with charm, but without vanna and volga."""
    solution, spot = by_platform(_slopes_in_shifts, contracts), contracts.spots[:, 0]
    (price, delta, gamma, speed), first = solution.derivatives.T, solution.first
    r, q, squared = (x / first.t for x in (first.interest, first.income, first.variance))
    risky = spot - solution.paid if is_escrowed(contracts.market) else spot
    theta = r * price - (r - q) * spot * delta - squared / 2 * risky**2 * gamma
    charm = q * delta - (r - q) * spot * gamma - squared * risky * (gamma + risky * speed / 2)
    found = dict(zip(("vega", "rho", "dividend_rho"), solution.slopes, strict=True))
    found |= {"theta": theta, "charm": charm}
    found = {name: jnp.where(solution.exercised, 0, x) for name, x in found.items()}
    return Greeks(price=price, delta=delta, gamma=gamma, **found)


def greeks(contracts: Contract, higher: bool) -> Greeks:
    """The Greeks. Vanna and volga are central differences of delta and vega in the vol."""
    if not higher:
        return replace(_greeks(contracts), charm=None)
    life = larger(contracts.option.expiry, 0.02)
    step = _VOL_STEP * larger(jnp.sqrt(variance(contracts.market.vol, life) / life), 1e-3)

    def at(steps: Any) -> Greeks:
        return _greeks(_shifted(contracts, (steps * step, 0 * step, 0 * step)))

    three = jax.vmap(at)(np.array([0, 1, -1], step.dtype))
    found = jax.tree.map(lambda x: x[0], three)
    vanna, volga = ((x[1] - x[2]) / (2 * step) for x in (three.delta, three.vega))
    exercised = (found.vega == 0) & (found.gamma == 0)
    return replace(
        found, vanna=jnp.where(exercised, 0, vanna), volga=jnp.where(exercised, 0, volga)
    )
