"""One step by alternating directions, and its transpose. Values are (stock, variance, contract)."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import dense, tridiagonal
from ...numerics.materialise import materialised
from ...numerics.tridiagonal import Factors, Tridiagonal
from ..jumps import applied
from .axes import StockAxis, VarianceTerms, along, differences, transposed

# The discounted values, and the Lagrange multiplier of early exercise, which is the cost of waiting
# per year.
State = tuple[Array, Array]


class Equation(NamedTuple):
    stock: StockAxis
    half_variance: Array  # (1, variance, contract)
    terms: VarianceTerms
    risky: Array  # (stock, contract): the part of each node that has a vol
    jumps: Array | None  # their generator (contract, node, node), which is explicit


class Scheme(NamedTuple):
    """What the steps of a block share. V are the variance's own terms, and S the stock's."""

    equation: Equation
    slope: Array
    curvature: Array
    weight: Array  # of the implicit stages, in years
    inverse: Array  # of 1 - weight V
    factors: Factors  # of 1 - weight S


class Tape(NamedTuple):
    """What the transpose needs of a step."""

    middle: Array
    exercised: tuple[Array, Array] | None  # after each correction


def _across(matrix: Array, values: Array) -> Array:
    """Apply each contract's matrix (node, node, contract) along the variance."""
    terms = [matrix[None, :, j] * values[:, j : j + 1] for j in range(len(matrix))]
    # Two chains of sums keep the processor busier than one.
    return functools.reduce(operator.add, terms[::2]) + functools.reduce(operator.add, terms[1::2])


def _differentiated(matrix: np.ndarray, values: Array) -> Array:
    """Apply one matrix for all contracts along the variance."""
    stack = np.broadcast_to(matrix.astype(values.dtype), (len(values), *matrix.shape))
    return jnp.matmul(stack, values, precision=lax.Precision.HIGHEST)


def make_scheme(equation: Equation, weight: Array, transpose: bool = False) -> Scheme:
    """The matrices for `step`, or with `transpose` for `transposed_step`.

    The implicit stages only make the scheme stable, and it is of second order whatever matrices
    they use. So one `weight` serves a whole block of steps, and S there has three points instead of
    five.
    """
    stock, half, terms, risky, _ = equation
    weight = lax.stop_gradient(weight)[None, None]
    first, second = (x.astype(half.dtype)[..., None] for x in differences(len(terms.first)))
    generator = terms.second[:, None] * second + terms.first[:, None] * first
    inverse = dense.inverse(jnp.eye(len(first), dtype=weight.dtype)[..., None] - weight * generator)
    slope, curvature = stock.slope * risky[None], stock.curvature * risky[None] ** 2
    near = materialised(stock.near_curvature * risky[None] ** 2)[:, :, None]
    lower, middle, upper = -weight[None] * (near * half[None])
    matrix = Tridiagonal(lower, 1 + middle, upper)
    if transpose:
        slope, curvature, inverse = transposed(slope), transposed(curvature), inverse.swapaxes(0, 1)
        matrix = matrix.transposed()
    slope, curvature, inverse = materialised((slope[:, :, None], curvature[:, :, None], inverse))
    return Scheme(equation, slope, curvature, weight, inverse, tridiagonal.factor(matrix))


def _per_year(x: Array, years: Array) -> Array:
    return x * (jnp.where(years > 0, 1, 0).astype(years.dtype) / jnp.where(years > 0, years, 1))


def step(scheme: Scheme, state: State, dt: Array, floor: Array | None) -> tuple[State, Tape]:
    """Hundsdorfer and Verwer's step, as two corrections towards Crank and Nicolson's.

    `free` is the value less what exercise adds to it within the step, so the multiplier is
    renewed after each correction. V is never applied: (1 - wV)⁻¹ wV is (1 - wV)⁻¹ - 1.
    """
    values, multiplier = state
    _, half, terms, _, jumps = scheme.equation
    first, share = differences(len(terms.first))[0], _per_year(dt, scheme.weight)

    def raised(free: Array) -> Array:
        return free if floor is None else jnp.where(free < floor, floor, free)

    def corrected(free: Array, middle: Array) -> Array:
        mixed = along(scheme.slope, _differentiated(first, middle))
        flow = half * along(scheme.curvature, middle) + terms.mixed[None] * mixed
        flow = flow if jumps is None else flow + applied(jumps, middle)
        rhs = materialised(values - free + dt * flow + share * middle)
        rhs = _across(scheme.inverse, rhs) - share * middle
        return free + tridiagonal.solve_factored(scheme.factors, rhs)

    guess = corrected(values if floor is None else values - dt * multiplier, values)
    middle = materialised((values + raised(guess)) / 2)
    free = corrected(guess, middle)
    if floor is None:
        return (free, multiplier), Tape(middle, None)
    multiplier = jnp.where(dt > 0, _per_year(raised(free) - free, dt), multiplier)
    return (raised(free), multiplier), Tape(middle, (guess < floor, free < floor))


def transposed_step(
    scheme: Scheme, adjoint: State, dt: Array, tape: Tape
) -> tuple[State, Array, Array]:
    """The adjoints of the state before `step`, of the change that it solves for, and of its floor.

    The exercise region is held fixed. Each name stands for the adjoint of its namesake in `step`.
    """
    values, multiplier = adjoint
    _, half, terms, _, jumps = scheme.equation
    first, share = differences(len(terms.first))[0].T, _per_year(dt, scheme.weight)

    def corrected(free: Array) -> tuple[Array, Array]:
        solved = tridiagonal.solve_factored(scheme.factors, free)
        rhs = materialised(_across(scheme.inverse, solved))
        mixed = terms.mixed[None] * along(scheme.slope, rhs)
        flow = half * along(scheme.curvature, rhs) + _differentiated(first, mixed)
        flow = flow if jumps is None else flow + applied(jumps.mT, rhs)
        return rhs, materialised(dt * flow + share * (rhs - solved))

    early, late = tape.exercised or (False, False)
    added = _per_year(multiplier, dt) if tape.exercised else 0
    free = jnp.where(late, -added, values)
    late_rhs, middle = corrected(free)
    guess = free - late_rhs + jnp.where(early, 0, middle / 2)
    early_rhs, start = corrected(guess)
    floor = jnp.where(late, values + added, 0) + jnp.where(early, middle / 2, 0)
    if tape.exercised:
        multiplier = jnp.where(dt > 0, dt * (early_rhs - guess), multiplier)
    state = late_rhs + middle / 2 + start + guess, multiplier
    return state, early_rhs + late_rhs, floor.sum(axis=1, keepdims=True)


def equation_adjoints(
    equation: Equation, dt: Array, tape: Tape, change: Array
) -> tuple[VarianceTerms, Array, Array | None, Array]:
    """The adjoints of the `terms`, `risky`, the `jumps` and `dt`, from that of a step's `change`.

    They are those of Crank and Nicolson's step, from which the scheme differs at second order.
    """
    stock, half, terms, risky, jumps = equation
    first, second = (_differentiated(x, tape.middle) for x in differences(len(terms.first)))
    curvature = half * along(stock.curvature[:, :, None], tape.middle)

    def explicit_change(
        terms: VarianceTerms, risky: Array, jumps: Array | None, dt: Array
    ) -> Array:
        mixed = terms.mixed[None] * along(stock.slope[:, :, None], first)
        own = terms.second[None] * second + terms.first[None] * first
        own = own if jumps is None else own + applied(jumps, tape.middle)
        return dt * (own + risky[:, None] * (mixed + risky[:, None] * curvature))

    return jax.vjp(explicit_change, terms, risky, jumps, dt)[1](change)
