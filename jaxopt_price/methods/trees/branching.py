"""How one step of each tree branches.

Every rule takes the step's `growth` (rate less yield, times its length) and `variance`. The
formulas are arranged around `expm1`, because the textbook ones lose most of float32's digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import safe
from ...numerics.exponentials import exprel


class Branching(NamedTuple):
    """Log spot moves by `drift`, then to one of a centred row of nodes `spacing` apart."""

    drift: Array
    spacing: Array
    probabilities: tuple[Array, ...]  # lowest node first


class Step(NamedTuple):
    """What a rule may depend on."""

    growth: Array
    variance: Array
    moneyness: Array  # spot over strike
    steps: int


Rule = Callable[[Step], Branching]


def _fair(step: Step, drift: Array, jump: Array) -> Branching:
    """Two branches, `jump` either side of `drift`, that give the stock its forward."""
    up = jnp.expm1(step.growth - drift + jump) / jnp.expm1(2 * jump)
    return Branching(drift, 2 * jump, (1 - up, up))


def cox_ross_rubinstein(step: Step) -> Branching:
    return _fair(step, jnp.zeros_like(step.growth), jnp.sqrt(step.variance))


def moment_matched(step: Step) -> Branching:
    """ud = 1, with u + d chosen to give the lognormal variance exactly."""
    excess = jnp.sinh(step.growth / 2) ** 2 + jnp.exp(step.growth) * jnp.expm1(step.variance) / 4
    return _fair(step, jnp.zeros_like(excess), 2 * jnp.arcsinh(jnp.sqrt(excess)))


def jarrow_rudd(step: Step) -> Branching:
    half = jnp.full_like(step.growth, 0.5)
    return Branching(step.growth - step.variance / 2, 2 * jnp.sqrt(step.variance), (half, half))


def tian(step: Step) -> Branching:
    """Matches the first three lognormal moments."""
    jump = 2 * jnp.arcsinh(jnp.sqrt(jnp.expm1(step.variance)) / 2)
    return _fair(step, step.growth + step.variance, jump)


def leisen_reimer(step: Step) -> Branching:
    """Centres the last nodes on the strike, by Peizer and Pratt's second inversion."""
    n, total = step.steps, step.variance * step.steps
    scale = (n + 1 / 6) ** 0.5 / (n + 1 / 3 + 0.1 / (n + 1))
    centre = (jnp.log(jnp.maximum(step.moneyness, 1e-30)) + step.growth * n) / jnp.sqrt(total)
    z = scale * jnp.stack([centre - jnp.sqrt(total) / 2, centre + jnp.sqrt(total) / 2])
    # Far from the strike, one branch takes all the weight and the other's size is 0 / 0. An invalid
    # probability then triggers the fallback tree. At the limit of 2.5, the smaller probability is
    # 5e-4.
    usable = jnp.all(jnp.abs(z) < 2.5, axis=0)
    z = jnp.where(usable[None], z, 1)
    cash, stock = z * jnp.sqrt(exprel(-z * z))  # twice each probability, less one
    up = jnp.log1p((stock - cash) / (1 + cash))
    down = jnp.log1p((cash - stock) / (1 - cash))
    probability = jnp.where(usable, (1 + cash) / 2, 2)
    return Branching(step.growth + (up + down) / 2, up - down, (1 - probability, probability))


def binomial_on_forward(step: Step) -> Branching:
    """Centred on the forward, so valid at any vol and rate."""
    jump = safe.sqrt(step.variance)
    up = jax.nn.sigmoid(-jump)
    return Branching(step.growth, 2 * jump, (1 - up, up))


def _trinomial_spacing(variance: Array) -> Array:
    """About σ√(3 dt): it leaves two thirds of the weight on the middle branch."""
    return 2 * jnp.arcsinh(safe.sqrt(3 * jnp.expm1(variance)) / 2)


def boyle(step: Step) -> Branching:
    """Three branches about the spot, with the lognormal mean and variance."""
    spacing = _trinomial_spacing(step.variance)
    rise, fall, mean = jnp.expm1(spacing), -jnp.expm1(-spacing), jnp.expm1(step.growth)
    square = mean**2 + (1 + mean) ** 2 * jnp.expm1(step.variance)
    up = (square + mean * fall) / (rise * (rise + fall))
    down = (square - mean * rise) / (fall * (rise + fall))
    return Branching(jnp.zeros_like(up), spacing, (down, 1 - up - down, up))


def trinomial_on_forward(step: Step) -> Branching:
    spacing = _trinomial_spacing(step.variance)
    up = jax.nn.sigmoid(-spacing) / 3
    return Branching(step.growth, spacing, (1 / 3 - up, jnp.full_like(up, 2 / 3), up))


def with_fallback(rule: Rule, fallback: Rule, step: Step) -> tuple[Branching, Array]:
    """Use `rule` where its probabilities lie in [0, 1], or else `fallback`, and report which."""
    degenerate = step.variance <= float(jnp.finfo(step.variance.dtype).eps) ** 2
    wanted = rule(step._replace(variance=jnp.where(degenerate, 1, step.variance)))
    used_fallback = degenerate | ~jnp.all(jnp.stack(wanted.probabilities) >= 0, axis=0)
    return jax.tree.map(
        lambda a, b: jnp.where(used_fallback, a, b), fallback(step), wanted
    ), used_fallback


BINOMIAL_RULES: dict[str, Rule] = {
    "crr": cox_ross_rubinstein,
    "moment-matched": moment_matched,
    "jarrow-rudd": jarrow_rudd,
    "leisen-reimer": leisen_reimer,
    "tian": tian,
}
