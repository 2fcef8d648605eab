"""The nodes of a tree, and what is done at them. Values are (node, contract), per unit of strike.

A tree's price is piecewise linear in everything that moves its nodes, so its literal second
derivatives are useless. Three devices give the true ones without changing the price:

1. The tree has a spare node on either side of the spot, stays fixed when the spot moves, and is
read through a parabola.
2. Derivatives are taken on the tree whose last step is Black-Scholes.
3. Each choice between holding and exercising is differentiated as if it were spread over the
neighbouring nodes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics import safe
from ..analytic.black_scholes import black
from .branching import Branching


def log_range(dtype: Any) -> float:
    """How far nodes may lie from the middle, in log spot, and leave room to differentiate."""
    return 0.6 * math.log(jnp.finfo(dtype).max)


def sharpness(blur: Array) -> Array:
    """1 / `blur`, the half-width over which a corner is rounded; or zero for no rounding."""
    some = blur > float(jnp.finfo(blur.dtype).eps)
    return lax.stop_gradient(jnp.where(some, 1 / blur, 0))


@jax.custom_jvp
def max_with_smooth_slope(hold: Array, exercise: Array, sharp: Array) -> Array:
    """The larger value, with the derivatives of a rounded corner."""
    return jnp.where(hold < exercise, exercise, hold)


@max_with_smooth_slope.defjvp
def _max_with_smooth_slope_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    hold, exercise, sharp = primals
    z = (exercise - hold) * sharp
    # The integral of a hat function, whose copies at the nodes sum to one wherever the corner is.
    rounded = 0.5 + z - 0.5 * z * jnp.abs(z)
    share = jnp.where((jnp.abs(z) < 1) & (sharp > 0), rounded, (hold < exercise).astype(z.dtype))
    return max_with_smooth_slope(*primals), share * tangents[1] + (1 - share) * tangents[0]


class Lattice(NamedTuple):
    """A tile of trees. Each field is (1, contract); the last three are totals over one step."""

    branching: Branching
    side: Array
    rate: Array
    dividend_yield: Array
    variance: Array

    @property
    def spread(self) -> int:
        """How many nodes a step adds."""
        return len(self.branching.probabilities) - 1

    def width(self, step: int) -> int:
        return self.spread * step + 3

    def ratios(self, width: int) -> Array:
        """The ratio of each node in a row to the row's middle."""
        spacing = self.branching.spacing
        places = jnp.arange(width, dtype=spacing.dtype)[:, None] - (width - 1) / 2
        reach = log_range(spacing.dtype)
        return jnp.exp(jnp.clip(places * spacing, -reach, reach))

    def growth(self, step: Array | int) -> Array:
        """The ratio of the middle of a step's row to the middle of the first row."""
        drift = self.branching.drift
        return jnp.exp(drift * jnp.asarray(step).astype(drift.dtype))

    def expect(self, values: Array) -> Array:
        """The value of holding for one step, on a row that is `spread` nodes shorter."""
        count, discount = len(values) - self.spread, jnp.exp(-self.rate)
        first, *rest = (
            discount * probability * values[i : i + count]
            for i, probability in enumerate(self.branching.probabilities)
        )
        return sum(rest, first)

    def gain(self, spots: Array) -> Array:
        return self.side * spots - self.side

    def boundary_sharpness(self, spots: Array) -> Array:
        """The rounding of the exercise decision, whose width is the cost of waiting one step."""
        cost = jnp.expm1(-self.rate) - spots * jnp.expm1(-self.dividend_yield)
        return sharpness(self.side * cost)

    def exercise(self, hold: Array, spots: Array) -> Array:
        return max_with_smooth_slope(hold, self.gain(spots), self.boundary_sharpness(spots))

    def last_values(self, spots: Array, smoothing: bool) -> Array:
        """The payoff, or with `smoothing` the Black-Scholes value of the last step."""
        if smoothing:
            asset, cash = spots * jnp.exp(-self.dividend_yield), jnp.exp(-self.rate)
            return black(*jnp.broadcast_arrays(self.side, asset, cash, self.variance))
        return safe.at_least(self.gain(spots), 0)


def tree_root(spot: Array, step_std: Array) -> Array:
    """Where to root the tree: at the spot, but as a constant under differentiation.

    If the nodes are too close to tell apart, the root moves with the spot instead.
    """
    eps = float(jnp.finfo(spot.dtype).eps)
    # A second difference loses eps / step_std² to rounding, which is 3% at this limit in float64.
    apart = (step_std > eps**0.45) & (spot > eps**0.25)
    return jnp.where(apart, lax.stop_gradient(spot), spot)


def read(values: Array, root: Array, spacing: Array, spot: Array) -> Array:
    """The parabola through three nodes about `root`, at `spot`."""
    below, middle, above = values
    flat = root * spacing <= float(jnp.finfo(spot.dtype).eps)
    fall, rise = (jnp.where(flat, 1, jnp.abs(root * jnp.expm1(x))) for x in (-spacing, spacing))
    left, right = (middle - below) / fall, (above - middle) / rise
    move = spot - root
    return middle + move * (left + (right - left) * (move + fall) / (rise + fall))
