"""The cheapest few whole contracts that bring some Greeks within their tolerances."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

# From each of two rankings, so many contracts go on to the search in whole numbers.
_SHORTLIST = 30
# In the cost of the hedge in fractions of contracts: the charge for each leg, which breaks ties in
# favour of fewer, and that for a Greek that is one tolerance outside its own.
_LEG, _MISS = 0.02, 100
# A limit on the search that, unlike one on time, gives the same answer on every machine.
_NODES = 2_000


class Problem(NamedTuple):
    """Greeks are in tolerances, so that each sum is to end between -1 and 1."""

    book: np.ndarray  # (greek,)
    greeks: np.ndarray  # (greek, instrument)
    costs: np.ndarray  # of trading one, either way
    most: np.ndarray  # the largest trade in each
    is_leg: np.ndarray  # whether it counts among the `legs`
    legs: int


def _bands(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The constraints A x ≤ b on purchases, sales and the misses of each Greek."""
    greeks, misses = problem.greeks, -np.eye(len(problem.book))
    matrix = np.block([[greeks, -greeks, misses], [-greeks, greeks, misses]])
    return matrix, np.concatenate([1 - problem.book, 1 + problem.book])


def _shortlist(problem: Problem) -> tuple[np.ndarray, float]:
    """The instruments that the hedge in fractions uses or nearly uses, and that hedge's cost."""
    count, costs, most = len(problem.book), problem.costs, problem.most
    prices = np.concatenate([costs, costs, np.full(count, _MISS * np.max(costs * most))])
    bounds = [(0, x) for x in (*most, *most, *[None] * count)]
    found = linprog(prices, *_bands(problem), bounds=bounds)
    traded = found.x[: 2 * len(costs)].reshape(2, -1).sum(axis=0)
    excess = costs - abs(np.subtract(*found.ineqlin.marginals.reshape(2, -1)) @ problem.greeks)
    # Small contracts, which are seldom the best value, make up the last of a whole number.
    best = (np.argsort(x, kind="stable")[:_SHORTLIST] for x in (excess, excess / costs))
    kept = np.unique(np.concatenate([*best, np.flatnonzero((traded > 0) | ~problem.is_leg)]))
    return kept, max(costs @ traded, np.median(costs))


def cheapest(problem: Problem) -> np.ndarray:
    """Return the quantity of each instrument. If none will do, they come as near as they can."""
    quantities = np.zeros(len(problem.costs), int)
    if not len(quantities) or (abs(problem.book) <= 1).all():
        return quantities
    kept, scale = _shortlist(problem)
    greeks, costs, most, is_leg = (x[..., kept] for x in problem[1:5])
    bands, limits = _bands(problem._replace(greeks=greeks))
    count, size, each = len(problem.book), len(kept), np.eye(len(kept))
    # The last unknowns say whether each instrument is used.
    matrix = np.block(
        [
            [bands, np.zeros((2 * count, size))],
            [each, each, np.zeros((size, count)), -np.diag(most)],
            [np.zeros((1, 2 * size + count)), is_leg[None]],
        ]
    )
    found = milp(
        np.concatenate([costs / scale, costs / scale, np.full(count, _MISS), _LEG * is_leg]),
        integrality=np.repeat([1, 0, 1], [2 * size, count, size]),
        bounds=Bounds(0, np.concatenate([most, most, np.full(count, np.inf), np.ones(size)])),
        constraints=LinearConstraint(
            matrix, ub=np.concatenate([limits, np.zeros(size), [problem.legs]])
        ),
        options={"node_limit": _NODES, "mip_rel_gap": 0.01},
    )
    if found.x is not None:
        quantities[kept] = np.round(found.x[:size] - found.x[size : 2 * size])
    return quantities
