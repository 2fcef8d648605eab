"""Roots of many increasing functions that are costly to evaluate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_STEPS = 48


class Search(NamedTuple):
    """The state of each row. `x` is the next point to try, or in the end the root."""

    x: Array
    slope: Array
    low: Array
    high: Array
    last_x: Array
    last_f: Array
    steps: Array
    busy: Array
    found: Array


def _advance(state: Search, f: Array, tolerance: float) -> Search:
    """A secant step if it stays inside the bracket, else geometric bisection."""
    x = state.x
    low, high = jnp.where(f < 0, x, state.low), jnp.where(f > 0, x, state.high)
    secant = (f - state.last_f) / (x - state.last_x)
    slope = jnp.where(state.steps > 0, secant, state.slope)
    proposal = x - f / slope
    # Bisecting now and then bounds the count when a function has steps or flats.
    patient = (state.steps < 8) | (state.steps % 2 == 0)
    usable = (slope > 0) & (proposal >= low) & (proposal <= high)
    target = jnp.where(usable & patient, proposal, jnp.sqrt(low * high))
    # A short step proves nothing if its slope is a guess or comes from far away.
    near = ((state.steps == 0) | (abs(x - state.last_x) < 0.02 * x)) & (abs(f) < 0.01)
    settled = usable & near & (abs(proposal - x) <= tolerance * x)
    found = settled | (f == 0) | ((high - low <= 0.01 * tolerance * x) & (f == f))
    target = jnp.where(settled, proposal, jnp.where(found, x, jnp.clip(target, x / 3, 3 * x)))
    busy = ~found & (f == f) & (state.steps + 1 < _MOST_STEPS)
    slope = jnp.where(slope > 0, slope, state.slope)
    return Search(target, slope, low, high, x, f, state.steps + 1, busy, found)


def find_roots(
    fn: Callable[[Any, Array], Array],
    rows: Any,
    guess: tuple[Array, Array],
    bracket: tuple[Array, Array],
    wanted: Array,
    tolerance: float,
    width: int,
) -> Search:
    """Solve `fn(rows, x) = 0` for positive x in the `wanted` rows, from a `guess` of x and slope.

    `fn` is a relative error. A row ends once a step is below `tolerance` relative to x; that step
    is still taken. `fn` gets `width` unfinished rows at a time, so the work follows the average
    row and not the worst.
    """
    size = len(wanted)
    width = max(width, size // 8)  # an accelerator's tiles are far larger than a CPU's

    def turn(state: Search) -> Search:
        if size <= width:
            new = _advance(state, fn(rows, state.x), tolerance)
            return jax.tree.map(lambda a, b: jnp.where(state.busy, a, b), new, state)
        (chosen,) = jnp.nonzero(state.busy, size=width, fill_value=size)
        # Spare places repeat a chosen row, which brings no new kind of work with it.
        source = jnp.where(chosen < size, chosen, chosen[0])
        part, some = jax.tree.map(lambda a: a[source], (state, rows))
        new = _advance(part, fn(some, part.x), tolerance)
        return jax.tree.map(lambda a, b: a.at[chosen].set(b, mode="drop"), state, new)

    steps, zero = jnp.zeros(size, jnp.int32), jnp.zeros_like(guess[0])
    start = Search(*guess, *bracket, zero, zero, steps, wanted, jnp.zeros_like(wanted))
    return lax.while_loop(lambda state: state.busy.any(), turn, start)
