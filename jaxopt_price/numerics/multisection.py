"""The root search of `secant.py` for an accelerator, where more points in a round cost little.

The slowest row then sets the time, so each unfinished row tries several points in every round.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .secant import FLAT, Residual, Search, advance, find_roots, on_busy_rows

# The points of a round. Their number is odd, so that one lies at the best guess. More points would
# take fewer rounds, but more arithmetic in each.
_OFFSETS = np.linspace(-1, 1, 13)
# Up to about this many rows, an accelerator's time is assumed to go on kernel launches and not on
# arithmetic.
_FREE_ROWS = 4096
# A round's points lie within a factor of exp(0.6) = 1.8 of their middle.
WIDEST_SPREAD = 0.6


def _narrowed(
    state: Search, points: Array, f: Array, max_steps: Array | int
) -> tuple[Search, Array]:
    """A secant step from the best two of `points` (point, row), and the spread of the next ones."""
    last, number = len(points) - 1, np.arange(len(points))[:, None]
    right = jnp.min(jnp.where(f > 0, number, last + 1), axis=0)
    inside = (right > 0) & (right <= last)

    def at(x: Array, index: Array) -> Array:
        return jnp.sum(jnp.where(number == index[None], x, 0), axis=0)

    # A point where the function is flat says nothing about the distance to the root.
    flat = inside & (at(f, right - 1) < FLAT)
    left = jnp.clip(right - 1 + flat, 0, last - 1)
    near = left + (abs(at(f, left + 1)) < abs(at(f, left)))
    far = 2 * left + 1 - near
    pair = state._replace(
        x=at(points, near),
        last_x=at(points, far),
        last_f=at(f, far),
        low=jnp.maximum(state.low, at(points, right - 1)),
        high=jnp.where(right > last, state.high, jnp.minimum(state.high, at(points, right))),
        steps=state.steps + 1,
    )
    new = advance(pair, at(f, near), max_steps + 1)._replace(steps=pair.steps)

    step, cell = (abs(jnp.log(x / pair.x)) for x in (new.x, pair.last_x))
    error = step * jnp.maximum(step, cell) * jnp.maximum(new.slope * new.x, 2)
    # The error is only an estimate, so it must beat the tolerance by a heuristic factor of 50.
    found = new.found | (inside & ~flat & (error < state.tolerance / 50))
    # The next points span twice the error either way, but no more than the bracket if there is one.
    most = jnp.where(inside, cell / 2, 0.7 * jnp.maximum(step, cell))
    spread = jnp.clip(jnp.minimum(2 * error, most), state.tolerance / 10, WIDEST_SPREAD)
    return new._replace(found=found, busy=new.busy & ~found), spread


def find_roots_side_by_side(
    fn: Residual, rows: Any, start: Search, fan: tuple[Array, Array], max_steps: Array | int
) -> Search:
    """Like `find_roots`. `fan` is the middle of each row's first points, and their log spread.

    A large batch takes plain secant steps until few rows are left, so that the extra points do not
    multiply its work.
    """
    size, count = len(start.x), len(_OFFSETS)
    width = min(size, max(size // 8, _FREE_ROWS) // count)
    if width < size:
        start = find_roots(fn, rows, start, width * count, max_steps, leave=width)
    moved = jnp.minimum(abs(jnp.log(start.x / start.last_x)), WIDEST_SPREAD)
    x, spread = (jnp.where(start.steps > 0, *x) for x in zip((start.x, moved), fan, strict=True))

    def turn(state: tuple[Search, Array], some: Any) -> tuple[Search, Array]:
        search, spread = state
        points = search.x[None] * jnp.exp(spread[None] * _OFFSETS[:, None].astype(x.dtype))
        copies, busy = jax.tree.map(lambda a: jnp.concatenate([a] * count), (some, search.busy))
        f = fn(copies, points.ravel(), busy).reshape(points.shape)
        return _narrowed(search, points, f, max_steps)

    return lax.while_loop(
        lambda state: state[0].busy.any(),
        lambda state: on_busy_rows(turn, state, state[0].busy, rows, width),
        (start._replace(x=jnp.where(start.busy, x, start.x)), spread),
    )[0]
